// Parses and formats HTTP dates (RFC 9110 section 5.6.7).

const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec']
const TIME = String.raw`(?<hour>[01]\d|2[0-3]):(?<minute>[0-5]\d):(?<second>[0-5]\d|60)`

/** Matches the three formats that a recipient must accept: IMF-fixdate, RFC 850 and asctime. */
const FORMS = [
  String.raw`[a-z]{3}, (?<day>\d\d) (?<month>[a-z]{3}) (?<year>\d{4}) ${TIME} GMT`,
  String.raw`[a-z]{6,9}, (?<day>\d\d)-(?<month>[a-z]{3})-(?<year>\d\d) ${TIME} GMT`,
  String.raw`[a-z]{3} (?<month>[a-z]{3}) (?<day>[ \d]\d) ${TIME} (?<year>\d{4})`,
].map((form) => new RegExp(`^${form}$`, 'i'))

/**
 * Caches the last formatted date. For popular content, the next date to be parsed or formatted is usually the same. The
 * whole process shares this entry, since the conversion does not depend on the app.
 */
let latest = { time: 0, text: new Date(0).toUTCString() }

/**
 * Returns milliseconds since the epoch, or `undefined` if `text` is not an HTTP date. `Date.parse` is too lenient for
 * this, since it accepts text such as "3000".
 */
export function parseHttpDate(text: string | undefined): number | undefined {
  if (text === undefined) return undefined
  if (text === latest.text) return latest.time
  for (const form of FORMS) {
    const fields = form.exec(text)?.groups
    if (!fields) continue
    const { day, month = '', year = '', hour, minute, second } = fields
    const monthIndex = MONTHS.indexOf(month.toLowerCase())
    const midnight = new Date(0)
    midnight.setUTCFullYear(year.length === 2 ? fullYear(Number(year)) : Number(year), monthIndex, Number(day))
    // An unknown month, or a day such as 31 February, has rolled over into a different month.
    if (midnight.getUTCMonth() !== monthIndex) return undefined
    return midnight.getTime() + ((Number(hour) * 60 + Number(minute)) * 60 + Number(second)) * 1000
  }
  return undefined
}

/** Returns the latest year that ends in `twoDigits` and is at most 50 years in the future. */
function fullYear(twoDigits: number): number {
  const limit = new Date().getUTCFullYear() + 50
  return limit - ((limit - twoDigits) % 100)
}

/** Formats milliseconds since the epoch as an IMF-fixdate. */
export function formatHttpDate(time: number): string {
  if (time !== latest.time) latest = { time, text: new Date(time).toUTCString() }
  return latest.text
}

/**
 * Returns the time for Last-Modified, rounded down to a second and never in the future (RFC 9110 section 8.8.2.1). An
 * invalid date returns `undefined`.
 */
export function toLastModified(date: Date): number | undefined {
  const time = Math.min(date.getTime(), Date.now())
  return Number.isNaN(time) ? undefined : Math.floor(time / 1000) * 1000
}

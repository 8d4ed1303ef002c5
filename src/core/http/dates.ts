const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec']
const TIME = String.raw`(?<hour>[01]\d|2[0-3]):(?<minute>[0-5]\d):(?<second>[0-5]\d|60)`

/** The three forms of RFC 9110 section 5.6.7: IMF-fixdate, RFC 850 and asctime. */
const FORMS = [
  String.raw`[a-z]{3}, (?<day>\d\d) (?<month>[a-z]{3}) (?<year>\d{4}) ${TIME} GMT`,
  String.raw`[a-z]{6,9}, (?<day>\d\d)-(?<month>[a-z]{3})-(?<year>\d\d) ${TIME} GMT`,
  String.raw`[a-z]{3} (?<month>[a-z]{3}) (?<day>[ \d]\d) ${TIME} (?<year>\d{4})`,
].map((form) => new RegExp(`^${form}$`, 'i'))

/** The date last formatted, which for popular content is also the next one read or written. */
let latest = { time: 0, text: new Date(0).toUTCString() }

/** Epoch milliseconds, or `undefined` for anything but an HTTP date. `Date.parse` would take "3000" for one. */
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
    if (midnight.getUTCMonth() !== monthIndex) return undefined
    return midnight.getTime() + ((Number(hour) * 60 + Number(minute)) * 60 + Number(second)) * 1000
  }
  return undefined
}

/** The latest year with these last two digits that is no more than 50 years ahead. */
function fullYear(twoDigits: number): number {
  const limit = new Date().getUTCFullYear() + 50
  return limit - ((limit - twoDigits) % 100)
}

export function formatHttpDate(time: number): string {
  if (time !== latest.time) latest = { time, text: new Date(time).toUTCString() }
  return latest.text
}

/** The time that Last-Modified states: whole seconds, and never in the future (RFC 9110 section 8.8.2.1). */
export function toLastModified(date: Date): number | undefined {
  const time = Math.min(date.getTime(), Date.now())
  return Number.isNaN(time) ? undefined : Math.floor(time / 1000) * 1000
}

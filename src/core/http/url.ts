/** The path of a URL, undecoded. */
export function pathOf(url: string): string {
  const end = url.search(/[?#]/)
  return end < 0 ? url : url.slice(0, end)
}

/** What follows the path, with its `?`. */
export function queryOf(url: string): string {
  return url.slice(pathOf(url).length)
}

/** Some origins take a backslash for a slash, and end a segment at a semicolon. */
export const DOT_SEGMENT = /(?:^|[/\\])\.\.?(?:[/\\;]|$)/

/** The segment of a signed link that holds its expiry and its signature. */
export const SIGNATURE = /_s\.[\da-z]{1,10}\.[\da-f]{32}/
/** An escape of a character that a signature may have, also where mail programs have escaped it again. */
const ESCAPE_IN_SIGNATURE = /%(?:25){0,4}(2e|5f|3\d|[46][1-9a-f]|[57][\da])/gi
const SIGNATURES = new RegExp(SIGNATURE, 'gi')

/** `url` for a log, whose readers must not be able to use the link. */
export function withoutSignature(url: string): string {
  const plain = url.replace(ESCAPE_IN_SIGNATURE, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16)))
  const redacted = plain.replace(SIGNATURES, '_s.signed')
  return redacted === plain ? url : redacted
}

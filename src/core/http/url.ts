// Splits request URLs without decoding them, and removes the signatures of signed links from URLs that are logged.

/** Returns the path of a request URL, undecoded. */
export function pathOf(url: string): string {
  const end = url.search(/[?#]/)
  return end < 0 ? url : url.slice(0, end)
}

/** Returns everything after the path, including the `?`. */
export function queryOf(url: string): string {
  return url.slice(pathOf(url).length)
}

/** Matches a `.` or `..` segment. Some origins treat a backslash as a slash, and end a segment at a semicolon. */
export const DOT_SEGMENT = /(?:^|[/\\])\.\.?(?:[/\\;]|$)/

/** Matches the path segment `_s.<expiry>.<signature>` of a signed link. */
export const SIGNATURE = /_s\.[\da-z]{1,10}\.[\da-f]{32}/
/**
 * Matches a percent-encoded character that can occur in a link's signature. Mail programs may encode a link repeatedly,
 * so `%252e` matches as well as `%2e`.
 */
const ESCAPE_IN_SIGNATURE = /%(?:25){0,4}(2e|5f|3\d|[46][1-9a-f]|[57][\da])/gi
const SIGNATURES = new RegExp(SIGNATURE, 'gi')

/** Returns `url` with any signature redacted, so that readers of a log cannot use the link. */
export function withoutSignature(url: string): string {
  const plain = url.replace(ESCAPE_IN_SIGNATURE, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16)))
  const redacted = plain.replace(SIGNATURES, '_s.signed')
  return redacted === plain ? url : redacted
}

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
const SIGNATURES = new RegExp(SIGNATURE, 'g')

/** For a log, whose readers must not be able to use the link. */
export function withoutSignature(url: string): string {
  return url.replace(SIGNATURES, '_s.signed')
}

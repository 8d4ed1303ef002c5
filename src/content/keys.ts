const HIDDEN_SEGMENT = /(?:^|\/)\.(?!well-known(?:\/|$))/

/** Whether a name on the way starts with a dot. `.well-known` is meant to be found (RFC 8615). */
export function isHidden(key: string): boolean {
  return HIDDEN_SEGMENT.test(key)
}

/** Orders by code point, as S3 does. Plain `<` would put emoji before some other characters. */
export function compareNames(a: string, b: string): number {
  let at = 0
  while (at < a.length && a.charCodeAt(at) === b.charCodeAt(at)) at++
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1)
}

/** Some origins take a backslash for a slash, and end a segment at a semicolon. */
const DOT_SEGMENT = /(?:^|[/\\])\.\.?(?:[/\\;]|$)/

/** Whether `key` can name an object under a base path. A folder is no object: an origin might answer with a listing. */
export function isObjectKey(key: unknown): key is string {
  if (typeof key !== 'string' || !key.isWellFormed() || key.includes('\0') || DOT_SEGMENT.test(key)) return false
  return /[^/]$/.test(key)
}

/** Escapes all but the unreserved characters of RFC 3986, as SigV4 requires. */
export function encodeStrictly(text: string): string {
  return encodeURIComponent(text).replace(
    /[!'()*]/g,
    (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`,
  )
}

export function encodePath(key: string): string {
  return /^[\w./~-]*$/.test(key) ? key : encodeStrictly(key).replaceAll('%2F', '/')
}

/** For the log, since a query may hold a token. */
export function withoutQuery(path: string): string {
  const query = path.indexOf('?')
  return query < 0 ? path : path.slice(0, query)
}

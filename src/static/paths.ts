// Maps URLs to file paths. Each file has only one accepted spelling, so that a URL such as `/public/../admin/a` cannot
// bypass the authentication of a route for `/admin/*`.

import { pathOf, queryOf } from '../core/http/url.ts'

/** Matches a dot segment, an empty segment, a backslash or a NUL. */
const NOT_CANONICAL = /(?:^|\/)\.\.?(?:\/|$)|\/\/|[\\\0]/

export function isCanonical(path: string): boolean {
  return !NOT_CANONICAL.test(path)
}

export function hasDotfile(path: string): boolean {
  return path.startsWith('.') || path.includes('/.')
}

/**
 * Decodes the path of a URL as the router does, so `%2F` and other reserved characters stay escaped. Returns
 * `undefined` if the path is malformed.
 */
export function decodePath(url: string): string | undefined {
  const path = pathOf(url)
  if (!path.includes('%')) return path
  try {
    // `decodeURI` leaves `%23` and `%3F` escaped, so decode them first. They are the only way for a URL to name a file
    // that has `#` or `?` in its name.
    return decodeURI(path.replace(/%23|%3f/gi, decodeURIComponent))
  } catch {
    return undefined
  }
}

/**
 * Returns a pattern that matches the part of a wildcard route before the star. For `/app/:version/*`, the pattern
 * matches `/app/v1/`.
 */
export function prefixPattern(route: string): RegExp {
  const parts = route.slice(0, -1).split(/(::|:[^/]*)/)
  return new RegExp(`^${parts.map(partPattern).join('')}`, 'i')
}

/** Converts one part of a route to a regular expression. The part is an escaped colon, a parameter or literal text. */
function partPattern(part: string): string {
  if (part === '::') return ':'
  return part.startsWith(':') ? '[^/]+' : part.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&')
}

/**
 * Returns `url` with a slash after its path, or `undefined` if it has that slash already. Leading slashes and
 * backslashes are collapsed, so that the result cannot be read as a URL of another host.
 */
export function addTrailingSlash(url: string): string | undefined {
  const path = pathOf(url)
  return path.endsWith('/') ? undefined : `${path}/`.replace(/^[/\\]*/, '/') + queryOf(url)
}

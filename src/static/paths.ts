// Which file a URL names. Each file has one spelling, so that none slips past a route that guards it.
import { pathOf, queryOf } from '../core/http/url.ts'

/** A dot segment, an empty one, a backslash or a NUL. */
const NOT_CANONICAL = /(?:^|\/)\.\.?(?:\/|$)|\/\/|[\\\0]/

export function isCanonical(path: string): boolean {
  return !NOT_CANONICAL.test(path)
}

export function hasDotfile(path: string): boolean {
  return path.startsWith('.') || path.includes('/.')
}

/** The path of a URL as the router reads it, with `%2F` and its like left alone; `undefined` if it is malformed. */
export function decodePath(url: string): string | undefined {
  const path = pathOf(url)
  if (!path.includes('%')) return path
  try {
    // These two can be written in no other way.
    return decodeURI(path.replace(/%23|%3f/gi, decodeURIComponent))
  } catch {
    return undefined
  }
}

/** Matches what a wildcard route, such as `/app/:version/*`, takes up before its star. */
export function prefixPattern(route: string): RegExp {
  const parts = route.slice(0, -1).split(/(::|:[^/]*)/)
  return new RegExp(`^${parts.map(partPattern).join('')}`, 'i')
}

function partPattern(part: string): string {
  if (part === '::') return ':'
  return part.startsWith(':') ? '[^/]+' : part.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&')
}

/** The same URL with a slash after its path, or `undefined` if it has one. It cannot be read as another host's. */
export function withTrailingSlash(url: string): string | undefined {
  const path = pathOf(url)
  return path.endsWith('/') ? undefined : `${path}/`.replace(/^[/\\]*/, '/') + queryOf(url)
}

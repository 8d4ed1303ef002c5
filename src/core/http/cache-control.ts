// Parses and builds Cache-Control values, and computes how long a shared cache may use a response (RFC 9111).

const DIRECTIVE = /([^\s,=]+)(?:=(?:"([^"]*)"|([^\s,]*)))?/g
const YEAR_IN_SECONDS = 365 * 24 * 60 * 60
const REVALIDATION_DIRECTIVES = ['must-revalidate', 'proxy-revalidate', 'no-cache']
const RESTRICTIONS = ['no-store', 'private', 'no-transform', ...REVALIDATION_DIRECTIVES]

/** Matches Cache-Control and the headers that override it in some caches: CDN headers and nginx's X-Accel-Expires. */
export const LIFETIME_HEADER = /cache-control$|^(edge-control|surrogate-control|x-accel-expires)$/

/** Returns the directives by lower-case name. If a directive is repeated, the first wins (RFC 9111 section 4.2.1). */
function parseDirectives(cacheControl: string | undefined): Map<string, string> {
  const directives = new Map<string, string>()
  for (const [, name = '', quoted, token] of cacheControl?.toLowerCase().matchAll(DIRECTIVE) ?? []) {
    if (!directives.has(name)) directives.set(name, quoted ?? token ?? '')
  }
  return directives
}

/** Returns a public Cache-Control value for `maxAge`, which is in milliseconds and is capped at one year. */
export function formatLifetime(maxAge: number, immutable: boolean): string {
  const seconds = Math.min(Math.floor(maxAge / 1000), YEAR_IN_SECONDS)
  return `public, max-age=${seconds}${immutable ? ', immutable' : ''}`
}

/**
 * Rewrites `cacheControl` so that shared caches do not reuse a response that is meant for one user. Removes `public`
 * and adds `private` where needed. Removing `public` would be enough under RFC 9111 section 3.5, but nginx and other
 * caches store any response that has a lifetime and is not `private`.
 */
export function forOneUser(cacheControl: string | undefined): string {
  const all = [...(cacheControl?.matchAll(DIRECTIVE) ?? [])].map(([directive]) => directive)
  const kept = all.filter((directive) => !/^(public$|s-maxage|private=)/i.test(directive))
  const names = parseDirectives(kept.join())
  const isUnshared = names.has('private') || names.has('no-store') || (names.has('no-cache') && names.size === 1)
  return (isUnshared ? kept : ['private', ...kept]).join(', ')
}

/** Rewrites `cacheControl` so that only the visitor's browser may cache the response, for at most `lifetimeMs`. */
export function privateWithin(cacheControl: string | undefined, lifetimeMs: number): string {
  const directives = parseDirectives(cacheControl ?? 'no-cache')
  const maxAge = parseDeltaSeconds(directives.get('max-age'))
  const restrictions = RESTRICTIONS.filter((name) => name !== 'private' && directives.has(name))
  const stated = [...restrictions]
  if (maxAge !== undefined) {
    const cappedMs = Math.max(Math.min(maxAge, lifetimeMs), 0)
    stated.push(`max-age=${Math.floor(cappedMs / 1000)}`)
  }
  return ['private', ...(stated.length > 0 ? stated : ['no-cache'])].join(', ')
}

/** Returns whether a header allows any cache to reuse the response for some time. `name` must be in lower case. */
export function grantsLifetime(name: string, value: unknown): boolean {
  if (!LIFETIME_HEADER.test(name)) return false
  const directives = parseDirectives(String(value))
  if (name === 'x-accel-expires') return !directives.has('0') && !directives.has('off')
  if (name === 'edge-control') return !directives.has('no-store')
  return (
    ['max-age', 's-maxage', 'public', 'immutable'].some((name) => directives.has(name)) && !directives.has('no-store')
  )
}

/** How long a response is fresh, and how long after that it may be served stale (RFC 5861), all in milliseconds. */
export interface Lifetimes {
  ttl: number
  staleIfError: number
  staleWhileRevalidate: number
}

/**
 * Returns the lifetimes of a response in a shared cache (RFC 9111 sections 3, 4.2.1 and 4.2.4), or `undefined` if the
 * cache must not store it. `expiresAfter` comes from the Expires header. `defaults` supplies any lifetime that the
 * headers do not state.
 */
export function sharedLifetimes(
  cacheControl: string | undefined,
  expiresAfter: number | undefined,
  defaults: Lifetimes & { storePrivate: boolean },
): Lifetimes | undefined {
  const directives = parseDirectives(cacheControl)
  const isPrivate = directives.has('private')
  if (directives.has('no-store') || (isPrivate && !defaults.storePrivate)) return undefined

  const stated = sharedMaxAgeMs(directives) ?? expiresAfter
  const ttl = isPrivate && defaults.ttl > 0 ? defaults.ttl : (stated ?? defaults.ttl)
  const mustRevalidate = REVALIDATION_DIRECTIVES.some((name) => directives.has(name))
  const isStrict = mustRevalidate || directives.has('s-maxage')
  const staleWindowMs = (name: string, defaultMs: number): number =>
    parseDeltaSeconds(directives.get(name)) ?? (isStrict ? 0 : defaultMs)
  return {
    ttl: directives.has('no-cache') ? 0 : ttl,
    staleIfError: staleWindowMs('stale-if-error', defaults.staleIfError),
    staleWhileRevalidate: mustRevalidate ? 0 : staleWindowMs('stale-while-revalidate', defaults.staleWhileRevalidate),
  }
}

/**
 * Returns how long a response is fresh in a shared cache, in milliseconds, or `undefined` if such a cache must not
 * store it. `ttl` applies if `cacheControl` states no lifetime.
 */
export function sharedLifetime(cacheControl: string | undefined, ttl: number): number | undefined {
  return sharedLifetimes(cacheControl, undefined, {
    ttl,
    staleIfError: 0,
    staleWhileRevalidate: 0,
    storePrivate: false,
  })?.ttl
}

/** Returns the freshness lifetime for a shared cache, in milliseconds, or `undefined` if the headers state none. */
export function statedLifetime(cacheControl: string | undefined, expiresAfter: number | undefined): number | undefined {
  return sharedMaxAgeMs(parseDirectives(cacheControl)) ?? expiresAfter
}

/**
 * Combines several Cache-Control values into one. The result keeps every restriction (`private`, `no-cache` and so on)
 * from every value. Its lifetime is at most `lifetimeMs`.
 */
export function cappedLifetime(values: (string | undefined)[], lifetimeMs: number | undefined): string | undefined {
  const all = values.map(parseDirectives)
  const restrictions = RESTRICTIONS.filter((name) => all.some((directives) => directives.has(name)))
  if (lifetimeMs === undefined) return restrictions.join(', ') || undefined
  const sharedSeconds = Math.floor(lifetimeMs / 1000)
  // Use the smallest `max-age` of all the values. `lifetimeMs` is the lifetime for shared caches, and a value such as
  // `max-age=60, s-maxage=3600` gives browsers a shorter one.
  const maxAgesMs = all.map((directives) => parseDeltaSeconds(directives.get('max-age')) ?? lifetimeMs)
  const maxAge = Math.min(sharedSeconds, Math.min(...maxAgesMs) / 1000)
  const capped = [...restrictions, `max-age=${maxAge}`]
  if (maxAge < sharedSeconds) capped.push(`s-maxage=${sharedSeconds}`)
  return capped.join(', ')
}

function sharedMaxAgeMs(directives: Map<string, string>): number | undefined {
  return parseDeltaSeconds(directives.get('s-maxage') ?? directives.get('max-age'))
}

/**
 * Converts delta-seconds to milliseconds. A malformed value is 0, and a huge value is capped (RFC 9111 section 1.2.2).
 */
function parseDeltaSeconds(seconds: string | undefined): number | undefined {
  if (seconds === undefined) return undefined
  return /^\d+$/.test(seconds) ? Math.min(Number(seconds), 2 ** 31) * 1000 : 0
}

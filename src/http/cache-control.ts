const DIRECTIVE = /([^\s,=]+)(?:=(?:"([^"]*)"|([^\s,]*)))?/g
const YEAR_IN_SECONDS = 365 * 24 * 60 * 60
const FORBID_STALE = ['must-revalidate', 'proxy-revalidate', 'no-cache', 's-maxage']

/** Directives by lower-case name; the first of a repeated one counts (RFC 9111 section 4.2.1). */
function parseDirectives(cacheControl: string | undefined): Map<string, string> {
  const directives = new Map<string, string>()
  for (const [, name = '', quoted, token] of cacheControl?.toLowerCase().matchAll(DIRECTIVE) ?? []) {
    if (!directives.has(name)) directives.set(name, quoted ?? token ?? '')
  }
  return directives
}

/** The Cache-Control for a lifetime in milliseconds, which is cut to a year. */
export function formatLifetime(maxAge: number, immutable: boolean, authorized: boolean): string {
  const seconds = Math.min(Math.floor(maxAge / 1000), YEAR_IN_SECONDS)
  // `public` would let a shared cache hand an authorized response to anyone (RFC 9111 section 3.5).
  return `${authorized ? '' : 'public, '}max-age=${seconds}${immutable ? ', immutable' : ''}`
}

export function grantsLifetime(cacheControl: string): boolean {
  const directives = parseDirectives(cacheControl)
  return (
    ['max-age', 's-maxage', 'public', 'immutable'].some((name) => directives.has(name)) && !directives.has('no-store')
  )
}

/** In milliseconds: how long a response is fresh, and for how long after that it may be served stale (RFC 5861). */
interface Lifetimes {
  ttl: number
  staleIfError: number
  staleWhileRevalidate: number
}

/**
 * What a shared cache may do with a response (RFC 9111 sections 3, 4.2.1 and 4.2.4), or `undefined` if it may not keep
 * it at all. `expiresAfter` is from the Expires header, and `defaults` apply where the headers say nothing.
 */
export function sharedLifetimes(
  cacheControl: string | undefined,
  expiresAfter: number | undefined,
  defaults: Lifetimes & { storePrivate: boolean },
): Lifetimes | undefined {
  const directives = parseDirectives(cacheControl)
  const isPrivate = directives.has('private')
  if (directives.has('no-store') || (isPrivate && !defaults.storePrivate)) return undefined

  const stated = toMilliseconds(directives.get('s-maxage') ?? directives.get('max-age')) ?? expiresAfter
  const ttl = isPrivate && defaults.ttl > 0 ? defaults.ttl : (stated ?? defaults.ttl)
  const strict = FORBID_STALE.some((name) => directives.has(name))
  const stale = (name: string, otherwise: number): number =>
    toMilliseconds(directives.get(name)) ?? (strict ? 0 : otherwise)
  return {
    ttl: directives.has('no-cache') ? 0 : ttl,
    staleIfError: stale('stale-if-error', defaults.staleIfError),
    staleWhileRevalidate: stale('stale-while-revalidate', defaults.staleWhileRevalidate),
  }
}

/** The freshness lifetime alone, or `undefined` for a response that a shared cache may not keep. */
export function sharedLifetime(cacheControl: string | undefined, ttl: number): number | undefined {
  return sharedLifetimes(cacheControl, undefined, {
    ttl,
    staleIfError: 0,
    staleWhileRevalidate: 0,
    storePrivate: false,
  })?.ttl
}

/** A malformed number grants no time, and a huge one is cut (RFC 9111 section 1.2.2). */
function toMilliseconds(seconds: string | undefined): number | undefined {
  if (seconds === undefined) return undefined
  return /^\d+$/.test(seconds) ? Math.min(Number(seconds), 2 ** 31) * 1000 : 0
}

const DIRECTIVE = /([^\s,=]+)(?:=(?:"([^"]*)"|([^\s,]*)))?/g
const YEAR_IN_SECONDS = 365 * 24 * 60 * 60
const MUST_ASK = ['must-revalidate', 'proxy-revalidate', 'no-cache']
const RESTRICTIONS = ['no-store', 'private', 'no-transform', ...MUST_ASK]

/** Cache-Control, and the headers that outrank it in some caches: those of CDNs, and nginx's X-Accel-Expires. */
export const LIFETIME_HEADER = /cache-control$|^(edge-control|surrogate-control|x-accel-expires)$/

/** Directives by lower-case name; the first of a repeated one counts (RFC 9111 section 4.2.1). */
function parseDirectives(cacheControl: string | undefined): Map<string, string> {
  const directives = new Map<string, string>()
  for (const [, name = '', quoted, token] of cacheControl?.toLowerCase().matchAll(DIRECTIVE) ?? []) {
    if (!directives.has(name)) directives.set(name, quoted ?? token ?? '')
  }
  return directives
}

/** The Cache-Control for a lifetime in milliseconds, which is cut to a year. */
export function formatLifetime(maxAge: number, immutable: boolean): string {
  const seconds = Math.min(Math.floor(maxAge / 1000), YEAR_IN_SECONDS)
  return `public, max-age=${seconds}${immutable ? ', immutable' : ''}`
}

/**
 * `cacheControl` for an answer that is meant for one user. Leaving out `public` would do by RFC 9111 section 3.5, but
 * nginx and others keep whatever has a lifetime and is not `private`.
 */
export function forOneUser(cacheControl: string | undefined): string {
  const all = [...(cacheControl?.matchAll(DIRECTIVE) ?? [])].map(([directive]) => directive)
  const kept = all.filter((directive) => !/^(public$|s-maxage|private=)/i.test(directive))
  const names = parseDirectives(kept.join())
  const isUnshared = names.has('private') || names.has('no-store') || (names.has('no-cache') && names.size === 1)
  return (isUnshared ? kept : ['private', ...kept]).join(', ')
}

/** `cacheControl` for one user's own cache, and for at most `lifetime` milliseconds. */
export function privateWithin(cacheControl: string | undefined, lifetime: number): string {
  const directives = parseDirectives(cacheControl ?? 'no-cache')
  const maxAge = toMilliseconds(directives.get('max-age'))
  const restrictions = RESTRICTIONS.filter((name) => name !== 'private' && directives.has(name))
  const capped = maxAge === undefined ? [] : [`max-age=${Math.floor(Math.max(Math.min(maxAge, lifetime), 0) / 1000)}`]
  const stated = [...restrictions, ...capped]
  return ['private', ...(stated.length > 0 ? stated : ['no-cache'])].join(', ')
}

/** Whether this header, by its name in lower case, lets any cache keep the response for a time. */
export function grantsLifetime(name: string, value: unknown): boolean {
  if (!LIFETIME_HEADER.test(name)) return false
  const directives = parseDirectives(String(value))
  if (name === 'x-accel-expires') return !directives.has('0') && !directives.has('off')
  if (name === 'edge-control') return !directives.has('no-store')
  return (
    ['max-age', 's-maxage', 'public', 'immutable'].some((name) => directives.has(name)) && !directives.has('no-store')
  )
}

/** In milliseconds: how long a response is fresh, and for how long after that it may be served stale (RFC 5861). */
export interface Lifetimes {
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

  const stated = lifetimeIn(directives) ?? expiresAfter
  const ttl = isPrivate && defaults.ttl > 0 ? defaults.ttl : (stated ?? defaults.ttl)
  const mustAsk = MUST_ASK.some((name) => directives.has(name))
  const strict = mustAsk || directives.has('s-maxage')
  const stale = (name: string, otherwise: number): number =>
    toMilliseconds(directives.get(name)) ?? (strict ? 0 : otherwise)
  return {
    ttl: directives.has('no-cache') ? 0 : ttl,
    staleIfError: stale('stale-if-error', defaults.staleIfError),
    staleWhileRevalidate: mustAsk ? 0 : stale('stale-while-revalidate', defaults.staleWhileRevalidate),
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

/** The milliseconds for which a shared cache may use a response, if that says. */
export function statedLifetime(cacheControl: string | undefined, expiresAfter: number | undefined): number | undefined {
  return lifetimeIn(parseDirectives(cacheControl)) ?? expiresAfter
}

/** A Cache-Control that forbids all that any of `values` does, and grants no more than `lifetime` milliseconds. */
export function cappedLifetime(values: (string | undefined)[], lifetime: number | undefined): string | undefined {
  const all = values.map(parseDirectives)
  const restrictions = RESTRICTIONS.filter((name) => all.some((directives) => directives.has(name)))
  if (lifetime === undefined) return restrictions.join(', ') || undefined
  const shared = Math.floor(lifetime / 1000)
  // Browsers may have been given less than shared caches.
  const maxAge = Math.min(shared, ...all.map((each) => (toMilliseconds(each.get('max-age')) ?? lifetime) / 1000))
  return [...restrictions, `max-age=${maxAge}`, ...(maxAge < shared ? [`s-maxage=${shared}`] : [])].join(', ')
}

function lifetimeIn(directives: Map<string, string>): number | undefined {
  return toMilliseconds(directives.get('s-maxage') ?? directives.get('max-age'))
}

/** A malformed number grants no time, and a huge one is cut (RFC 9111 section 1.2.2). */
function toMilliseconds(seconds: string | undefined): number | undefined {
  if (seconds === undefined) return undefined
  return /^\d+$/.test(seconds) ? Math.min(Number(seconds), 2 ** 31) * 1000 : 0
}

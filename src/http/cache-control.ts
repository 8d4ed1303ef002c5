const DIRECTIVE = /([^\s,=]+)(?:=(?:"([^"]*)"|([^\s,]*)))?/g
const YEAR_IN_SECONDS = 365 * 24 * 60 * 60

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

/**
 * For how many milliseconds a shared cache may reuse a response without asking (RFC 9111 sections 3 and 4.2.1),
 * or `undefined` if it may not keep it at all. `otherwise` applies where the header says nothing.
 */
export function sharedLifetime(cacheControl: string | undefined, otherwise: number): number | undefined {
  const directives = parseDirectives(cacheControl)
  if (directives.has('no-store') || directives.has('private')) return undefined
  if (directives.has('no-cache')) return 0
  const seconds = directives.get('s-maxage') ?? directives.get('max-age')
  if (seconds === undefined) return otherwise
  return /^\d+$/.test(seconds) ? Number(seconds) * 1000 : 0
}

// The values of Cache-Status (RFC 9211).
import type { Freshness } from './freshness.ts'

const NAME = 'serve-content'

/** Some of the bytes had to be fetched. */
export const PARTIAL = `${NAME}; fwd=partial`

export function hit(freshness: Freshness): string {
  return `${NAME}; hit; ttl=${ttlOf(freshness)}`
}

export function isHit(cacheStatus: string): boolean {
  return !cacheStatus.includes('fwd=')
}

export function staleWhileRevalidate(freshness: Freshness): string {
  return `${hit(freshness)}; detail=stale-while-revalidate`
}

export function staleIfError(freshness: Freshness): string {
  return `${NAME}; fwd=stale; ttl=${ttlOf(freshness)}; detail=stale-if-error`
}

export interface Forwarding {
  /** There was an entry, which had to be checked. */
  stale: boolean
  stored: boolean
  /** The answer to another request was used. */
  collapsed: boolean
  /** What a cache nearer to the origin said, which comes first in the list. */
  inner: string | undefined
}

export function forwarded({ stale, stored, collapsed, inner }: Forwarding): string {
  const own = `${NAME}; fwd=${stale ? 'stale' : 'uri-miss'}${stored ? '; stored' : ''}${collapsed ? '; collapsed' : ''}`
  return inner ? `${inner}, ${own}` : own
}

function ttlOf({ freshUntil }: Freshness): number {
  return Math.floor((freshUntil - Date.now()) / 1000)
}

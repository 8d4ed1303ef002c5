import { originOf } from '../../content/description.ts'
import type { Description } from '../../content/types.ts'
import { sharedLifetimes } from '../../http/cache-control.ts'
import type { CacheSettings } from './options.ts'

/** Until when an answer may be served, in epoch milliseconds. */
export interface Freshness {
  freshUntil: number
  whileRevalidatingUntil: number
  ifErrorUntil: number
}

export type SizedDescription = Description & { size: number }

/** What the inner store said of a key. */
export interface Validation {
  metadata: SizedDescription
  freshness: Freshness
  /** When it was asked, in epoch milliseconds. Among processes, the later answer stands. */
  askedAt: number
}

/** `undefined` for content that may not be kept. */
export function freshnessOf(description: Description, settings: CacheSettings): Freshness | undefined {
  const { validatedAt, expiresAfter, headers } = originOf(description)
  if (validatedAt === undefined || headers?.vary?.includes('*')) return undefined
  const lifetimes = sharedLifetimes(description.cacheControl, expiresAfter, settings)
  if (!lifetimes) return undefined
  const freshUntil = validatedAt + lifetimes.ttl
  return {
    freshUntil,
    whileRevalidatingUntil: freshUntil + lifetimes.staleWhileRevalidate,
    ifErrorUntil: freshUntil + lifetimes.staleIfError,
  }
}

export function freshnessOfAbsence({ missingTtl, staleIfError }: CacheSettings): Freshness {
  const freshUntil = Date.now() + missingTtl
  return { freshUntil, whileRevalidatingUntil: freshUntil, ifErrorUntil: freshUntil + staleIfError }
}

/** Whether there is any case in which the answer could still be served without the store's word. */
export function isReusable({ whileRevalidatingUntil, ifErrorUntil }: Freshness): boolean {
  return Date.now() < Math.max(whileRevalidatingUntil, ifErrorUntil)
}

const REFUSALS = new Set<unknown>([401, 403, 404, 410])

/** Whether the store has said that the object is not to be had. Any other failure is an outage. */
export function isRefusal(error: unknown): boolean {
  const { originStatus, statusCode } = Object(error)
  return REFUSALS.has(originStatus ?? statusCode)
}

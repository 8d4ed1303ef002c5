// For how long an answer may be used.

import type { Description, Metadata, Origin } from '../../core/content/types.ts'
import { type Lifetimes, sharedLifetimes } from '../../core/http/cache-control.ts'

/** The wall clock may drift from the steady one by so many milliseconds before it counts as set back. */
const CLOCK_SLACK = 2000

/** The options of one view. Times are in milliseconds. */
export interface CachePolicy extends Lifetimes {
  missingTtl: number
  storePrivate: boolean
}

/** What the cache keeps of an object beside its bytes. */
export interface StoredDescription extends Metadata {
  size: number
  origin: Origin & { validatedAt: number }
}

/** Until when an answer may be served, in epoch milliseconds. */
export class Freshness {
  /** When the store was asked. Among processes, the later answer stands. */
  readonly askedAt: number
  readonly freshUntil: number
  readonly whileRevalidatingUntil: number
  readonly ifErrorUntil: number
  readonly #clockOffset = Date.now() - performance.now()

  constructor(askedAt: number, validatedAt: number, { ttl, staleIfError, staleWhileRevalidate }: Lifetimes) {
    this.askedAt = askedAt
    this.freshUntil = validatedAt + ttl
    this.whileRevalidatingUntil = this.freshUntil + staleWhileRevalidate
    this.ifErrorUntil = this.freshUntil + staleIfError
  }

  /** `undefined` for content that may not be kept. */
  static of(
    { cacheControl, origin }: Pick<Description, 'cacheControl'> & Pick<StoredDescription, 'origin'>,
    askedAt: number,
    policy: CachePolicy,
  ): Freshness | undefined {
    const { vary, 'cdn-cache-control': forCdns } = origin.headers ?? {}
    const own = vary?.includes('*') ? undefined : sharedLifetimes(cacheControl, origin.expiresAfter, policy)
    // We may be the CDN or stand behind it, so what is said to CDNs (RFC 9213) can restrict but grants nothing.
    const limits = own && forCdns ? sharedLifetimes(forCdns, undefined, { ...policy, ...own }) : own
    if (!own || !limits) return undefined
    return new Freshness(askedAt, origin.validatedAt, {
      ttl: Math.min(own.ttl, limits.ttl, origin.longestLifetime ?? own.ttl),
      staleIfError: Math.min(own.staleIfError, limits.staleIfError),
      staleWhileRevalidate: Math.min(own.staleWhileRevalidate, limits.staleWhileRevalidate),
    })
  }

  static ofAbsence({ missingTtl, staleIfError }: CachePolicy): Freshness {
    const now = Date.now()
    return new Freshness(now, now, { ttl: missingTtl, staleIfError, staleWhileRevalidate: 0 })
  }

  /** Whether `time` is still to come. Once the clock has been set back, nobody can tell, and the answer is no. */
  isBefore(time: number): boolean {
    const now = Date.now()
    return now < time && now >= this.askedAt && now - performance.now() > this.#clockOffset - CLOCK_SLACK
  }

  get fresh(): boolean {
    return this.isBefore(this.freshUntil)
  }

  /** For how many more whole seconds the answer is fresh. It is negative once it is stale. */
  get ttlSeconds(): number {
    return Math.floor((this.freshUntil - Date.now()) / 1000)
  }

  /** Whether there is any case in which the answer could still be served without the store's word. */
  get reusable(): boolean {
    return this.isBefore(Math.max(this.whileRevalidatingUntil, this.ifErrorUntil))
  }

  /** Whether the store was asked after `time`. An answer that seems to come from the future is from before a set-back. */
  isNewerThan(time: number): boolean {
    return time < this.askedAt && this.askedAt <= Date.now()
  }
}

// Computes how long a cached response is fresh, and how long it may be served stale (RFC 9111 and RFC 5861).

import type { Description, Metadata, Origin } from '../../core/content/types.ts'
import { type Lifetimes, sharedLifetimes } from '../../core/http/cache-control.ts'

/** The wall clock counts as set back once it has fallen this far behind the monotonic clock. */
const MAX_CLOCK_DRIFT_MS = 2000

/** The caching options of one cached store. Times are in milliseconds. */
export interface CachePolicy extends Lifetimes {
  missingTtl: number
  storePrivate: boolean
}

/** The metadata that the cache stores with the bytes of an object. */
export interface StoredDescription extends Metadata {
  size: number
  origin: Origin & { validatedAt: number }
}

/** Tells until when a cached response may be served, fresh or stale. All times are in epoch milliseconds. */
export class Freshness {
  /**
   * When the request was sent to the inner store. If two processes have cached different responses for one key, the
   * response with the later `requestedAt` wins.
   */
  readonly requestedAt: number
  readonly freshUntil: number
  /** The end of the stale-while-revalidate period. */
  readonly whileRevalidatingUntil: number
  /** The end of the stale-if-error period. */
  readonly ifErrorUntil: number
  readonly #ttl: number
  /**
   * The wall clock minus the monotonic clock, at the time this `Freshness` was created. If that difference shrinks
   * later, the wall clock has been set back.
   */
  readonly #clockOffset = Date.now() - performance.now()

  constructor(requestedAt: number, validatedAt: number, { ttl, staleIfError, staleWhileRevalidate }: Lifetimes) {
    this.requestedAt = requestedAt
    this.#ttl = ttl
    this.freshUntil = validatedAt + ttl
    this.whileRevalidatingUntil = this.freshUntil + staleWhileRevalidate
    this.ifErrorUntil = this.freshUntil + staleIfError
  }

  /**
   * Returns the freshness of a response under `policy`, or `undefined` if a shared cache must not store the response.
   */
  static of(
    { cacheControl, origin }: Pick<Description, 'cacheControl'> & Pick<StoredDescription, 'origin'>,
    requestedAt: number,
    policy: CachePolicy,
  ): Freshness | undefined {
    const { vary, 'cdn-cache-control': cdnCacheControl } = origin.headers ?? {}
    const lifetimes = vary?.includes('*') ? undefined : sharedLifetimes(cacheControl, origin.expiresAfter, policy)
    // Let CDN-Cache-Control (RFC 9213) shorten the lifetimes but never extend them. The header is meant for a CDN, and
    // this cache cannot tell whether it is that CDN or sits behind it. The shorter lifetime is safe in both cases.
    const limits =
      lifetimes && cdnCacheControl
        ? sharedLifetimes(cdnCacheControl, undefined, { ...policy, ...lifetimes })
        : lifetimes
    if (!lifetimes || !limits) return undefined
    return new Freshness(requestedAt, origin.validatedAt, {
      ttl: Math.min(lifetimes.ttl, limits.ttl, origin.longestLifetime ?? lifetimes.ttl),
      staleIfError: Math.min(lifetimes.staleIfError, limits.staleIfError),
      staleWhileRevalidate: Math.min(lifetimes.staleWhileRevalidate, limits.staleWhileRevalidate),
    })
  }

  /** Returns the freshness of a "not found" result that has just arrived. */
  static ofAbsence({ missingTtl, staleIfError }: CachePolicy): Freshness {
    const now = Date.now()
    return new Freshness(now, now, { ttl: missingTtl, staleIfError, staleWhileRevalidate: 0 })
  }

  /**
   * Returns whether the current time is before `time`. Always returns false if the system clock has been set back,
   * because the age of the cached response is then unknown.
   */
  isBefore(time: number): boolean {
    const now = Date.now()
    const isInPeriod = now >= this.requestedAt && now < time
    if (!isInPeriod) return false
    const clockOffset = now - performance.now()
    return clockOffset > this.#clockOffset - MAX_CLOCK_DRIFT_MS
  }

  get isFresh(): boolean {
    return this.isBefore(this.freshUntil)
  }

  /** Whether the response has a freshness lifetime. Without one, every request has to revalidate it. */
  get hasLifetime(): boolean {
    return this.#ttl > 0
  }

  /** The remaining freshness lifetime in whole seconds. The value is negative once the response is stale. */
  get ttlSeconds(): number {
    return Math.floor((this.freshUntil - Date.now()) / 1000)
  }

  /** Whether the response could still be served without revalidation, either fresh or stale. */
  get isReusable(): boolean {
    return this.isBefore(Math.max(this.whileRevalidatingUntil, this.ifErrorUntil))
  }

  /**
   * Returns whether the cached response was requested from the inner store after `time`. Returns false if `requestedAt`
   * is in the future, because the clock has then been set back and `requestedAt` cannot be trusted.
   */
  isNewerThan(time: number): boolean {
    return time < this.requestedAt && this.requestedAt <= Date.now()
  }
}

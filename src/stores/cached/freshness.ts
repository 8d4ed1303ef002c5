// For how long an answer may be used, and how Cache-Status (RFC 9211) says what was done with it.

import type { Description, Metadata, Origin } from '../../core/content/types.ts'
import { REFUSING_STATUSES } from '../../core/errors.ts'
import { type Lifetimes, sharedLifetimes } from '../../core/http/cache-control.ts'

const NAME = 'serve-content'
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

  /** Whether there is any case in which the answer could still be served without the store's word. */
  get reusable(): boolean {
    return this.isBefore(Math.max(this.whileRevalidatingUntil, this.ifErrorUntil))
  }

  /** Whether the store was asked after `time`. An answer that seems to come from the future is from before a set-back. */
  isNewerThan(time: number): boolean {
    return time < this.askedAt && this.askedAt <= Date.now()
  }
}

/** Whether the store has said that the object is not to be had. Any other failure is an outage. */
export function isRefusal(error: unknown): boolean {
  const { refused, originStatus, statusCode } = Object(error)
  return refused ?? REFUSING_STATUSES.has(originStatus ?? statusCode)
}

/** Some of the bytes had to be fetched. `status` is the origin's, once it has answered. */
export function partial(status?: number): string {
  return `${NAME}; fwd=partial${forwardStatus(status)}`
}

export function hit(freshness: Freshness): string {
  return `${NAME}; hit; ttl=${secondsLeft(freshness)}`
}

export function staleWhileRevalidate(freshness: Freshness): string {
  return `${hit(freshness)}; detail=stale-while-revalidate`
}

/** `status` is the one with which the origin failed, if it answered at all. */
export function staleIfError(freshness: Freshness, status?: number): string {
  return `${NAME}; fwd=stale${forwardStatus(status)}; ttl=${secondsLeft(freshness)}; detail=stale-if-error`
}

interface Forwarding {
  /** There was an entry, which had to be checked. */
  stale?: boolean
  /** The status of the origin's answer, if there was one and the store has told it. */
  status?: number
  stored?: boolean
  /** The answer to another request was used. */
  collapsed?: boolean
  /** What a cache nearer to the origin said, which comes first in the list. */
  inner?: string
}

export function forwarded({ stale, status, stored, collapsed, inner }: Forwarding): string {
  const details = [stored && 'stored', collapsed && 'collapsed'].filter(Boolean)
  const own = [NAME, `fwd=${stale ? 'stale' : 'uri-miss'}${forwardStatus(status)}`, ...details].join('; ')
  return inner ? `${inner}, ${own}` : own
}

/** The cache does not know the status that the client will get, so it states the origin's wherever it knows that. */
function forwardStatus(status: number | undefined): string {
  return status ? `; fwd-status=${status}` : ''
}

function secondsLeft({ freshUntil }: Freshness): number {
  return Math.floor((freshUntil - Date.now()) / 1000)
}

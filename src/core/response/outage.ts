// Handles, for one request, the failure of a store that the request may survive. That is the case if the store is a
// cache, or one of a list of stores. A site may try several keys for one URL, such as the page, its precompressed copy
// and a fallback. After a store fails for one key, the other keys are looked up only in its cache, so the request waits
// for at most one timeout of each store.
//
// The code that serves stale cache entries during an outage is in stores/cached/view.ts. What outlasts a request, which
// is whether a store of a list is down, is in store-health.ts.
import { ignore, withTimeout } from '../../util/waiting.ts'
import { isPromise } from '../content/bytes.ts'
import { originOf } from '../content/description.ts'
import { classifyError, markFromCache } from '../content/failures.ts'
import type { AnyContent, OpenContext, OwnStore } from '../content/types.ts'
import { parseCacheStatus } from '../http/cache-status.ts'
import { adopt } from './adopt.ts'
import type { Outage, StoreHealth } from './store-health.ts'

/** How long a response from a cache waits for an optional related file, such as a precompressed copy, to be found. */
const EXTRA_TIMEOUT_MS = 3000

type Opened = Awaited<ReturnType<OwnStore['open']>>

/** A store, with its health if it is one of a list. */
interface WatchedStore {
  store: OwnStore
  health: StoreHealth | undefined
}

interface StoreFailure extends Outage {
  /** Whether content that the store had opened could not be read. Its cache would only offer that content again. */
  isUnreadable?: boolean
}

export class OutageWatch {
  /**
   * The first failure of each store, in the order in which they happened. Later lookups ask only the store's cache, so
   * a key that they do not find may still exist.
   */
  #failures: Map<OwnStore, StoreFailure> | undefined
  readonly #onCacheStatus: (header: string) => void

  /**
   * `onCacheStatus` is called with the Cache-Status header of each lookup that misses or fails. Of the lookups in one
   * store, the one that first finds the origin down is the last one reported.
   */
  constructor(onCacheStatus: (header: string) => void) {
    this.#onCacheStatus = onCacheStatus
  }

  get hasFailed(): boolean {
    return this.#failures !== undefined
  }

  hasFailedIn(store: OwnStore): boolean {
    return this.#failures?.has(store) ?? false
  }

  throwIfFailed(): void {
    const [first] = this.#failures?.values() ?? []
    if (first) throw first.error
  }

  /**
   * Returns a copy of this `OutageWatch` for optional lookups. An outage that the copy records does not affect the
   * original, so it does not fail the request.
   */
  fork(): OutageWatch {
    const forked = new OutageWatch(this.#onCacheStatus)
    forked.#failures = this.#failures && new Map(this.#failures)
    return forked
  }

  /**
   * Opens `key` in a store. If the store fails, and is a cache or one of a list, the error is saved and the key is
   * reported as not found. This method modifies `context`: it sets `cachedOnly` and `noteCacheStatus`.
   */
  open({ store, health }: WatchedStore, key: string, context: OpenContext): ReturnType<OwnStore['open']> {
    if (health) return this.#openInList(store, health, key, context)
    return this.#ask(store, key, context, this.hasFailedIn(store), (error) => {
      if (!classifyError(error).isCacheOutage) throw error
      this.#record(store, { error })
      return undefined
    })
  }

  /**
   * Handles the failure to read content that a store of a list has opened. Returns whether the request should be
   * resolved again, in which case that store is left out.
   */
  async failOver({ store, health }: WatchedStore, error: unknown): Promise<boolean> {
    if (!health || !classifyError(error).isStoreFailure) return false
    await health.noteError(error)
    this.#record(store, { error }).isUnreadable = true
    return true
  }

  /**
   * Runs `find` to look in `store` for an optional extra of `original`, such as its precompressed copy. If `original`
   * came through a cache, the search gets a time limit. An outage during that search does not fail the request, because
   * `original` can be served without the extra.
   */
  findExtra<Extra>(
    store: OwnStore,
    original: AnyContent | undefined,
    find: (watch: OutageWatch) => Promise<Extra | undefined>,
  ): Promise<Extra | undefined> {
    const { cacheStatus } = originOf(original ?? {})
    if (!cacheStatus) return find(this)
    const watch = this.fork()
    if (parseCacheStatus(cacheStatus).detail === 'stale-if-error') watch.#record(store, { error: undefined })
    return withTimeout(EXTRA_TIMEOUT_MS, find(watch))
  }

  async #openInList(store: OwnStore, health: StoreHealth, key: string, context: OpenContext): Promise<Opened> {
    let failure: StoreFailure | undefined = this.#failures?.get(store)
    if (!failure) {
      try {
        const found = await health.run(() => this.#ask(store, key, context, false), context, closeOpened)
        if (found) health.noteKey('found', key)
        return found
      } catch (error) {
        const { isStoreFailure, status } = classifyError(error)
        // A store may report a missing key by throwing. That is still no 404 while another store might have the key.
        if (status === 404) this.throwIfFailed()
        if (!isStoreFailure || context.signal?.aborted) throw error
        if (health.outage) health.noteKey('wanted', key)
        failure = { error }
      }
    }
    // A cache passes a key with an encoded slash straight to its origin.
    const asksCache = health.isCache && !failure.isUnreadable && !context.encodedSlash
    const cached = asksCache ? await this.#openCached(store, key, context) : undefined
    if (!cached) this.#record(store, failure)
    return cached
  }

  /** Returns what the cache `store` holds for `key`, unless it would need its origin for some of the wanted bytes. */
  async #openCached(store: OwnStore, key: string, context: OpenContext): Promise<AnyContent | undefined> {
    try {
      const content = adopt({ own: ignore }, await this.#ask(store, key, { ...context }, true))
      const { cacheStatus = '' } = originOf(content ?? {})
      if (parseCacheStatus(cacheStatus).forwarded !== 'partial') return content
      await content?.close?.()
    } catch (error) {
      if (!classifyError(error).isStoreFailure) throw error
    }
    return undefined
  }

  /** Calls the store's `open`. If that rejects, the result is that of `recover`, or else the rejection. */
  #ask(
    store: OwnStore,
    key: string,
    context: OpenContext,
    cachedOnly: boolean,
    recover?: (error: unknown) => undefined,
  ): ReturnType<OwnStore['open']> {
    let hasReportedStatus = false
    const noteCacheStatus = (header: string): void => {
      hasReportedStatus = true
      if (!cachedOnly) this.#onCacheStatus(header)
    }
    const opening = store.open(key, Object.assign(context, { cachedOnly, noteCacheStatus }))
    if (!isPromise(opening)) return opening
    return opening.then(undefined, (error) => {
      // Mark the error as coming from a cache, because a custom cache store may not set `fromCache` itself. A store is
      // known to be a cache if it reported a Cache-Status before it threw.
      if (hasReportedStatus) markFromCache(error)
      if (!recover) throw error
      return recover(error)
    })
  }

  /** Saves `failure` unless the store has failed before, and returns the failure that is saved. */
  #record(store: OwnStore, failure: StoreFailure): StoreFailure {
    this.#failures ??= new Map()
    const saved = this.#failures.get(store) ?? failure
    this.#failures.set(store, saved)
    return saved
  }
}

function closeOpened(opened: Opened): unknown {
  return adopt({ own: ignore }, opened)?.close?.()
}

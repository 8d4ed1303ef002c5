// Handles, for one request, an outage of the origin behind a cache. A site may try several keys for one URL, such as
// the page, its precompressed copy and a fallback. After the origin fails for one key, the other keys are looked up
// only in the cache, so the request waits for at most one timeout.
//
// The code that serves stale cache entries during an outage is in stores/cached/view.ts.
import { withTimeout } from '../../util/waiting.ts'
import { isPromise } from '../content/bytes.ts'
import { originOf } from '../content/description.ts'
import { classifyError, markFromCache } from '../content/failures.ts'
import type { AnyContent, OpenContext, OwnStore } from '../content/types.ts'
import { parseCacheStatus } from '../http/cache-status.ts'

/** How long a response from a cache waits for an optional related file, such as a precompressed copy, to be found. */
const EXTRA_TIMEOUT_MS = 3000

export class OutageWatch {
  /**
   * The first error that a cache reported because its origin was down. Later lookups ask only the cache, so a key that
   * they do not find may still exist at the origin.
   */
  #failure: { error: unknown } | undefined
  readonly #onCacheStatus: (header: string) => void

  /**
   * `onCacheStatus` is called with the Cache-Status header of each lookup that misses or fails. The lookup that first
   * finds the origin down is the last one reported.
   */
  constructor(onCacheStatus: (header: string) => void) {
    this.#onCacheStatus = onCacheStatus
  }

  get hasFailed(): boolean {
    return this.#failure !== undefined
  }

  throwIfFailed(): void {
    if (this.#failure) throw this.#failure.error
  }

  /**
   * Returns a copy of this `OutageWatch` for optional lookups. An outage that the copy records does not affect the
   * original, so it does not fail the request.
   */
  fork(): OutageWatch {
    const forked = new OutageWatch(this.#onCacheStatus)
    forked.#failure = this.#failure
    return forked
  }

  /**
   * Opens `key` in `store`. If the store is a cache and its origin is down, the error is saved and the key is reported
   * as not found. This method modifies `context`: it sets `cachedOnly` and `noteCacheStatus`.
   */
  open(store: OwnStore, key: string, context: OpenContext): ReturnType<OwnStore['open']> {
    const cachedOnly = this.hasFailed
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
      if (!classifyError(error).isCacheOutage) throw error
      this.#failure ??= { error }
      return undefined
    })
  }

  /**
   * Runs `find` to look for an optional extra of `original`, such as its precompressed copy. If `original` came through
   * a cache, the search gets a time limit. An outage during that search does not fail the request, because `original`
   * can be served without the extra.
   */
  findExtra<Extra>(
    original: AnyContent | undefined,
    find: (watch: OutageWatch) => Promise<Extra | undefined>,
  ): Promise<Extra | undefined> {
    const { cacheStatus } = originOf(original ?? {})
    if (!cacheStatus) return find(this)
    const watch = this.fork()
    if (parseCacheStatus(cacheStatus).detail === 'stale-if-error') watch.#failure ??= { error: undefined }
    return withTimeout(EXTRA_TIMEOUT_MS, find(watch))
  }
}

// What one request does when the origin behind a cache is down. A site may try several keys for a URL, such as the page,
// its precompressed copy and a fallback. Once the origin has failed for one of them, the others are looked for only in
// what the cache holds, so that the request waits for one timeout and not for each. The cache's own part, which is
// to serve stale entries, is in stores/cached/view.ts.
import { withTimeout } from '../../util/waiting.ts'
import { isPromise } from '../content/bytes.ts'
import { originOf } from '../content/description.ts'
import { classifyError, markFromCache } from '../content/failures.ts'
import type { AnyContent, OpenContext, OwnStore } from '../content/types.ts'
import { parseCacheStatus } from '../http/cache-status.ts'

/** How long content that a cache can serve waits for an optional extra, such as its precompressed copy. */
const EXTRA_TIMEOUT_MS = 3000

export class OutageWatch {
  /** The first failure of a cache's origin. A miss after it does not show that a key is absent. */
  #failure: { error: unknown } | undefined
  readonly #onCacheStatus: (header: string) => void

  /** `onCacheStatus` gets the Cache-Status of a miss or a failure, up to and including the first outage. */
  constructor(onCacheStatus: (header: string) => void) {
    this.#onCacheStatus = onCacheStatus
  }

  get hasFailed(): boolean {
    return this.#failure !== undefined
  }

  throwIfFailed(): void {
    if (this.#failure) throw this.#failure.error
  }

  /** A watch that starts as this one is now, for lookups whose failure is not to count as the request's. */
  fork(): OutageWatch {
    const forked = new OutageWatch(this.#onCacheStatus)
    forked.#failure = this.#failure
    return forked
  }

  /** Opens `key`, and gives an outage of a cache's origin as a miss. It sets two fields of `context`. */
  open(store: OwnStore, key: string, context: OpenContext): ReturnType<OwnStore['open']> {
    const cachedOnly = this.hasFailed
    let hasNotedStatus = false
    const noteCacheStatus = (header: string): void => {
      hasNotedStatus = true
      if (!cachedOnly) this.#onCacheStatus(header)
    }
    const opening = store.open(key, Object.assign(context, { cachedOnly, noteCacheStatus }))
    if (!isPromise(opening)) return opening
    return opening.then(undefined, (error) => {
      // A user's cache that was written before errors had `fromCache` notes its status just before it throws.
      if (hasNotedStatus) markFromCache(error)
      if (!classifyError(error).isCacheOutage) throw error
      this.#failure ??= { error }
      return undefined
    })
  }

  /** Looks for something that would be nice to have beside `original`. If a cache has given that, it is answer enough. */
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

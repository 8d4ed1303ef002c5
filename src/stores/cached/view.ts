// Decides how the cache serves each request for one origin. A fresh entry is the first choice, and the second is a
// stale entry that is revalidated in the background. Otherwise the request goes to the inner store. If that store
// fails, a stale entry is the last resort.

import { isSeekable, metadataOf, originOf, withOrigin } from '../../core/content/description.ts'
import { classifyError, markFromCache } from '../../core/content/failures.ts'
import { folderMarker, isHidden } from '../../core/content/keys.ts'
import type { AnyContent, Awaitable, Description, OpenContext, Store } from '../../core/content/types.ts'
import { type CacheStatus, formatCacheStatus } from '../../core/http/cache-status.ts'
import { Budget } from '../../util/budget.ts'
import { type Share, SingleFlight } from '../../util/single-flight.ts'
import { ABORT_REASON, type Abortable, nextTurn, onAbort } from '../../util/waiting.ts'
import { type KeySelection, selectsKey } from './disk/layout.ts'
import { type CachedResult, type Catalog, entryIdOf, keyOfEntryId } from './engine.ts'
import type { Freshness } from './freshness.ts'
import { Entry } from './memory.ts'
import { cachedContent, type ServingPlan } from './reader.ts'
import { firstMissingRun, hintedBlocks } from './scheduler.ts'
import { type Lookup, type Query, releaseLookup, Upstream } from './upstream.ts'

/** How long a request waits for the inner store when stale-if-error would allow a stale response. */
const REVALIDATION_TIMEOUT_MS = 3000
/** The shorter wait that applies when the previous request for the same entry failed or timed out. */
const OUTAGE_REVALIDATION_TIMEOUT_MS = 250
/** If a background revalidation finds that the object has changed, it prefetches at most this many blocks. */
const MAX_BACKGROUND_BLOCKS = 16
const WHOLE_OBJECT = { offset: 0 }

/** Bounds the background revalidations of all caches in the process. */
const backgroundRevalidations = new Budget('checks in the background', 128)

type Served = AnyContent | undefined

/** Answers `open` calls for one wrapped store, from the cache where it can and otherwise by asking that store. */
export class CacheView {
  readonly #store: Store
  readonly #catalog: Catalog
  readonly #upstream: Upstream
  /**
   * The running requests to the inner store. Each key is `<number> <entry id>`. The number is 0 if concurrent callers
   * may share the request, and is unique otherwise, so that no other caller can join the request.
   */
  readonly #lookups = new SingleFlight<Lookup>({ release: releaseLookup, isValidForLateCallers })
  #unsharedLookupCount = 0
  /** The running background revalidations, by entry id. */
  readonly #revalidations = new Map<string, AbortController>()

  constructor(store: Store, catalog: Catalog) {
    this.#store = store
    this.#catalog = catalog
    this.#upstream = new Upstream(store, catalog)
  }

  async open(key: string, context: OpenContext): Promise<Served> {
    // Bypass the cache if the URL spelled a slash as `%2F`. The store may refuse `a%2Fb`, whereas the cache would serve
    // its entry for `a/b`. Bypassing costs little, because the plugin only redirects such a URL and reads no bytes.
    if (context.encodedSlash) return this.#store.open(key, context)
    const variant = this.#store.variantOf && context.variant
    // Cache a hidden key separately for each `dotfiles` setting, because a store may refuse the key under one setting
    // and serve it under another.
    const dotfilesSetting = context.dotfiles && isHidden(key) ? context.dotfiles : ''
    const { versionId } = context
    const entryVariant = variant || versionId ? JSON.stringify([dotfilesSetting, variant, versionId]) : dotfilesSetting
    const id = entryIdOf(key, entryVariant)
    const query = { key, id, variant, hint: context.hint ?? WHOLE_OBJECT, context }
    const result = this.#catalog.inMemory(id)
    if (!result?.freshness.isFresh) return this.#openStaleOrMissing(query)
    const cacheStatus = { ttlSeconds: result.freshness.ttlSeconds }
    await nextTurn()
    return this.#serveCached(query, result, cacheStatus)
  }

  /**
   * Removes the selected entries. Running requests to the inner store for those keys are restarted, because their
   * responses may predate the purge.
   */
  purge(selection: KeySelection, fromDisk: boolean): Promise<number> {
    const purged = this.#catalog.purge(selection, fromDisk)
    for (const lookupKey of [...this.#lookups.keys()]) {
      const id = lookupKey.slice(lookupKey.indexOf(' ') + 1)
      if (selectsKey(selection, keyOfEntryId(id))) this.#lookups.restart(lookupKey)
    }
    return purged
  }

  close(): Promise<void> {
    for (const controller of this.#revalidations.values()) controller.abort(ABORT_REASON)
    return this.#catalog.close()
  }

  /** Serves a request for which memory has nothing fresh. The disk is consulted before the inner store. */
  async #openStaleOrMissing(query: Query): Promise<Served> {
    const { id, context } = query
    const result = await this.#catalog.recall(id, context.log)
    if (!result) return context.cachedOnly ? undefined : this.#forward(query, result)
    const { freshness } = result
    if (freshness.isFresh) return this.#serveCached(query, result, { ttlSeconds: freshness.ttlSeconds })
    if (await mayServeStale(query, result, freshness.whileRevalidatingUntil)) {
      this.#revalidateInBackground(query)
      return this.#serveCached(query, result, { ttlSeconds: freshness.ttlSeconds, detail: 'stale-while-revalidate' })
    }
    if (!(await mayServeStale(query, result, freshness.ifErrorUntil))) {
      return context.cachedOnly ? undefined : this.#forward(query, result)
    }
    return context.cachedOnly
      ? this.#serveCached(query, result, staleIfErrorStatus(freshness))
      : this.#forwardOrServeStale(query, result)
  }

  /** Revalidates `stale`, and serves it anyway if the inner store fails or is too slow (stale-if-error). */
  async #forwardOrServeStale(query: Query, stale: CachedResult): Promise<Served> {
    const { id, key, context } = query
    const controller = new AbortController()
    const stopListening = onAbort(context, (reason) => controller.abort(reason))
    const onTimeout = (): void => {
      if (stale instanceof Entry) stale.isFailing = true
      // Keep the call to the inner store running after this request stops waiting for it. A call is aborted when its
      // last waiter leaves, so let a background revalidation join the call first.
      this.#revalidateInBackground(query)
      controller.abort(ABORT_REASON)
    }
    const isInOutage = stale instanceof Entry && stale.isFailing
    const timer = setTimeout(onTimeout, isInOutage ? OUTAGE_REVALIDATION_TIMEOUT_MS : REVALIDATION_TIMEOUT_MS)
    try {
      return await this.#forward(query, stale, controller.signal)
    } catch (err) {
      context.signal?.throwIfAborted()
      const { kind, originStatus } = classifyError(err)
      if (kind === 'refused') throw err
      const hasTimedOut = controller.signal.aborted
      // Look the entry up again. It may have been purged meanwhile, or another process may have learned that the object
      // is gone.
      const result = await this.#catalog.recall(id, context.log)
      if (!result || !(await mayServeStale(query, result, result.freshness.ifErrorUntil))) {
        if (hasTimedOut) return this.#forward(query, result)
        throw err
      }
      if (!hasTimedOut) context.log?.warn({ err, key }, 'served stale because the origin failed')
      return this.#serveCached(query, result, staleIfErrorStatus(result.freshness, originStatus))
    } finally {
      clearTimeout(timer)
      stopListening()
    }
  }

  /**
   * Forwards the request to the inner store, sharing the lookup with concurrent requests. If the response must not be
   * stored, it must not be shared either. Each of the other waiting requests then asks the inner store separately.
   */
  async #forward(query: Query, stale: CachedResult | undefined, abortable: Abortable = query.context): Promise<Served> {
    const forwarded = stale ? 'stale' : 'uri-miss'
    const take = (lookup: Lookup, share: Share): Served | typeof RETRY_UNSHARED => {
      if (lookup.kind === 'unshared')
        return share === 'own' && !lookup.isFromOthers ? takeUnshared(lookup) : RETRY_UNSHARED
      const { result, fill, inner, status, isFromOthers = false } = lookup
      const isStored = result instanceof Entry || this.#catalog.policy.missingTtl > 0
      const isCollapsed = share !== 'own' || isFromOthers
      const cacheStatus = { forwarded, forwardStatus: status, isStored, isCollapsed, inner }
      return this.#serve(query, result, {
        cacheStatus,
        isAged: result === stale || isFromOthers,
        fill,
        isJustFetched: lookup.isJustFetched,
      })
    }
    try {
      for (let hasWaited = false; ; hasWaited = true) {
        const isUnshared = hasWaited || this.#catalog.isUnshared(query.id)
        const served = await this.#joinLookup({ ...query, hasWaited }, isUnshared, abortable, take)
        if (served !== RETRY_UNSHARED) return served
      }
    } catch (error) {
      query.context.noteCacheStatus?.(
        formatCacheStatus({ forwarded, forwardStatus: classifyError(error).originStatus }),
      )
      throw markFromCache(error)
    }
  }

  /**
   * Asks the inner store about `query`, and passes the response to `take`. Concurrent requests for the same entry share
   * one call unless `isUnshared` is set.
   */
  #joinLookup<Taken>(
    query: Query,
    isUnshared: boolean,
    abortable: Abortable,
    take: (lookup: Lookup, share: Share) => Taken,
  ): Promise<Taken> {
    if (isUnshared) this.#unsharedLookupCount++
    const lookupKey = `${isUnshared ? this.#unsharedLookupCount : 0} ${query.id}`
    return this.#lookups.join(lookupKey, (signal) => this.#upstream.lookUp(query, signal), abortable, take)
  }

  /**
   * Revalidates an entry in the background, unless that is already happening. If too many revalidations are running,
   * the work is left to a later request.
   */
  #revalidateInBackground(query: Query): void {
    const { id, key, context } = query
    if (this.#revalidations.has(id)) return
    const lease = backgroundRevalidations.tryTake(1)
    if (!lease) return
    const controller = new AbortController()
    this.#revalidations.set(id, controller)
    const prefetch = (lookup: Lookup): unknown =>
      lookup.kind === 'shared' && lookup.fill?.readAhead(MAX_BACKGROUND_BLOCKS)
    this.#joinLookup(query, false, controller.signal, prefetch)
      .catch((err) => {
        if (!controller.signal.aborted) context.log?.warn({ err, key }, 'a stale object could not be checked')
      })
      .finally(() => {
        this.#revalidations.delete(id)
        lease.release()
      })
  }

  /** Serves a result without revalidating it. Reports a partial hit if some of the requested blocks are missing. */
  #serveCached(query: Query, result: CachedResult, cacheStatus: CacheStatus): Awaitable<Served> {
    const plan: ServingPlan = { cacheStatus, isAged: true }
    const wanted = result instanceof Entry && !result.whole && hintedBlocks(query.hint, result.description.size)
    if (!wanted) return this.#serve(query, result, plan)
    const isShort = wanted.last - wanted.first <= 1
    const isInMemory = isShort && result.blocks.has(wanted.first) && result.blocks.has(wanted.last)
    if (isInMemory) return this.#serve(query, result, plan)
    // If memory is full, read from disk straight into the response's buffers. The operating system caches the files
    // too, so copying their blocks into memory would gain little.
    if (result.onDisk && this.#catalog.memory.full) plan.directBlocks = wanted
    // For a range of one or two blocks, do not check in advance which blocks are on disk. The range takes a single
    // read, and that read will show whether they are there.
    if (isShort && plan.directBlocks) return this.#serve(query, result, plan)
    return result.presence(wanted).then((presence) => {
      if (firstMissingRun(presence, wanted))
        return this.#serve(query, result, { cacheStatus: { forwarded: 'partial' }, isAged: true })
      if (result.blocks.size > wanted.last - wanted.first) plan.directBlocks = undefined
      return this.#serve(query, result, plan)
    })
  }

  /** Returns the content of an entry, a marker for a folder, or `undefined` for a key that was not found. */
  #serve(query: Query, result: CachedResult, plan: ServingPlan): Served {
    if (result instanceof Entry) return cachedContent(this.#upstream, query, result, plan)
    query.context.noteCacheStatus?.(formatCacheStatus(plan.cacheStatus))
    return result.folder && folderMarker(result.folder, query.context)
  }
}

/** Tells a request that the response it waited for cannot be shared, so it must ask the inner store itself. */
const RETRY_UNSHARED = Symbol('ask alone')

/**
 * Returns the Cache-Status of a stale-if-error response. `forwardStatus` is the origin's status code, if it sent one.
 */
function staleIfErrorStatus({ ttlSeconds }: Freshness, forwardStatus?: number): CacheStatus {
  return { forwarded: 'stale', forwardStatus, ttlSeconds, detail: 'stale-if-error' }
}

/**
 * Returns whether the inner store's response may also serve late callers, which joined after the store was asked. The
 * object may have changed before they arrived, so they may use the response only until its stale-while-revalidate
 * period ends. For a response that cannot be shared, the result is always true. That wakes all the waiting callers, and
 * each then asks the store itself.
 */
function isValidForLateCallers(lookup: Lookup): boolean {
  if (lookup.kind === 'unshared') return true
  const { freshness } = lookup.result
  return freshness.isBefore(freshness.whileRevalidatingUntil)
}

/**
 * Returns whether the stale `result` may be served. The deadline `until` must not have passed. All the requested blocks
 * must also be cached, because otherwise the request needs the inner store anyway.
 */
async function mayServeStale({ hint }: Query, result: CachedResult, until: number): Promise<boolean> {
  if (!result.freshness.isBefore(until)) return false
  const wanted = result instanceof Entry && hintedBlocks(hint, result.description.size)
  return !wanted || !firstMissingRun(await result.presence(wanted), wanted)
}

/**
 * Returns the content of a response that cannot be shared, with this cache's Cache-Status added. If the origin refused
 * the request, throws that refusal instead. The caller must close the content. The status is added to a copy of the
 * content object, because the inner store may return the same object to another request.
 */
function takeUnshared(lookup: Lookup & { kind: 'unshared' }): AnyContent {
  const { content, refusal, status } = lookup
  if (!content) throw refusal
  lookup.content = undefined
  const origin = originOf(content)
  const cacheStatus = formatCacheStatus({ forwarded: 'uri-miss', forwardStatus: status, inner: origin.cacheStatus })
  const description = withOrigin<Description>(metadataOf(content), { ...origin, cacheStatus })
  const close = (): Awaitable<void> => content.close?.()
  if (!isSeekable(content))
    return { ...description, streamSize: content.streamSize, stream: content.stream.bind(content), close }
  // `bind` drops the properties that are set on the `read` function, so copy them to the bound function.
  const read = Object.assign(content.read.bind(content), content.read)
  return { ...description, size: content.size, read, close }
}

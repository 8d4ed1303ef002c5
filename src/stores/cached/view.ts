// One origin as its clients see it through the cache. A request gets the first of these that there is:
//
//   a fresh entry -> a stale one while it is checked -> the store's answer -> a stale one because the store failed

import { isSeekable, metadataOf, originOf, withOrigin } from '../../core/content/description.ts'
import { classifyError, markFromCache } from '../../core/content/failures.ts'
import { folderMarker, isHidden } from '../../core/content/keys.ts'
import type { AnyContent, Awaitable, Description, OpenContext, Store } from '../../core/content/types.ts'
import { type CacheStatus, formatCacheStatus } from '../../core/http/cache-status.ts'
import { Budget } from '../../util/budget.ts'
import { type Share, SingleFlight } from '../../util/single-flight.ts'
import { ABORT_REASON, type Abortable, nextTurn, onAbort } from '../../util/waiting.ts'
import { type KeySelection, selects } from './disk/layout.ts'
import { type Catalog, idOf, type Known, keyOf } from './engine.ts'
import type { Freshness } from './freshness.ts'
import { Entry } from './memory.ts'
import { cachedContent, type Serving } from './reader.ts'
import { firstRun, hintedBlocks } from './scheduler.ts'
import { type Lookup, type Query, releaseLookup, Upstream } from './upstream.ts'

/** How many milliseconds a request that could be served stale waits for the store, and for a key that has just failed. */
const PATIENCE = { usual: 3000, inOutage: 250 }
/** How much of a new version is fetched while no client waits for it. */
const BLOCKS_IN_BACKGROUND = 16
const WHOLE = { offset: 0 }

/** The checks that run while no client waits for them, in all caches of the process. */
const backgroundChecks = new Budget('checks in the background', 128)

type Served = AnyContent | undefined

export class CacheView {
  readonly #store: Store
  readonly #catalog: Catalog
  readonly #upstream: Upstream
  /** The questions to the store, by a number and the id. The number is 0 for those that are shared. */
  readonly #questions = new SingleFlight<Lookup>({ release: releaseLookup, holdsForLate })
  #unsharedQuestions = 0
  readonly #refreshing = new Map<string, AbortController>()

  constructor(store: Store, catalog: Catalog) {
    this.#store = store
    this.#catalog = catalog
    this.#upstream = new Upstream(store, catalog)
  }

  async open(key: string, context: OpenContext): Promise<Served> {
    // A store may refuse such a URL, and the plugin only redirects it.
    if (context.encodedSlash) return this.#store.open(key, context)
    const variant = this.#store.variantOf && context.variant
    // A store may refuse a hidden key under one setting and serve it under another.
    const setting = context.dotfiles && isHidden(key) ? context.dotfiles : ''
    const { versionId } = context
    const id = idOf(key, variant || versionId ? JSON.stringify([setting, variant, versionId]) : setting)
    const query = { key, id, variant, hint: context.hint ?? WHOLE, context }
    const known = this.#catalog.inMemory(id)
    if (!known?.freshness.fresh) return this.#openUnsure(query)
    const cacheStatus = { ttlSeconds: known.freshness.ttlSeconds }
    await nextTurn()
    return this.#serveCached(query, known, cacheStatus)
  }

  purge(selection: KeySelection, fromDisk: boolean): Promise<number> {
    const purged = this.#catalog.purge(selection, fromDisk)
    for (const question of [...this.#questions.keys()]) {
      if (selects(selection, keyOf(question.slice(question.indexOf(' ') + 1)))) this.#questions.restart(question)
    }
    return purged
  }

  close(): Promise<void> {
    for (const controller of this.#refreshing.values()) controller.abort(ABORT_REASON)
    return this.#catalog.close()
  }

  async #openUnsure(query: Query): Promise<Served> {
    const { id, context } = query
    const known = await this.#catalog.recall(id, context.log)
    if (!known) return context.cachedOnly ? undefined : this.#ask(query, known)
    const { freshness } = known
    if (freshness.fresh) return this.#serveCached(query, known, { ttlSeconds: freshness.ttlSeconds })
    if (await mayServeStale(query, known, freshness.whileRevalidatingUntil)) {
      this.#refresh(query)
      return this.#serveCached(query, known, { ttlSeconds: freshness.ttlSeconds, detail: 'stale-while-revalidate' })
    }
    if (!(await mayServeStale(query, known, freshness.ifErrorUntil))) {
      return context.cachedOnly ? undefined : this.#ask(query, known)
    }
    return context.cachedOnly
      ? this.#serveCached(query, known, staleIfError(freshness))
      : this.#askOrServeStale(query, known)
  }

  async #askOrServeStale(query: Query, stale: Known): Promise<Served> {
    const { id, key, context } = query
    const waiting = new AbortController()
    const stopListening = onAbort(context, (reason) => waiting.abort(reason))
    const giveUp = (): void => {
      if (stale instanceof Entry) stale.failing = true
      // The question goes on for this caller, and so is not given up with the request.
      this.#refresh(query)
      waiting.abort(ABORT_REASON)
    }
    const timer = setTimeout(giveUp, stale instanceof Entry && stale.failing ? PATIENCE.inOutage : PATIENCE.usual)
    try {
      return await this.#ask(query, stale, waiting.signal)
    } catch (err) {
      context.signal?.throwIfAborted()
      const { kind, originStatus } = classifyError(err)
      if (kind === 'refused') throw err
      const outOfPatience = waiting.signal.aborted
      // Anew, for it may have been purged meanwhile, or another process may have heard that it is gone.
      const known = await this.#catalog.recall(id, context.log)
      if (!known || !(await mayServeStale(query, known, known.freshness.ifErrorUntil))) {
        if (outOfPatience) return this.#ask(query, known)
        throw err
      }
      if (!outOfPatience) context.log?.warn({ err, key }, 'served stale because the origin failed')
      return this.#serveCached(query, known, staleIfError(known.freshness, originStatus))
    } finally {
      clearTimeout(timer)
      stopListening()
    }
  }

  /** An answer that may not be kept may not be shared either. Those who had waited for it ask again, each alone. */
  async #ask(query: Query, stale: Known | undefined, abortable: Abortable = query.context): Promise<Served> {
    const forwarded = stale ? 'stale' : 'uri-miss'
    const take = (lookup: Lookup, share: Share): Served | typeof ASK_ALONE => {
      if (lookup.kind === 'unshared') return share === 'own' ? takeUnshared(lookup) : ASK_ALONE
      const { known, fill, inner, status } = lookup
      const isStored = known instanceof Entry || this.#catalog.policy.missingTtl > 0
      const cacheStatus = { forwarded, forwardStatus: status, isStored, isCollapsed: share !== 'own', inner }
      return this.#serve(query, known, { cacheStatus, aged: known === stale, fill, fetched: lookup.fetched })
    }
    try {
      for (let hasWaited = false; ; hasWaited = true) {
        const alone = hasWaited || this.#catalog.isUnshared(query.id)
        const served = await this.#join({ ...query, hasWaited }, alone, abortable, take)
        if (served !== ASK_ALONE) return served
      }
    } catch (error) {
      query.context.noteCacheStatus?.(
        formatCacheStatus({ forwarded, forwardStatus: classifyError(error).originStatus }),
      )
      throw markFromCache(error)
    }
  }

  #join<Taken>(
    query: Query,
    alone: boolean,
    abortable: Abortable,
    take: (lookup: Lookup, share: Share) => Taken,
  ): Promise<Taken> {
    const question = `${alone ? ++this.#unsharedQuestions : 0} ${query.id}`
    return this.#questions.join(question, (wanted) => this.#upstream.lookUp(query, wanted), abortable, take)
  }

  /** Revalidates in the background, unless that is already being done. If too many are, it is left to a later request. */
  #refresh(query: Query): void {
    const { id, key, context } = query
    const lease = !this.#refreshing.has(id) && backgroundChecks.tryTake(1)
    if (!lease) return
    const controller = new AbortController()
    this.#refreshing.set(id, controller)
    const prefetch = (lookup: Lookup): unknown => lookup.kind === 'known' && lookup.fill?.runAhead(BLOCKS_IN_BACKGROUND)
    this.#join(query, false, controller.signal, prefetch)
      .catch(
        (err) => controller.signal.aborted || context.log?.warn({ err, key }, 'a stale object could not be checked'),
      )
      .finally(() => {
        this.#refreshing.delete(id)
        lease.release()
      })
  }

  #serveCached(query: Query, known: Known, cacheStatus: CacheStatus): Awaitable<Served> {
    const serving: Serving = { cacheStatus, aged: true }
    const wanted = known instanceof Entry && !known.whole && hintedBlocks(query.hint, known.description.size)
    if (!wanted) return this.#serve(query, known, serving)
    const isShort = wanted.last - wanted.first <= 1
    const isInMemory = isShort && known.blocks.has(wanted.first) && known.blocks.has(wanted.last)
    if (isInMemory) return this.#serve(query, known, serving)
    // The system caches files too, so blocks from disk go through the memory only while that has room.
    if (known.onDisk && this.#catalog.memory.full) serving.lent = wanted
    // The one read of a short range will show whether it is there.
    if (isShort && serving.lent) return this.#serve(query, known, serving)
    return known.presence(wanted).then((presence) => {
      if (firstRun(presence, wanted))
        return this.#serve(query, known, { cacheStatus: { forwarded: 'partial' }, aged: true })
      if (known.blocks.size > wanted.last - wanted.first) serving.lent = undefined
      return this.#serve(query, known, serving)
    })
  }

  #serve(query: Query, known: Known, serving: Serving): Served {
    if (known instanceof Entry) return cachedContent(this.#upstream, query, known, serving)
    query.context.noteCacheStatus?.(formatCacheStatus(serving.cacheStatus))
    return known.folder && folderMarker(known.folder, query.context)
  }
}

const ASK_ALONE = Symbol('ask alone')

/** `forwardStatus` is the status with which the origin failed, if it answered at all. */
function staleIfError({ ttlSeconds }: Freshness, forwardStatus?: number): CacheStatus {
  return { forwarded: 'stale', forwardStatus, ttlSeconds, detail: 'stale-if-error' }
}

/** An answer that was on its way may predate a change, so only a lifetime lets a later request have it. */
function holdsForLate(lookup: Lookup): boolean {
  if (lookup.kind === 'unshared') return true
  const { freshness } = lookup.known
  return freshness.isBefore(freshness.whileRevalidatingUntil)
}

/** A request for blocks that are missing needs the store in any case. */
async function mayServeStale({ hint }: Query, known: Known, until: number): Promise<boolean> {
  if (!known.freshness.isBefore(until)) return false
  const wanted = known instanceof Entry && hintedBlocks(hint, known.description.size)
  return !wanted || !firstRun(await known.presence(wanted), wanted)
}

/** The store's content under another Cache-Status. The store may hand out one object twice, so this is a copy. */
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
  return { ...description, size: content.size, read: Object.assign(content.read.bind(content), content.read), close }
}

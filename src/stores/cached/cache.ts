// The way of a request: fresh -> stale while it is checked -> the inner store's answer -> stale because that failed.

import { originOf } from '../../content/description.ts'
import { foundFolder } from '../../content/keys.ts'
import type { AnyContent, Awaitable, Store } from '../../content/types.ts'
import { nextTurn, onAbort } from '../../content/waiting.ts'
import { firstGap, hintedBlocks } from './blocks.ts'
import { forwarded, hit, PARTIAL, staleIfError, staleWhileRevalidate } from './cache-status.ts'
import type { Catalog } from './catalog.ts'
import { cachedContent, passedOn, type Serving } from './content.ts'
import { findGap, isEntry, type Known } from './entry.ts'
import type { Reopen } from './fill.ts'
import { isRefusal } from './freshness.ts'
import { Lookups } from './lookups.ts'
import type { Query } from './query.ts'
import { type Lookup, Upstream } from './upstream.ts'

/** How many milliseconds a request that could be served stale waits for the store, and for one that has just failed. */
const PATIENCE = { usual: 3000, inOutage: 250 }

type Served = AnyContent | undefined

export class Cache {
  readonly #store: Store
  readonly #catalog: Catalog
  readonly #upstream: Upstream
  readonly #lookups: Lookups

  constructor(store: Store, catalog: Catalog) {
    this.#store = store
    this.#catalog = catalog
    this.#upstream = new Upstream(store, catalog)
    this.#lookups = new Lookups(this.#upstream)
  }

  open(query: Query): Promise<Served> {
    const known = this.#catalog.inMemory(query.id)
    if (!known || Date.now() >= known.freshness.freshUntil) return this.#openUnsure(query)
    return nextTurn().then(() => this.#serveCached(query, known, hit(known.freshness)))
  }

  purge(id: string): Promise<void> {
    const purged = this.#catalog.purge(id)
    this.#lookups.restart(id)
    return purged
  }

  close(): Promise<void> {
    this.#lookups.close()
    return this.#catalog.close()
  }

  async #openUnsure(query: Query): Promise<Served> {
    const known = await this.#catalog.recall(query)
    if (!known) return this.#ask(query, known)
    const { freshness } = known
    if (Date.now() < freshness.freshUntil) return this.#serveCached(query, known, hit(freshness))
    if (await mayServeStale(query, known, freshness.whileRevalidatingUntil)) {
      this.#lookups.refresh(query)
      return this.#serveCached(query, known, staleWhileRevalidate(freshness))
    }
    const hasFallback = await mayServeStale(query, known, freshness.ifErrorUntil)
    return hasFallback ? this.#askOrServeStale(query, known) : this.#ask(query, known)
  }

  async #askOrServeStale(query: Query, stale: Known): Promise<Served> {
    const waiting = new AbortController()
    const stopWatching = onAbort(query.context.signal, () => waiting.abort())
    let outOfPatience = false
    const giveUp = (): void => {
      outOfPatience = true
      this.#upstream.failing = true
      this.#lookups.refresh(query)
      waiting.abort()
    }
    const timer = setTimeout(giveUp, this.#upstream.failing ? PATIENCE.inOutage : PATIENCE.usual)
    try {
      return await this.#ask(query, stale, waiting.signal)
    } catch (err) {
      query.context.signal?.throwIfAborted()
      if (isRefusal(err)) throw err
      // Anew, for it may have been purged meanwhile, or another process may have heard that it is gone.
      const known = await this.#catalog.recall(query)
      if (!known || !(await mayServeStale(query, known, known.freshness.ifErrorUntil))) {
        if (outOfPatience) return this.#ask(query, known)
        throw err
      }
      if (!outOfPatience) query.context.log?.warn({ err, key: query.key }, 'served stale because the origin failed')
      return this.#serveCached(query, known, staleIfError(known.freshness))
    } finally {
      clearTimeout(timer)
      stopWatching()
    }
  }

  async #ask(query: Query, stale: Known | undefined, waiting = query.context.signal): Promise<Served> {
    return await this.#lookups.join(query, waiting, (lookup, share) => {
      const late = share === 'late'
      if (lookup.kind === 'uncacheable') return this.#passOn(query, lookup, late)
      const { known, fill, cacheStatus: inner } = lookup
      const cacheStatus = forwarded({ stale: stale !== undefined, stored: true, collapsed: late, inner })
      return this.#serve(query, known, { cacheStatus, aged: known === stale, fill })
    })
  }

  /** What may not be kept may not be shared either: one waiter takes it, and the others ask for themselves. */
  async #passOn(query: Query, lookup: Lookup & { kind: 'uncacheable' }, late: boolean): Promise<Served> {
    const taken = late ? undefined : lookup.content
    if (taken) lookup.content = undefined
    const content = taken ?? (await this.#store.open(query.key, query.context))
    const inner = content && originOf(content).cacheStatus
    return content && passedOn(content, forwarded({ stale: false, stored: false, collapsed: false, inner }))
  }

  #serveCached(query: Query, known: Known, cacheStatus: string): Awaitable<Served> {
    const wanted = isEntry(known) && !known.whole && hintedBlocks(query.hint, known.metadata.size)
    if (!wanted || !firstGap(known.blocks, wanted)) return this.#serve(query, known, { cacheStatus, aged: true })
    const fromDisk = known.onDisk && this.#catalog.memory.full ? wanted : undefined
    const serving = { cacheStatus, aged: true, fromDisk }
    // The one read of a short range will show whether it is there.
    if (fromDisk && wanted.last - wanted.first <= 1) return this.#serve(query, known, serving)
    return findGap(known, wanted).then((gap) =>
      this.#serve(query, known, gap ? { cacheStatus: PARTIAL, aged: true } : serving),
    )
  }

  #serve(query: Query, known: Known, serving: Serving): Served {
    if (!isEntry(known)) return known.folder && foundFolder(known.folder, query.context)
    const reopen: Reopen = (span, signal) => this.#upstream.reopen(query, known, span, signal)
    return cachedContent(this.#catalog.memory, known, reopen, serving)
  }
}

/** A request for blocks that are missing needs the store in any case. */
async function mayServeStale({ hint }: Query, known: Known, until: number): Promise<boolean> {
  if (Date.now() >= until) return false
  const wanted = isEntry(known) && hintedBlocks(hint, known.metadata.size)
  return !wanted || !(await findGap(known, wanted))
}

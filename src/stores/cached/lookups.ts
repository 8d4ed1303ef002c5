import { type Share, SharedCalls } from '../../content/shared-calls.ts'
import type { Query } from './query.ts'
import { type Lookup, releaseLookup, type Upstream } from './upstream.ts'

/** How much of a new version is fetched while no client waits for it. */
const BLOCKS_IN_BACKGROUND = 16

/** The questions to the inner store that are under way, for clients and in the background. */
export class Lookups {
  readonly #upstream: Upstream
  readonly #calls = new SharedCalls<Lookup>({ release: releaseLookup, holdsForLate: outlasts })
  readonly #refreshing = new Map<string, AbortController>()

  constructor(upstream: Upstream) {
    this.#upstream = upstream
  }

  join<Taken>(
    query: Query,
    waiting: AbortSignal | undefined,
    take: (lookup: Lookup, share: Share) => Taken,
  ): Promise<Taken> {
    return this.#calls.join(query.id, (signal) => this.#upstream.lookUp(query, signal), waiting, take)
  }

  /** Revalidates in the background, unless that is already being done. */
  refresh(query: Query): void {
    const { id, key, context } = query
    if (this.#refreshing.has(id)) return
    const controller = new AbortController()
    this.#refreshing.set(id, controller)
    this.join(query, controller.signal, prefetch)
      .catch(
        (err) => controller.signal.aborted || context.log?.warn({ err, key }, 'a stale object could not be checked'),
      )
      .finally(() => this.#refreshing.delete(id))
  }

  restart(id: string): void {
    this.#calls.restart(id)
  }

  close(): void {
    for (const controller of this.#refreshing.values()) controller.abort()
  }
}

/** An answer that was on its way may predate a change, so only a lifetime lets a later request have it. */
function outlasts(lookup: Lookup): boolean {
  return lookup.kind === 'uncacheable' || Date.now() < lookup.known.freshness.whileRevalidatingUntil
}

async function prefetch(lookup: Lookup): Promise<void> {
  const fill = lookup.kind === 'known' ? lookup.fill?.join() : undefined
  try {
    for (let count = 0; count < BLOCKS_IN_BACKGROUND && fill?.reaches(fill.next); count++) await fill.pull()
  } finally {
    fill?.leave()
  }
}

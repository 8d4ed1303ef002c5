// Asks the inner store, and enters its answers in the catalog.

import {
  hasStrongValidator,
  isSameVersion,
  isSeekable,
  MAX_VERSION_ATTEMPTS,
  metadataOf,
  originOf,
  withOrigin,
} from '../../core/content/description.ts'
import { classifyError } from '../../core/content/failures.ts'
import type { AnyContent, Content, OpenContext, Read, ReadHint, Span, Store } from '../../core/content/types.ts'
import { OriginChanged } from '../../core/errors.ts'
import type { StatusListener } from '../http/transfer.ts'
import { type Catalog, isVersionOf, type Known } from './engine.ts'
import { closeQuietly, Fill } from './fill.ts'
import { Freshness, type StoredDescription } from './freshness.ts'
import type { Entry, Memory } from './memory.ts'
import { firstRun, hintedBlocks, spanOf, toWholeBlocks } from './scheduler.ts'
import { readWhole } from './whole.ts'

const LARGEST_WHOLE = 1024 * 1024
const EVENT_STREAM = /^text\/event-stream *(;|$)/i

/** One call to `open`. */
export interface Query {
  readonly key: string
  /** What its answer is kept under. */
  readonly id: string
  readonly variant: string | undefined
  readonly hint: ReadHint
  readonly context: OpenContext
  /** The request has already waited for another's answer, which could not be shared. */
  readonly hasWaited?: boolean
}

/** What one question to the inner store yields. */
export type Lookup = Outcome & {
  /** The status of the origin's answer, for a store that tells it. */
  status?: number
}

type Outcome =
  /** `inner` is the Cache-Status of the store's own answer, and `fetched` says that bytes came with it. */
  | { kind: 'known'; known: Known; fill?: Fill; fetched?: boolean; inner?: string }
  /** For the request that asked, and no other. */
  | { kind: 'unshared'; content: AnyContent | undefined; refusal?: unknown }

export function releaseLookup(lookup: Lookup): void {
  if (lookup.kind === 'known') lookup.fill?.leave()
  else closeQuietly(lookup.content)
}

export class Upstream {
  readonly memory: Memory
  readonly #store: Store
  readonly #catalog: Catalog
  /** That of the content which the store last gave. */
  #parallel: Read['parallel']

  constructor(store: Store, catalog: Catalog) {
    this.memory = catalog.memory
    this.#store = store
    this.#catalog = catalog
  }

  /** How many fills one response may wait for at once. */
  readonly parallel = (): number => this.#parallel?.() ?? 1

  /** Once `signal` is aborted the answer is entered nowhere, since a later one or a purge may have overtaken it. */
  async lookUp(query: Query, signal: AbortSignal): Promise<Lookup> {
    let status: number | undefined
    const outcome = await this.#lookUp(query, signal, (answered) => {
      status = answered
    })
    return Object.assign(outcome, { status })
  }

  async #lookUp(query: Query, signal: AbortSignal, noteOriginStatus: (status: number) => void): Promise<Outcome> {
    const { id } = query
    const catalog = this.#catalog
    const stale = catalog.entry(id)
    // A request for blocks that are missing anyway also shows whether the others still stand.
    const missing = stale && (await missingSpan(stale, query))
    const hint = missing ?? toWholeBlocks(query.hint)
    const cached = stale && !missing ? withOrigin({ ...stale.description }, stale.description.origin) : undefined
    const askedAt = Date.now()
    let content: AnyContent | undefined
    try {
      content = await this.#open(query, stale, { signal, hint, cached, folderMarkers: true, noteOriginStatus })
    } catch (refusal) {
      if (signal.aborted || classifyError(refusal).kind !== 'refused') throw refusal
      return { kind: 'unshared', content: undefined, refusal }
    }

    const { folder, cacheStatus: inner, ...origin } = originOf(content ?? {})
    if (!content || folder) {
      closeQuietly(content)
      const absence = { folder, freshness: Freshness.ofAbsence(catalog.policy) }
      catalog.retract(id, stale, catalog.policy.missingTtl > 0 ? absence : undefined)
      return { kind: 'known', known: absence }
    }
    const description: StoredDescription = Object.assign(metadataOf(content), {
      size: content.size ?? 0,
      origin: { ...origin, validatedAt: origin.validatedAt ?? askedAt },
    })
    const freshness = Freshness.of(description, askedAt, catalog.policy)
    if (freshness && stale?.whole && isConfirmed(stale, content)) {
      closeQuietly(content)
      return { kind: 'known', known: catalog.admit(id, description, freshness, stale.whole), inner }
    }
    if (freshness && isSeekable(content) && hasStrongValidator(content)) {
      const entry = catalog.admit(id, description, freshness)
      const run =
        entry === stale && !missing ? undefined : hintedBlocks(hint.offset < 0 ? query.hint : hint, content.size)
      const fill = run && new Fill(this.memory, entry, run, content).join()
      if (!fill) closeQuietly(content)
      return { kind: 'known', known: entry, fill, fetched: fill !== undefined, inner }
    }

    // Bytes from several reads could not be joined, so the object is kept only if all of it can be read now.
    const isWorthKeeping = freshness && (freshness.reusable || content.etag) && this.memory.takesWholeObjects
    const isUrgent = !isSeekable(content) && (query.hasWaited || EVENT_STREAM.test(content.type ?? ''))
    const limit = Math.min(LARGEST_WHOLE, this.memory.fairShare)
    const whole = isWorthKeeping && !isUrgent ? await readWhole(content, limit, signal) : content
    if (!freshness || !Buffer.isBuffer(whole)) {
      catalog.retract(id, stale, 'unshared')
      return { kind: 'unshared', content: whole as AnyContent }
    }
    description.size = whole.length
    description.origin.seeking = undefined
    return { kind: 'known', known: catalog.admit(id, description, freshness, whole), fetched: true, inner }
  }

  /** Opens the version that `entry` holds, ready to read `span`, and notes the origin's status in the entry. */
  async reopen(query: Query, entry: Entry, span: Span, signal: AbortSignal): Promise<Content> {
    entry.fetchStatus = undefined
    const noteOriginStatus = (status: number): void => {
      entry.fetchStatus = status
    }
    for (let tries = 0; tries < MAX_VERSION_ATTEMPTS; tries++) {
      const content = await this.#open(query, entry, { signal, hint: span, noteOriginStatus })
      if (content && isSeekable(content) && isVersionOf(entry, content)) return content
      closeQuietly(content)
      if (content?.size !== entry.description.size) break
    }
    // A download of the old version must not take the new one with it.
    if ((this.#catalog.entry(query.id) ?? entry) === entry) this.#catalog.retract(query.id, entry)
    throw new OriginChanged({ cause: new Error(`${JSON.stringify(query.key)} is no longer the cached version`) })
  }

  /** The signal in `asked` is the cache's own, since other requests may share the answer. */
  async #open(
    query: Query,
    held: Entry | undefined,
    asked: OpenContext & StatusListener,
  ): Promise<AnyContent | undefined> {
    const { id, key, variant, context } = query
    let content: AnyContent | undefined
    try {
      const { dotfiles, versionId, log } = context
      content = await this.#store.open(key, { ...asked, variant, dotfiles, versionId, log })
    } catch (error) {
      asked.signal?.throwIfAborted()
      if (classifyError(error).kind === 'refused') this.#catalog.retract(id, held, 'unshared')
      else if (held) held.failing = true
      throw error
    }
    if (asked.signal?.aborted) closeQuietly(content)
    asked.signal?.throwIfAborted()
    if (content && isSeekable(content)) this.#parallel = content.read.parallel
    return content
  }
}

/** The first run of wanted blocks that are neither cached nor on their way. */
async function missingSpan(entry: Entry, { hint }: Query): Promise<Span | undefined> {
  const wanted = hintedBlocks(hint, entry.description.size)
  const run = wanted && firstRun(await entry.presence(wanted), wanted)
  return run && !Fill.reaching(entry, run.first) ? spanOf(run, entry.description.size) : undefined
}

/** Whether `content` is an origin's 304 for `entry`, which leaves the Date of the bytes as it was. */
function isConfirmed({ description }: Entry, content: AnyContent): boolean {
  const { date, validatedAt } = description.origin
  return isSameVersion(description, content) && originOf(content).date === (date ?? validatedAt)
}

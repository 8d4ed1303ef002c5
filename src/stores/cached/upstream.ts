// Sends the cache's requests to the inner store (the store that the cache wraps), and caches the responses.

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
import type { Claim } from './disk/claims.ts'
import { type CachedResult, type Catalog, isVersionOf } from './engine.ts'
import { closeQuietly, Fill, type Reopen, RunningFills } from './fill.ts'
import { Freshness, type StoredDescription } from './freshness.ts'
import { Entry, type MemoryCache } from './memory.ts'
import { BLOCK_SIZE, blocksOf, firstMissingRun, hintedBlocks, type Run, spanOf, toWholeBlocks } from './scheduler.ts'
import { readWhole } from './whole.ts'

/** An object that cannot be cached in blocks is cached in one piece, provided that it is no larger than this. */
const MAX_WHOLE_BYTES = 1024 * 1024
const EVENT_STREAM = /^text\/event-stream *(;|$)/i

/** The arguments of one call to the cached store's `open`. */
export interface Query {
  readonly key: string
  /** The id of the entry under which the response is cached. */
  readonly id: string
  readonly variant: string | undefined
  readonly hint: ReadHint
  readonly context: OpenContext
  /**
   * Whether this request has already waited for another request's response, only to find that it could not be shared.
   */
  readonly hasWaited?: boolean
}

/** The result of one request to the inner store. */
export type Lookup = Outcome & {
  /** The status code of the origin's response, if the inner store reports it. */
  status?: number
}

type Outcome = {
  /** Whether another process that shares the folder made the request. The outcome then has no content of its own. */
  isFromOthers?: boolean
} /**
 * Other requests may share the response. `inner` is the Cache-Status that the inner store reported. `isJustFetched`
 * is true if this lookup fetched body bytes, rather than only revalidating cached ones.
 */ & (
  | { kind: 'shared'; result: CachedResult; fill?: Fill; isJustFetched?: boolean; inner?: string }
  /**
   * The response must not be shared: only the request that started the lookup may use it. If the origin refused that
   * request, `refusal` holds the error.
   */
  | { kind: 'unshared'; content: AnyContent | undefined; refusal?: unknown }
)

/** What a lookup asks the inner store for. */
interface Plan {
  /** The entry that the cache already has, if any. */
  stale: Entry | undefined
  /** The bytes to fetch because `stale` lacks them. Without these, `stale` is only revalidated. */
  missing: Span | undefined
  /** The claim that tells other processes to wait for this lookup. */
  claim?: Claim
}

/**
 * Releases the inner store's response. Call this only after the lookup has been handed to every request that was
 * waiting for it.
 */
export function releaseLookup(lookup: Lookup): void {
  if (lookup.kind === 'shared') lookup.fill?.leave()
  else closeQuietly(lookup.content)
}

/** Fetches objects for the cache from one of the stores that it wraps. */
export class Upstream {
  readonly memory: MemoryCache
  readonly fills: RunningFills
  readonly #store: Store
  readonly #catalog: Catalog
  /** The `read.parallel` function of the content that the inner store returned most recently. */
  #parallel: Read['parallel']

  constructor(store: Store, catalog: Catalog) {
    this.memory = catalog.memory
    this.fills = new RunningFills(catalog.memory)
    this.#store = store
    this.#catalog = catalog
  }

  /** Returns how many parallel reads one download may currently make from the inner store. */
  readonly parallel = (): number => this.#parallel?.() ?? 1

  /**
   * Fetches or revalidates an object, and records the response in the cache. Nothing is recorded after `signal` has
   * been aborted, because a later response or a purge may have superseded this response.
   */
  async lookUp(query: Query, signal: AbortSignal): Promise<Lookup> {
    let status: number | undefined
    const noteOriginStatus = (originStatus: number): void => {
      status = originStatus
    }
    const stale = this.#catalog.entry(query.id)
    const missing = stale && (await missingSpan(stale, query, this.fills))
    // An entry without a lifetime is revalidated for every request, so another process's answer would be of no use.
    const mustAskAlone = query.hasWaited || (stale && !missing && !stale.freshness.hasLifetime)
    const claim = mustAskAlone ? undefined : this.#catalog.claim(query.id, blocksToClaim(missing ?? query.hint))
    try {
      const plan = claim ? await this.#giveWayToOthers(query, claim, signal) : { stale, missing }
      const outcome = 'kind' in plan ? plan : await this.#ask(query, plan, signal, noteOriginStatus)
      // A fill takes the claim over, and ends it after the last block.
      if (outcome.kind === 'unshared') claim?.end('unshared')
      else if (!outcome.fill) claim?.end(outcome.result instanceof Entry ? 'ended' : 'unstored')
      return Object.assign(outcome, { status })
    } catch (error) {
      claim?.end(signal.aborted ? 'ended' : 'unstored')
      throw error
    }
  }

  /**
   * Waits while another process is asking the origin for the same blocks. Returns that process's outcome if it also
   * answers this request, and otherwise what is left to ask.
   */
  async #giveWayToOthers(query: Query, claim: Claim, signal: AbortSignal): Promise<Outcome | Plan> {
    const turn = await claim.awaitTurn(signal)
    if (turn !== 'own') claim.end()
    if (turn === 'unshared') return { kind: 'unshared', content: undefined, isFromOthers: true }
    // Read the record even if there was no wait. Another process may have finished just before the claim was made.
    const result = await this.#catalog.recallFromOthers(query.id, query.context.log)
    signal.throwIfAborted()
    if (result?.freshness.isFresh) return { kind: 'shared', result, isJustFetched: true, isFromOthers: true }
    const stale = this.#catalog.entry(query.id)
    // If another process is fetching the missing blocks, the entry only has to be revalidated.
    const missing = stale && turn !== 'stored' ? await missingSpan(stale, query, this.fills) : undefined
    return { stale, missing, claim: turn === 'own' ? claim : undefined }
  }

  async #ask(
    query: Query,
    { stale, missing, claim }: Plan,
    signal: AbortSignal,
    noteOriginStatus: (status: number) => void,
  ): Promise<Outcome> {
    const { id } = query
    const catalog = this.#catalog
    // If the request needs blocks that are not cached, fetch them without a conditional header, since a 304 would bring
    // no bytes. The validator in the response still shows whether the cached blocks are current.
    const hint = withoutClaimedEnd(missing ?? toWholeBlocks(query.hint), claim)
    const cached = stale && !missing ? withOrigin({ ...stale.description }, stale.description.origin) : undefined
    const requestedAt = Date.now()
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
      catalog.retract(id, stale, catalog.policy.missingTtl > 0 ? absence : 'absent')
      return { kind: 'shared', result: absence }
    }
    const description: StoredDescription = Object.assign(metadataOf(content), {
      size: content.size ?? 0,
      origin: { ...origin, validatedAt: origin.validatedAt ?? requestedAt },
    })
    const freshness = Freshness.of(description, requestedAt, catalog.policy)
    if (freshness && stale?.whole && isNotModifiedResponse(stale, content)) {
      closeQuietly(content)
      return { kind: 'shared', result: catalog.admit(id, description, freshness, stale.whole), inner }
    }
    if (freshness && isSeekable(content) && hasStrongValidator(content)) {
      const entry = catalog.admit(id, description, freshness)
      if (entry.onDisk) claim?.noteAnswer(entry.onDisk)
      else claim?.end('unstored')
      const isOnlyRevalidated = entry === stale && !missing
      // For a suffix range (the last N bytes), choose the blocks to cache by the original `query.hint`. The local
      // `hint` was widened by a whole block before the object's size was known, so it may cover a block that is not
      // needed.
      const fillHint = hint.offset < 0 ? query.hint : hint
      const run = isOnlyRevalidated ? undefined : hintedBlocks(fillHint, content.size)
      const fill = run && new Fill(this.fills, entry, run, this.reopener(query, entry), { content, claim }).join()
      if (!fill) closeQuietly(content)
      return { kind: 'shared', result: entry, fill, isJustFetched: fill !== undefined, inner }
    }

    // This object cannot be cached block by block. That needs range support and a strong validator, or blocks from
    // separate reads might belong to different versions. So cache the object only if all of it can be read now.
    const isWorthKeeping = freshness && (freshness.isReusable || content.etag) && this.memory.canAdmitWholeObjects
    // Buffering a stream in order to cache it delays the first byte, so two kinds of stream are not buffered. One is an
    // event stream. The other is a stream for a request that is already late, because it first waited in vain to share
    // another request's response.
    const mustNotBuffer = !isSeekable(content) && (query.hasWaited || EVENT_STREAM.test(content.type ?? ''))
    const maxBytes = Math.min(MAX_WHOLE_BYTES, this.memory.fairShare)
    // Such an object never reaches the disk, so release the other processes before reading it.
    claim?.end(isWorthKeeping && description.size <= maxBytes ? 'unstored' : 'unshared')
    const whole = isWorthKeeping && !mustNotBuffer ? await readWhole(content, maxBytes, signal) : content
    if (!freshness || !Buffer.isBuffer(whole)) {
      catalog.retract(id, stale, 'unshared')
      return { kind: 'unshared', content: whole as AnyContent }
    }
    description.size = whole.length
    description.origin.seeking = undefined
    return { kind: 'shared', result: catalog.admit(id, description, freshness, whole), isJustFetched: true, inner }
  }

  /** Returns the function with which a fill opens the version that `entry` holds. */
  reopener(query: Query, entry: Entry): Reopen {
    return (span, signal) => this.reopen(query, entry, span, signal)
  }

  /**
   * Opens the version that `entry` holds, ready to read `span`, and records the origin's status code in the entry.
   * Throws `OriginChanged` if the inner store no longer has that version.
   */
  async reopen(query: Query, entry: Entry, span: Span, signal: AbortSignal): Promise<Content> {
    entry.fetchStatus = undefined
    const noteOriginStatus = (status: number): void => {
      entry.fetchStatus = status
    }
    for (let attempt = 0; attempt < MAX_VERSION_ATTEMPTS; attempt++) {
      const content = await this.#open(query, entry, { signal, hint: span, noteOriginStatus })
      if (content && isSeekable(content) && isVersionOf(entry, content)) return content
      closeQuietly(content)
      if (content?.size !== entry.description.size) break
    }
    // The inner store no longer has the version in `entry`, so remove the object from the cache. Skip this if `entry`
    // has already been replaced, or the newer version would be removed instead.
    const current = this.#catalog.entry(query.id)
    if (!current || current === entry) this.#catalog.retract(query.id, entry)
    throw new OriginChanged({ cause: new Error(`${JSON.stringify(query.key)} is no longer the cached version`) })
  }

  /**
   * Opens the key in the inner store. If the origin refuses the request, the cached entry is removed. After any other
   * error, the entry is marked as failing. The signal in `options` belongs to the cache and not to one client, because
   * other requests may share the response.
   */
  async #open(query: Query, entry: Entry | undefined, options: OpenContext): Promise<AnyContent | undefined> {
    const { id, key, variant, context } = query
    let content: AnyContent | undefined
    try {
      const { dotfiles, versionId, log } = context
      content = await this.#store.open(key, { ...options, variant, dotfiles, versionId, log })
    } catch (error) {
      options.signal?.throwIfAborted()
      if (classifyError(error).kind === 'refused') this.#catalog.retract(id, entry, 'unshared')
      else if (entry) entry.isFailing = true
      throw error
    }
    if (options.signal?.aborted) closeQuietly(content)
    options.signal?.throwIfAborted()
    if (content && isSeekable(content)) this.#parallel = content.read.parallel
    return content
  }
}

/**
 * Returns the byte range of the first run of blocks that the request needs and the cache lacks. Returns `undefined` if
 * no block is missing, or if a read from the inner store is already running and will soon reach that run.
 */
async function missingSpan(entry: Entry, { hint }: Query, fills: RunningFills): Promise<Span | undefined> {
  const wanted = hintedBlocks(hint, entry.description.size)
  const run = wanted && firstMissingRun(await entry.presence(wanted), wanted)
  return run && !fills.reaching(entry, run.first) ? spanOf(run, entry.description.size) : undefined
}

/**
 * Returns the blocks that a lookup claims, which it has to name before it knows the size of the object. All suffix ranges
 * count as block -1, so they wait only for each other.
 */
function blocksToClaim({ offset, length = Number.POSITIVE_INFINITY }: ReadHint): Run {
  return offset < 0 ? { first: -1, last: -1 } : blocksOf({ offset, length: length || 1 })
}

/** Shortens a range of whole blocks, so that it ends where another process has begun to fetch. */
function withoutClaimedEnd(hint: ReadHint, claim: Claim | undefined): ReadHint {
  const nextClaimed = claim?.nextClaimedByOthers ?? Number.POSITIVE_INFINITY
  const length = nextClaimed * BLOCK_SIZE - hint.offset
  const isShorter = hint.offset >= 0 && length > 0 && length < (hint.length ?? Number.POSITIVE_INFINITY)
  return isShorter ? { offset: hint.offset, length } : hint
}

/**
 * Returns whether the inner store got a 304 when it revalidated the entry. This is inferred from `content` having the
 * same version and the same Date as the entry, because a full response would have a new Date.
 */
function isNotModifiedResponse({ description }: Entry, content: AnyContent): boolean {
  const { date, validatedAt } = description.origin
  return isSameVersion(description, content) && originOf(content).date === (date ?? validatedAt)
}

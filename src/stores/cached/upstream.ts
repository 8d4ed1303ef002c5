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
import { type CachedResult, type Catalog, isVersionOf } from './engine.ts'
import { closeQuietly, Fill, RunningFills } from './fill.ts'
import { Freshness, type StoredDescription } from './freshness.ts'
import type { Entry, MemoryCache } from './memory.ts'
import { firstMissingRun, hintedBlocks, spanOf, toWholeBlocks } from './scheduler.ts'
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
  /** Whether this request has already waited for another request's response, which could not be shared. */
  readonly hasWaited?: boolean
}

/** The result of one request to the inner store. */
export type Lookup = Outcome & {
  /** The status code of the origin's response, if the inner store reports it. */
  status?: number
}

type Outcome =
  /**
   * The response can be shared. `inner` is the Cache-Status of the inner store's own response, and `isJustFetched` says
   * that the response brought bytes with it.
   */
  | { kind: 'shared'; result: CachedResult; fill?: Fill; isJustFetched?: boolean; inner?: string }
  /** The response, or the origin's refusal, is only for the request that caused it. */
  | { kind: 'unshared'; content: AnyContent | undefined; refusal?: unknown }

/** Releases the inner store's response. Call this after all waiting requests have taken what they need from it. */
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

  /** Returns how many reads from the inner store may run in parallel right now, to serve one download. */
  readonly parallel = (): number => this.#parallel?.() ?? 1

  /**
   * Fetches or revalidates an object, and records the response in the cache. Nothing is recorded after `signal` has
   * been aborted, because a later response or a purge may have superseded this response.
   */
  async lookUp(query: Query, signal: AbortSignal): Promise<Lookup> {
    let status: number | undefined
    const outcome = await this.#lookUp(query, signal, (originStatus) => {
      status = originStatus
    })
    return Object.assign(outcome, { status })
  }

  async #lookUp(query: Query, signal: AbortSignal, noteOriginStatus: (status: number) => void): Promise<Outcome> {
    const { id } = query
    const catalog = this.#catalog
    const stale = catalog.entry(id)
    // If the request needs blocks that are not cached, fetch them without a conditional header, since a 304 would bring
    // no bytes. The validator in the response still shows whether the cached blocks are current.
    const missing = stale && (await missingSpan(stale, query, this.fills))
    const hint = missing ?? toWholeBlocks(query.hint)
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
      catalog.retract(id, stale, catalog.policy.missingTtl > 0 ? absence : undefined)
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
      const isOnlyRevalidated = entry === stale && !missing
      // For a suffix range (the last N bytes), cache the blocks of the range as it was requested. `hint` may cover a
      // block that is not needed, because it was widened by a whole block before the size was known.
      const fillHint = hint.offset < 0 ? query.hint : hint
      const run = isOnlyRevalidated ? undefined : hintedBlocks(fillHint, content.size)
      const fill = run && new Fill(this.fills, entry, run, content).join()
      if (!fill) closeQuietly(content)
      return { kind: 'shared', result: entry, fill, isJustFetched: fill !== undefined, inner }
    }

    // Cache the object only if all of it can be read now. Without ranges and a strong validator, bytes from separate
    // reads cannot be combined safely.
    const isWorthKeeping = freshness && (freshness.isReusable || content.etag) && this.memory.canAdmitWholeObjects
    // Buffering delays the first byte. So never buffer an event stream. Do not buffer any other stream either if this
    // request has already lost time by waiting for a response that could not be shared.
    const mustNotBuffer = !isSeekable(content) && (query.hasWaited || EVENT_STREAM.test(content.type ?? ''))
    const maxBytes = Math.min(MAX_WHOLE_BYTES, this.memory.fairShare)
    const whole = isWorthKeeping && !mustNotBuffer ? await readWhole(content, maxBytes, signal) : content
    if (!freshness || !Buffer.isBuffer(whole)) {
      catalog.retract(id, stale, 'unshared')
      return { kind: 'unshared', content: whole as AnyContent }
    }
    description.size = whole.length
    description.origin.seeking = undefined
    return { kind: 'shared', result: catalog.admit(id, description, freshness, whole), isJustFetched: true, inner }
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
    // The inner store no longer has this version, so remove it from the cache. Skip the removal if the cache already
    // has a newer entry, because a download of the old version must not remove the new version.
    const current = this.#catalog.entry(query.id)
    if (!current || current === entry) this.#catalog.retract(query.id, entry)
    throw new OriginChanged({ cause: new Error(`${JSON.stringify(query.key)} is no longer the cached version`) })
  }

  /**
   * Opens the key in the inner store, and records a refusal or a failure. The signal in `options` belongs to the cache
   * and not to one client, because other requests may share the response.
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
 * Returns the first span of requested blocks that are not cached. Returns `undefined` if none is missing, or if a
 * running read from the inner store is about to fetch that span.
 */
async function missingSpan(entry: Entry, { hint }: Query, fills: RunningFills): Promise<Span | undefined> {
  const wanted = hintedBlocks(hint, entry.description.size)
  const run = wanted && firstMissingRun(await entry.presence(wanted), wanted)
  return run && !fills.reaching(entry, run.first) ? spanOf(run, entry.description.size) : undefined
}

/**
 * Returns whether the inner store got a 304 when it revalidated the entry. After a 304, `content` has the same version
 * and the same Date as the entry. A full response would bring a Date of its own.
 */
function isNotModifiedResponse({ description }: Entry, content: AnyContent): boolean {
  const { date, validatedAt } = description.origin
  return isSameVersion(description, content) && originOf(content).date === (date ?? validatedAt)
}

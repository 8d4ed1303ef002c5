import { readBytes } from '../../content/bytes.ts'
import { hasStrongValidator, isSeekable, metadataOf, originOf, withOrigin } from '../../content/description.ts'
import type { AnyContent, Content, OpenContext, Span, Store } from '../../content/types.ts'
import { OriginChanged } from '../../errors.ts'
import { hintedBlocks, spanOf, toWholeBlocks } from './blocks.ts'
import { type Catalog, isVersionOf } from './catalog.ts'
import { type Entry, findGap, type Known } from './entry.ts'
import { closeQuietly, Fill, fillsOf } from './fill.ts'
import { freshnessOf, isRefusal, isReusable, type SizedDescription, type Validation } from './freshness.ts'
import { innerContext, type Query } from './query.ts'

const LARGEST_WHOLE = 1024 * 1024

/** What one question to the inner store yields for all who waited on it. */
export type Lookup =
  | { kind: 'known'; known: Known; fill?: Fill; cacheStatus?: string }
  | { kind: 'uncacheable'; content: AnyContent | undefined }

export function releaseLookup(lookup: Lookup): void {
  if (lookup.kind === 'known') lookup.fill?.leave()
  else closeQuietly(lookup.content)
}

/** Asks the inner store, and enters its answers in the catalog. */
export class Upstream {
  /** Whether the latest question met an outage. */
  failing = false
  readonly #store: Store
  readonly #catalog: Catalog

  constructor(store: Store, catalog: Catalog) {
    this.#store = store
    this.#catalog = catalog
  }

  /** Once `signal` is aborted the answer is entered nowhere, since a later one or a purge may have overtaken it. */
  async lookUp(query: Query, signal: AbortSignal): Promise<Lookup> {
    const stale = this.#catalog.memory.get(query.id)
    // A request for blocks that are missing anyway also shows whether the others still stand.
    const missing = stale && (await missingSpan(stale, query))
    const hint = missing ?? toWholeBlocks(query.hint)
    const cached = missing || stale?.whole ? undefined : stale?.metadata
    const askedAt = Date.now()
    const content = await this.#open(query, stale, {
      ...innerContext(query, signal, hint),
      cached,
      folderMarkers: true,
    })

    if (!content || originOf(content).folder) {
      closeQuietly(content)
      this.#catalog.retract(query.id, stale)
      return { kind: 'known', known: this.#catalog.admitAbsence(query.id, content && originOf(content).folder) }
    }
    const validation = isSeekable(content) && this.#validationOf(content, askedAt)
    if (!validation) {
      this.#catalog.retract(query.id, stale)
      return { kind: 'uncacheable', content }
    }
    const { cacheStatus } = originOf(content)
    if (!validation.strong) {
      const whole = await readWhole(content, signal)
      return { kind: 'known', known: this.#catalog.admit(query.id, validation, whole), cacheStatus }
    }

    const entry = this.#catalog.admit(query.id, validation)
    const confirmed = entry === stale && !missing
    const blocks = confirmed ? undefined : hintedBlocks(hint.offset < 0 ? query.hint : hint, content.size)
    const fill = blocks && new Fill(this.#catalog.memory, entry, blocks, content).join()
    if (!fill) closeQuietly(content)
    return { kind: 'known', known: entry, fill, cacheStatus }
  }

  /** Opens the version that `entry` holds, ready to read `span`. */
  async reopen(query: Query, entry: Entry, span: Span, signal: AbortSignal): Promise<Content> {
    const content = await this.#open(query, entry, innerContext(query, signal, span))
    if (content && isSeekable(content) && isVersionOf(entry, content)) return content
    closeQuietly(content)
    // A download of the old version must not take the new one with it.
    if ((this.#catalog.memory.get(query.id) ?? entry) === entry) this.#catalog.retract(query.id, entry)
    throw new OriginChanged({ cause: new Error(`${JSON.stringify(query.key)} is no longer the cached version`) })
  }

  async #open(query: Query, held: Entry | undefined, context: OpenContext): Promise<AnyContent | undefined> {
    let content: AnyContent | undefined
    try {
      content = await this.#store.open(query.key, context)
    } catch (error) {
      context.signal?.throwIfAborted()
      this.failing = !isRefusal(error)
      if (!this.failing) this.#catalog.retract(query.id, held)
      throw error
    }
    this.failing = false
    if (context.signal?.aborted) closeQuietly(content)
    context.signal?.throwIfAborted()
    return content
  }

  /** `undefined` for content that may not be kept, or that there would be no use in keeping. */
  #validationOf(content: Content, askedAt: number): (Validation & { strong: boolean }) | undefined {
    const origin = originOf(content)
    const metadata = withOrigin<SizedDescription>(
      { ...metadataOf(content), size: content.size },
      { ...origin, validatedAt: origin.validatedAt ?? askedAt, cacheStatus: undefined },
    )
    const freshness = freshnessOf(metadata, this.#catalog.settings)
    if (!freshness) return undefined
    const fitsWhole = content.size <= Math.min(LARGEST_WHOLE, this.#catalog.memory.fairShare)
    const strong = hasStrongValidator(content)
    return strong || (fitsWhole && isReusable(freshness)) ? { metadata, freshness, askedAt, strong } : undefined
  }
}

/** The first run of wanted blocks that are neither cached nor on their way. */
async function missingSpan(entry: Entry, { hint }: Query): Promise<Span | undefined> {
  const wanted = hintedBlocks(hint, entry.metadata.size)
  const gap = wanted && (await findGap(entry, wanted))
  if (!gap || [...fillsOf(entry)].some((fill) => fill.reaches(gap.first))) return undefined
  return spanOf(gap, entry.metadata.size)
}

async function readWhole(content: Content, signal: AbortSignal): Promise<Buffer> {
  try {
    const bytes = await readBytes(content, { offset: 0, length: content.size }, { signal })
    signal.throwIfAborted()
    const copy = Buffer.allocUnsafeSlow(bytes.length)
    bytes.copy(copy)
    return copy
  } finally {
    closeQuietly(content)
  }
}

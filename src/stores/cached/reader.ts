// Reads the bytes of a cached entry for one request. Each block comes from memory if possible, then from disk, and
// otherwise from a fill, which is a read from the inner store that also writes its blocks to the cache.

import { BufferList, readSpan } from '../../core/content/bytes.ts'
import { metadataOf, seeksSlowly, withOrigin } from '../../core/content/description.ts'
import type { Bytes, Content, Read, ReadContext, Span } from '../../core/content/types.ts'
import { InvalidSource } from '../../core/errors.ts'
import { type CacheStatus, formatCacheStatus } from '../../core/http/cache-status.ts'
import { ignore } from '../../util/waiting.ts'
import { PooledBody, type Slot, type SlotReader, sharedPool } from '../shared/buffers.ts'
import { closeQuietly, Fill } from './fill.ts'
import type { Entry, MemoryCache } from './memory.ts'
import { BLOCK_SIZE, blocksOf, firstMissingRun, type Run, readAheadTo, spanOf } from './scheduler.ts'
import type { Query, Upstream } from './upstream.ts'

/**
 * One read returns at most this many blocks from memory at once. This also limits how many blocks a stalled download
 * can keep from being garbage-collected.
 */
const MAX_BLOCKS_PER_READ = 4
/**
 * The share of memory that one read-ahead may take. It is small, because prefetched blocks are wasted if they are
 * evicted before a request reads them.
 */
const MAX_READ_AHEAD_SHARE = 1 / 16
/** However large the memory is, the cache reads at most 8 MiB ahead. */
const MAX_READ_AHEAD_BLOCKS = 128
/** Read-ahead is turned off while this many reads from inner stores are running. */
const MAX_FILLS_FOR_READ_AHEAD = 64

/** How one request is served from an entry. */
export interface ServingPlan {
  cacheStatus: CacheStatus
  /** Whether the entry was cached before this request, so that the response needs an Age header. */
  isAged: boolean
  /** Whether the bytes were fetched for this request. If so, eviction does not count reading them as a use. */
  isJustFetched?: boolean
  /** A read from the inner store that is already open, from which the request takes its blocks. */
  fill?: Fill
  /**
   * The range of blocks that the client asked for. If this is set, the blocks are read from disk straight into the
   * response's buffers.
   */
  directBlocks?: Run
}

/** Returns the content through which one request reads `entry`. The caller must close the content. */
export function cachedContent(upstream: Upstream, query: Query, entry: Entry, plan: ServingPlan): Content {
  const reader = new EntryReader(upstream, query, entry, plan)
  const read: Read = (offset, length, context) => reader.read({ offset, length }, context)
  read.anyLength = true
  read.memo = entry
  if (!seeksSlowly(entry.description.origin)) read.parallel = upstream.parallel
  if (plan.directBlocks) {
    // Define `lend` as a variable before setting `read.lend`. V8 allocates a function literal that is assigned directly
    // to a property in the heap's old generation, where garbage collection is more expensive.
    const lend: Read['lend'] = (pieces) => new PooledBody(pieces, reader, sharedPool)
    read.lend = lend
  }
  const close = (): void => reader.close()
  const content = metadataOf(entry.description) as Content
  content.size = entry.description.size
  content.read = read
  content.close = close
  return reader.describe(content, formatCacheStatus(plan.cacheStatus))
}

/**
 * Reads the bytes of one entry for one request. Until the reader is closed, the entry stays usable, and so do any reads
 * from the inner store (fills) that the request has joined.
 */
class EntryReader implements SlotReader {
  readonly #upstream: Upstream
  readonly #memory: MemoryCache
  readonly #query: Query
  readonly #entry: Entry
  readonly #plan: ServingPlan
  #content: Content | undefined
  #joinedFills: Fill[]
  #isJustFetched: boolean
  /**
   * A read-ahead that has not started yet. When this request receives the block whose index is `after`, the reader
   * tells `fill` to prefetch the rest of its blocks from the origin.
   */
  #pendingReadAhead: { fill: Fill; after: number } | undefined
  #hasReportedPartial = false
  #isClosed = false

  constructor(upstream: Upstream, query: Query, entry: Entry, plan: ServingPlan) {
    this.#upstream = upstream
    this.#memory = upstream.memory
    this.#query = query
    this.#entry = entry
    this.#plan = plan
    this.#joinedFills = plan.fill ? [plan.fill.join()] : []
    this.#isJustFetched = plan.isJustFetched === true
    if (!this.#isJustFetched) this.#memory.use(entry)
    this.#memory.retain(entry)
    entry.onDisk?.retain()
  }

  /** Copies the cached entry's `origin` metadata to `content`, adds the Cache-Status value, and returns `content`. */
  describe(content: Content, cacheStatus: string): Content {
    const origin = Object.assign({}, this.#entry.description.origin)
    origin.aged ||= this.#plan.isAged
    origin.cacheStatus = cacheStatus
    this.#content = content
    return withOrigin(content, origin)
  }

  read(span: Span, context: ReadContext): Bytes {
    const { whole, description } = this.#entry
    if (whole) return whole.subarray(span.offset, span.offset + span.length)
    const bytes = this.#readFromMemory(span)
    if (bytes) return bytes
    return description.origin.seeking === 'gaps' ? this.#chunksBetweenGaps(span, context) : this.#chunks(span)
  }

  /** Fills the response's buffers, directly from disk where possible and otherwise block by block. */
  async readInto(slots: readonly Slot[]): Promise<void> {
    const entry = this.#entry
    for (const { bytes, offset } of slots) {
      const span = { offset, length: bytes.length }
      const { first, last } = blocksOf(span)
      const isInMemory = entry.blocks.has(first) && entry.blocks.has(last)
      if (!isInMemory && (await entry.onDisk?.readInto(bytes, offset))) {
        for (let index = first; index <= last; index++) this.#noteDiskRead(index)
        continue
      }
      const wanted = this.#plan.directBlocks
      // `end` is the last block to fetch if a block is missing. Normally that is the end of the requested range. But a
      // failed If-Range condition makes the response send the whole object, so this read can lie outside that range. In
      // that case, fetch to the end of the object.
      const isHinted = wanted && first >= wanted.first && first <= wanted.last
      const end = Math.max(isHinted ? wanted.last : this.#lastBlock, last)
      let filled = 0
      for (let index = first; index <= last; index++) {
        const block = this.#blockFromMemory(index) ?? (await this.#getBlock(index, end))
        filled += sliceBlock(block, index, span).copy(bytes, filled)
      }
    }
  }

  close(): void {
    if (this.#isClosed) return
    this.#isClosed = true
    for (const fill of this.#joinedFills) fill.leave()
    this.#memory.release(this.#entry)
    this.#entry.onDisk?.release()
  }

  get #lastBlock(): number {
    return blocksOf({ offset: 0, length: this.#entry.description.size }).last
  }

  get #maxReadAheadBlocks(): number {
    const { fills, size } = this.#memory
    const blocksThatFit = Math.floor((size * MAX_READ_AHEAD_SHARE) / BLOCK_SIZE)
    return fills < MAX_FILLS_FOR_READ_AHEAD ? Math.min(MAX_READ_AHEAD_BLOCKS, blocksThatFit) : 0
  }

  /** Returns the bytes of a short span whose blocks are all in memory, and otherwise `undefined`. */
  #readFromMemory(span: Span): Bytes | undefined {
    const { first, last } = blocksOf(span)
    if (last - first >= MAX_BLOCKS_PER_READ) return undefined
    for (let index = first; index <= last; index++) if (!this.#entry.blocks.has(index)) return undefined
    const slices: Buffer[] = []
    for (let index = first; index <= last; index++)
      slices.push(sliceBlock(this.#blockFromMemory(index) as Buffer, index, span))
    return BufferList.of(slices)
  }

  /** Yields the bytes of `span`, one block at a time. */
  async *#chunks(span: Span): AsyncGenerator<Buffer> {
    const wanted = blocksOf(span)
    // Fetch the first uncached block before yielding any cached block. If the object has changed at the origin, this
    // makes the read fail before the headers are sent, and not halfway through the body.
    const firstMissing = this.#isNextInFill(wanted.first)
      ? undefined
      : firstMissingRun(await this.#entry.presence(wanted), wanted)?.first
    let prefetched = firstMissing === undefined ? undefined : await this.#getBlock(firstMissing, wanted.last)
    for (let index = wanted.first; index <= wanted.last; index++) {
      let block = index === firstMissing ? prefetched : this.#blockFromMemory(index)
      block ??= await this.#getBlock(index, wanted.last)
      if (index === firstMissing) prefetched = undefined
      yield sliceBlock(block, index, span)
    }
  }

  /**
   * Yields the bytes of `span` from a source that has gaps, meaning byte ranges that it cannot supply. The cache
   * fetches whole blocks, which may reach into a gap even though the span does not. So if a block fails, the rest of
   * the span is read directly from the inner store.
   */
  async *#chunksBetweenGaps({ offset, length }: Span, context: ReadContext): AsyncGenerator<Buffer> {
    const rest = { offset, length }
    try {
      for await (const chunk of this.#chunks({ offset, length })) {
        rest.offset += chunk.length
        rest.length -= chunk.length
        yield chunk
      }
    } catch (error) {
      const alignedSpan = spanOf(blocksOf(rest), this.#entry.description.size)
      if (this.#isClosed || alignedSpan.length === rest.length) throw error
      const content = await this.#upstream.reopen(this.#query, this.#entry, rest, context.signal)
      try {
        for await (const batch of readSpan(content, rest, context)) yield* batch
      } finally {
        closeQuietly(content)
      }
    }
  }

  /** Returns block `index` if it is in memory, and counts the use. */
  #blockFromMemory(index: number): Buffer | undefined {
    const block = this.#entry.blocks.get(index)
    // Record the use on disk too. Otherwise the most popular blocks, which are served from memory, would be the first
    // to be evicted from disk.
    if (block && !this.#isJustFetched && this.#memory.use(block)) this.#entry.onDisk?.noteUse(index)
    return block?.bytes
  }

  /**
   * Returns block `first` from memory, from disk or from the inner store. `last` is the last block that the caller will
   * need, so that one request to the inner store can cover the following blocks too.
   */
  async #getBlock(first: number, last: number): Promise<Buffer> {
    let block = this.#blockFromMemory(first)
    if (!block && !this.#isNextInFill(first)) block = await this.#blockFromDisk(first)
    // This request may share a read from the inner store (a fill) with other requests. If that fill stalls, switch to
    // another fill. Switch only once, because the next fill may be just as slow.
    let stalledFill: Fill | undefined
    while (!block) {
      const joinedFill = this.#joinedFills.find((fill) => fill.reaches(first))
      const run = joinedFill ? undefined : await this.#chooseRun(first, last)
      block = this.#blockFromMemory(first)
      if (block) break
      const fill = joinedFill ?? this.#joinFill(run ?? { first, last }, last)
      let index = fill.next
      let pulled: Buffer | undefined
      try {
        if (stalledFill) ({ index, pulled } = await this.#pullFromEither(fill, stalledFill))
        else pulled = await (fill.isShared ? fill.pullUnlessStalled() : fill.pull())
      } finally {
        this.#reportPartialHit()
      }
      if (!pulled) stalledFill ??= fill
      if (index === first) block = pulled
    }
    if (this.#pendingReadAhead && first >= this.#pendingReadAhead.after) {
      this.#pendingReadAhead.fill.readAhead(MAX_READ_AHEAD_BLOCKS).catch(ignore)
      this.#pendingReadAhead = undefined
    }
    return block
  }

  /**
   * Reads the next block of `fill`, which replaces `stalledFill`, and returns the block with its index. If the stalled
   * fill delivers first, it was only slow. The request then takes that block and leaves `fill`, so that the origin does
   * not send the same blocks twice.
   */
  async #pullFromEither(fill: Fill, stalledFill: Fill): Promise<{ index: number; pulled: Buffer }> {
    const arrivalOf = async (source: Fill) => ({ source, index: source.next, pulled: await source.pull() })
    const replacing = arrivalOf(fill)
    if (!stalledFill.isBusy || stalledFill.next > fill.next) return replacing
    const arrival = await Promise.race([replacing, arrivalOf(stalledFill).catch(() => replacing)])
    const position = this.#joinedFills.indexOf(fill)
    if (arrival.source !== fill && position >= 0 && !this.#isClosed) {
      this.#joinedFills.splice(position, 1)
      fill.leave()
    }
    return arrival
  }

  /**
   * Changes the response's Cache-Status to a partial hit, the first time that this request has to wait for the origin.
   * The correction is needed because Cache-Status was chosen before the origin was contacted.
   */
  #reportPartialHit(): void {
    const { forwarded } = this.#plan.cacheStatus
    const isFinal = this.#hasReportedPartial || (forwarded !== undefined && forwarded !== 'partial')
    if (isFinal || !this.#content) return
    this.#hasReportedPartial = true
    const corrected = formatCacheStatus({ forwarded: 'partial', forwardStatus: this.#entry.fetchStatus })
    this.describe(this.#content, corrected)
    this.#query.context.noteCacheStatus?.(corrected)
  }

  /** Returns whether block `index` is the next to arrive from an inner-store read that this request has joined. */
  #isNextInFill(index: number): boolean {
    return this.#joinedFills.some((fill) => fill.next === index && fill.reaches(index))
  }

  /** Reads a block from disk, and keeps the block in memory if there is room or if the block is read often. */
  async #blockFromDisk(index: number): Promise<Buffer | undefined> {
    const entry = this.#entry
    const block = await entry.onDisk?.readBlock(index)
    if (!block) return undefined
    if (this.#memory.full) this.#noteDiskRead(index, block)
    else {
      this.#memory.addBlock(entry, index, block)
      if (!this.#isJustFetched) entry.onDisk?.noteUse(index)
    }
    return block
  }

  /** Counts a read from disk as a use, and promotes the block to memory in the background if it is read often. */
  #noteDiskRead(index: number, block?: Buffer): void {
    const entry = this.#entry
    if (this.#isJustFetched) return
    entry.onDisk?.noteUse(index)
    if (entry.blocks.has(index) || !this.#memory.isHot(entry, index)) return
    Promise.resolve(block ?? entry.onDisk?.readBlock(index)).then((bytes) => {
      if (bytes) this.#memory.addBlock(entry, index, bytes, 'hot')
    })
  }

  /**
   * Returns the range of blocks to fetch from the inner store, for a request that lacks block `first` and will read up
   * to block `last`. The range may extend past `last` to read ahead.
   */
  async #chooseRun(first: number, last: number): Promise<Run> {
    const maxBlocks = this.#maxReadAheadBlocks
    const wanted = {
      first,
      last: Math.min(readAheadTo({ first, last }, this.#entry.recent ?? [], maxBlocks), this.#lastBlock),
    }
    const { has, last: lastChecked } = await this.#entry.presence(wanted)
    // Treat block `first` as missing in any case. The disk may list the block even though reading it has just failed.
    return firstMissingRun({ has: (index) => index > first && has(index), last: lastChecked }, wanted) ?? wanted
  }

  /**
   * Joins a running read from the inner store (a fill) that will soon reach `run.first`. If there is none, starts a new
   * fill for all the blocks of `run`. This request needs only the blocks up to `last`. Any further blocks are read
   * ahead.
   */
  #joinFill(run: Run, last: number): Fill {
    if (this.#isClosed) throw new InvalidSource('it was read after it was closed')
    // This request may have joined other reads from the inner store earlier. First leave any that are now idle, because
    // each occupies a connection that the new read might have to wait for.
    const idle = this.#joinedFills.filter(({ isBusy }) => !isBusy)
    this.#joinedFills = this.#joinedFills.filter(({ isBusy }) => isBusy)
    for (const fill of idle) {
      // The fill that opened the object holds the client's range, and is passed over while the type is sniffed from the
      // first block. Let it go on in the background, or the origin would have to send that range again.
      const isPassedOver = fill === this.#plan.fill && run.last < fill.next
      if (isPassedOver) fill.readAhead(this.#maxReadAheadBlocks).catch(ignore)
      fill.leave()
    }
    this.#isJustFetched = true
    let fill = this.#upstream.fills.reaching(this.#entry, run.first)
    if (!fill) {
      fill = new Fill(this.#upstream.fills, this.#entry, run, this.#upstream.reopener(this.#query, this.#entry))
      if (run.last > last) this.#pendingReadAhead = { fill, after: last }
    }
    this.#joinedFills.push(fill.join())
    return fill
  }
}

/** Returns the part of block `index` that lies within a span of the object. */
function sliceBlock(block: Buffer, index: number, { offset, length }: Span): Buffer {
  return block.subarray(Math.max(offset - index * BLOCK_SIZE, 0), offset + length - index * BLOCK_SIZE)
}

// Reads an entry for one request: from memory, else from disk, else through a fill.

import { BufferList, readSpan } from '../../core/content/bytes.ts'
import { metadataOf, seeksSlowly, withOrigin } from '../../core/content/description.ts'
import type { Bytes, Content, Read, ReadContext, Span } from '../../core/content/types.ts'
import { InvalidSource } from '../../core/errors.ts'
import { type CacheStatus, formatCacheStatus } from '../../core/http/cache-status.ts'
import { ignore } from '../../util/waiting.ts'
import { LentBody, type Slot, type SlotReader, sharedPool } from '../shared/buffers.ts'
import { closeQuietly, Fill } from './fill.ts'
import type { Entry, Memory } from './memory.ts'
import { BLOCK_SIZE, blocksOf, firstRun, type Run, readAheadTo, spanOf } from './scheduler.ts'
import type { Query, Upstream } from './upstream.ts'

/** Blocks go out together up to this many, which also bounds what a stalled download pins. */
const BLOCKS_AT_ONCE = 4
/** What is read ahead has to stay in memory until its reader comes, so it is at most this share of it, and 8 MiB. */
const READ_AHEAD = { share: 1 / 16, blocks: 128 }
/** With this many fills under way, none reads ahead. */
const CROWD = 64

/** How one request is served from an entry. */
export interface Serving {
  cacheStatus: CacheStatus
  /** The entry was there before the request. */
  aged: boolean
  /** The request has just had the entry's bytes fetched, and so is no sign that they are in demand. */
  fetched?: boolean
  /** One that the request starts out as a user of. */
  fill?: Fill
  /** The blocks that it wants, if they are best read straight into the buffers that go out. */
  lent?: Run
}

export function cachedContent(upstream: Upstream, query: Query, entry: Entry, serving: Serving): Content {
  const reader = new EntryReader(upstream, query, entry, serving)
  const read: Read = (offset, length, context) => reader.read({ offset, length }, context)
  read.anyLength = true
  read.memo = entry
  if (!seeksSlowly(entry.description.origin)) read.parallel = upstream.parallel
  if (serving.lent) {
    // V8 would make a function that is assigned straight to a property in its old heap.
    const lend: Read['lend'] = (pieces) => new LentBody(pieces, reader, sharedPool)
    read.lend = lend
  }
  const close = (): void => reader.close()
  const content = metadataOf(entry.description) as Content
  content.size = entry.description.size
  content.read = read
  content.close = close
  return reader.describe(content, formatCacheStatus(serving.cacheStatus))
}

class EntryReader implements SlotReader {
  readonly #upstream: Upstream
  readonly #memory: Memory
  readonly #query: Query
  readonly #entry: Entry
  readonly #serving: Serving
  #content: Content | undefined
  #joined: Fill[]
  #fetched: boolean
  /** A fill that is to go on by itself once this request has had the block `after`. */
  #ahead: { fill: Fill; after: number } | undefined
  #isNotedPartial = false
  #closed = false

  constructor(upstream: Upstream, query: Query, entry: Entry, serving: Serving) {
    this.#upstream = upstream
    this.#memory = upstream.memory
    this.#query = query
    this.#entry = entry
    this.#serving = serving
    this.#joined = serving.fill ? [serving.fill.join()] : []
    this.#fetched = serving.fetched === true
    if (!this.#fetched) this.#memory.use(entry)
    this.#memory.retain(entry)
    entry.onDisk?.retain()
  }

  describe(content: Content, cacheStatus: string): Content {
    const origin = Object.assign({}, this.#entry.description.origin)
    origin.aged ||= this.#serving.aged
    origin.cacheStatus = cacheStatus
    this.#content = content
    return withOrigin(content, origin)
  }

  read(span: Span, context: ReadContext): Bytes {
    const { whole, description } = this.#entry
    if (whole) return whole.subarray(span.offset, span.offset + span.length)
    const atHand = this.#atHand(span)
    return (
      atHand ?? (description.origin.seeking === 'gaps' ? this.#chunksBetweenGaps(span, context) : this.#chunks(span))
    )
  }

  async readInto(slots: readonly Slot[]): Promise<void> {
    const entry = this.#entry
    for (const { bytes, offset } of slots) {
      const span = { offset, length: bytes.length }
      const { first, last } = blocksOf(span)
      const inMemory = entry.blocks.has(first) && entry.blocks.has(last)
      if (!inMemory && (await entry.onDisk?.readInto(bytes, offset))) {
        for (let index = first; index <= last; index++) this.#noteDiskRead(index)
        continue
      }
      const wanted = this.#serving.lent
      // A request whose If-Range fails reads all, whatever range it asked for.
      const isHinted = wanted && first >= wanted.first && first <= wanted.last
      const end = Math.max(isHinted ? wanted.last : this.#lastBlock, last)
      for (let index = first, filled = 0; index <= last; index++) {
        const block = this.#inMemory(index) ?? (await this.#block(index, end))
        filled += sliceBlock(block, index, span).copy(bytes, filled)
      }
    }
  }

  close(): void {
    if (this.#closed) return
    this.#closed = true
    for (const fill of this.#joined) fill.leave()
    this.#memory.release(this.#entry)
    this.#entry.onDisk?.release()
  }

  get #lastBlock(): number {
    return blocksOf({ offset: 0, length: this.#entry.description.size }).last
  }

  #atHand(span: Span): Bytes | undefined {
    const { first, last } = blocksOf(span)
    if (last - first >= BLOCKS_AT_ONCE) return undefined
    for (let index = first; index <= last; index++) if (!this.#entry.blocks.has(index)) return undefined
    const slices: Buffer[] = []
    for (let index = first; index <= last; index++)
      slices.push(sliceBlock(this.#inMemory(index) as Buffer, index, span))
    return BufferList.of(slices)
  }

  async *#chunks(span: Span): AsyncGenerator<Buffer> {
    const wanted = blocksOf(span)
    // Before anything is handed out, so that an object that has changed fails the first read.
    const gap = this.#fillAt(wanted.first) ? undefined : firstRun(await this.#entry.presence(wanted), wanted)?.first
    let early = gap === undefined ? undefined : await this.#block(gap, wanted.last)
    for (let index = wanted.first; index <= wanted.last; index++) {
      const block = (index === gap ? early : this.#inMemory(index)) ?? (await this.#block(index, wanted.last))
      if (index === gap) early = undefined
      yield sliceBlock(block, index, span)
    }
  }

  /** A block may reach into a gap that the span stays out of. The rest of the span is then read past the cache. */
  async *#chunksBetweenGaps({ offset, length }: Span, context: ReadContext): AsyncGenerator<Buffer> {
    const rest = { offset, length }
    try {
      for await (const chunk of this.#chunks({ offset, length })) {
        rest.offset += chunk.length
        rest.length -= chunk.length
        yield chunk
      }
    } catch (error) {
      const inBlocks = spanOf(blocksOf(rest), this.#entry.description.size)
      if (this.#closed || inBlocks.length === rest.length) throw error
      const content = await this.#upstream.reopen(this.#query, this.#entry, rest, context.signal)
      try {
        for await (const batch of readSpan(content, rest, context)) yield* batch
      } finally {
        closeQuietly(content)
      }
    }
  }

  #inMemory(index: number): Buffer | undefined {
    const block = this.#entry.blocks.get(index)
    // The disk is told too, or what is most used would be the first to leave it.
    if (block && !this.#fetched && this.#memory.use(block)) this.#entry.onDisk?.noteUse(index)
    return block?.bytes
  }

  /** Block `first`, as the start of a read that goes on to `last`. */
  async #block(first: number, last: number): Promise<Buffer> {
    let block = this.#inMemory(first) ?? (this.#fillAt(first) ? undefined : await this.#fromDisk(first))
    // A reader leaves a stalled fill once, since the next may be just as slow.
    for (let mayLeave = true; !block; ) {
      const own = this.#joined.find((fill) => fill.reaches(first))
      const plan = own ? undefined : await this.#plan(first, last)
      block = this.#inMemory(first)
      if (block) break
      const fill = own ?? this.#joinFill(plan ?? { first, last }, last)
      const index = fill.next
      let pulled: Buffer | undefined
      try {
        pulled = await (mayLeave && fill.shared ? fill.pullUnlessStalled() : fill.pull())
      } finally {
        this.#notePartial()
      }
      if (!pulled) mayLeave = false
      if (index === first) block = pulled
    }
    if (this.#ahead && first >= this.#ahead.after) {
      this.#ahead.fill.runAhead(READ_AHEAD.blocks).catch(ignore)
      this.#ahead = undefined
    }
    return block
  }

  /** After this request's first wait for the origin, corrects a Cache-Status that was given before the origin was asked. */
  #notePartial(): void {
    const { forwarded } = this.#serving.cacheStatus
    const isFinal = this.#isNotedPartial || (forwarded !== undefined && forwarded !== 'partial')
    if (isFinal || !this.#content) return
    this.#isNotedPartial = true
    const corrected = formatCacheStatus({ forwarded: 'partial', forwardStatus: this.#entry.fetchStatus })
    this.describe(this.#content, corrected)
    this.#query.context.noteCacheStatus?.(corrected)
  }

  /** Whether block `index` is the next of a fill that this request uses. */
  #fillAt(index: number): boolean {
    return this.#joined.some((fill) => fill.next === index && fill.reaches(index))
  }

  async #fromDisk(index: number): Promise<Buffer | undefined> {
    const entry = this.#entry
    const block = await entry.onDisk?.readBlock(index)
    if (!block) return undefined
    if (this.#memory.full) this.#noteDiskRead(index, block)
    else {
      this.#memory.addBlock(entry, index, block)
      if (!this.#fetched) entry.onDisk?.noteUse(index)
    }
    return block
  }

  #noteDiskRead(index: number, block?: Buffer): void {
    const entry = this.#entry
    if (this.#fetched) return
    entry.onDisk?.noteUse(index)
    if (entry.blocks.has(index) || !this.#memory.isHot(entry, index)) return
    Promise.resolve(block ?? entry.onDisk?.readBlock(index)).then(
      (bytes) => bytes && this.#memory.addBlock(entry, index, bytes, 'hot'),
    )
  }

  /** The run to fetch for a read from block `first`, which is missing, to `last`. */
  async #plan(first: number, last: number): Promise<Run> {
    const { fills, size } = this.#memory
    const longest = fills < CROWD ? Math.min(READ_AHEAD.blocks, Math.floor((size * READ_AHEAD.share) / BLOCK_SIZE)) : 0
    const wanted = {
      first,
      last: Math.min(readAheadTo({ first, last }, this.#entry.recent ?? [], longest), this.#lastBlock),
    }
    const { has, last: known } = await this.#entry.presence(wanted)
    // The disk may claim the block, and then have failed to give it.
    return firstRun({ has: (index) => index > first && has(index), last: known }, wanted) ?? wanted
  }

  /** Joins a fill that reaches the first block of `run`, or a new one for all of it. This request needs it up to `last`. */
  #joinFill(run: Run, last: number): Fill {
    if (this.#closed) throw new InvalidSource('it was read after it was closed')
    // An idle fill holds a connection that the new one may have to wait for.
    const idle = this.#joined.filter(({ busy }) => !busy)
    this.#joined = this.#joined.filter(({ busy }) => busy)
    for (const fill of idle) fill.leave()
    this.#fetched = true
    let fill = Fill.reaching(this.#entry, run.first)
    if (!fill) {
      const reopen = (span: Span, signal: AbortSignal) => this.#upstream.reopen(this.#query, this.#entry, span, signal)
      fill = new Fill(this.#memory, this.#entry, run, reopen)
      if (run.last > last) this.#ahead = { fill, after: last }
    }
    this.#joined.push(fill.join())
    return fill
  }
}

/** What block `index` holds of `span`. */
function sliceBlock(block: Buffer, index: number, { offset, length }: Span): Buffer {
  return block.subarray(Math.max(offset - index * BLOCK_SIZE, 0), offset + length - index * BLOCK_SIZE)
}

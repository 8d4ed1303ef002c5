import type { Slot } from '../../content/buffers.ts'
import { BufferList, readSpan } from '../../content/bytes.ts'
import { originOf } from '../../content/description.ts'
import type { Bytes, ReadContext, Span } from '../../content/types.ts'
import { InvalidSource } from '../../errors.ts'
import { type BlockRange, blocksOf, sliceBlock, spanOf } from './blocks.ts'
import { type Entry, findGap } from './entry.ts'
import { closeQuietly, Fill, fillsOf, type Reopen } from './fill.ts'
import type { Memory } from './memory.ts'

/** Blocks go out together up to this many, which also bounds what a stalled download pins. */
const BLOCKS_AT_ONCE = 4

/** Reads an entry for one request: from memory, else from disk, else through a fill. */
export class BlockReader {
  readonly #memory: Memory
  readonly #entry: Entry
  readonly #reopen: Reopen
  #joined: Fill[]
  #closed = false

  constructor(memory: Memory, entry: Entry, reopen: Reopen, fill: Fill | undefined) {
    this.#memory = memory
    this.#entry = entry
    this.#reopen = reopen
    this.#joined = fill ? [fill.join()] : []
  }

  read(span: Span, context: ReadContext): Bytes {
    const { whole, metadata } = this.#entry
    if (whole) return whole.subarray(span.offset, span.offset + span.length)
    return (
      this.#atHand(span) ??
      (originOf(metadata).seeking === 'gaps' ? this.#chunksBetweenGaps(span, context) : this.#chunks(span))
    )
  }

  /** For bytes that are expected on disk. If they are not, they are fetched together with those up to block `last`. */
  async readInto({ bytes, offset }: Slot, last: number): Promise<void> {
    if (await this.#entry.onDisk?.readInto(bytes, offset)) return
    const span = { offset, length: bytes.length }
    const blocks = blocksOf(span)
    for (let index = blocks.first, filled = 0; index <= blocks.last; index++) {
      const block = await this.#block(index, Math.max(last, blocks.last))
      filled += sliceBlock(block, index, span).copy(bytes, filled)
    }
  }

  close(): void {
    this.#closed = true
    for (const fill of this.#joined.splice(0)) fill.leave()
  }

  #atHand(span: Span): Bytes | undefined {
    const { first, last } = blocksOf(span)
    if (last - first >= BLOCKS_AT_ONCE) return undefined
    const slices: Buffer[] = []
    for (let index = first; index <= last; index++) {
      const block = this.#inMemory(index)
      if (!block) return undefined
      slices.push(sliceBlock(block, index, span))
    }
    return BufferList.of(slices)
  }

  async *#chunks(span: Span): AsyncGenerator<Buffer> {
    const { first, last } = blocksOf(span)
    // Before anything is handed out, so that an object that has changed fails the first read.
    const gap = this.#isFilling(first) ? undefined : await findGap(this.#entry, { first, last })
    let early = gap && (await this.#block(gap.first, last))
    for (let index = first; index <= last; index++) {
      const block = (index === gap?.first ? early : this.#inMemory(index)) ?? (await this.#block(index, last))
      if (index === gap?.first) early = undefined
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
      const inBlocks = spanOf(blocksOf(rest), this.#entry.metadata.size)
      if (this.#closed || inBlocks.length === rest.length) throw error
      const content = await this.#reopen(rest, context.signal)
      try {
        for await (const batch of readSpan(content, rest, context)) yield* batch
      } finally {
        closeQuietly(content)
      }
    }
  }

  #inMemory(index: number): Buffer | undefined {
    const block = this.#memory.block(this.#entry, index)
    if (block) this.#entry.onDisk?.noteUse(index)
    return block
  }

  /** Block `first`, as the start of a read that goes on to `last`. */
  async #block(first: number, last: number): Promise<Buffer> {
    let block = this.#inMemory(first) ?? (this.#isFilling(first) ? undefined : await this.#fromDisk(first))
    // A reader leaves a stalled fill once, since the next may be just as slow.
    for (let mayLeave = true; !block; ) {
      const missing = this.#isFilling(first) ? undefined : await findGap(this.#entry, { first, last })
      block = this.#inMemory(first)
      if (block) break
      const fill = this.#fillFor(missing?.first === first ? missing : { first, last: first })
      const index = fill.next
      const pulled = await (mayLeave && fill.shared ? fill.pullUnlessStalled() : fill.pull())
      if (!pulled) mayLeave = false
      if (index === first) block = pulled
    }
    return block
  }

  #isFilling(index: number): boolean {
    return this.#joined.some((fill) => fill.next === index && fill.reaches(index))
  }

  /** The system caches files too, so a block from disk takes only memory that is free. */
  async #fromDisk(index: number): Promise<Buffer | undefined> {
    const block = await this.#entry.onDisk?.readBlock(index)
    if (block && !this.#memory.full) this.#memory.addBlock(this.#entry, index, block)
    return block
  }

  /** A fill that reaches the first of `missing`, or a new one for them all. */
  #fillFor(missing: BlockRange): Fill {
    if (this.#closed) throw new InvalidSource('it was read after it was closed')
    const reachesIt = (fill: Fill): boolean => fill.reaches(missing.first)
    const own = this.#joined.find(reachesIt)
    if (own) return own
    // An idle fill holds a connection that the new one may have to wait for.
    const idle = this.#joined.filter(({ busy }) => !busy)
    this.#joined = this.#joined.filter(({ busy }) => busy)
    for (const fill of idle) fill.leave()
    const fill = [...fillsOf(this.#entry)].find(reachesIt) ?? new Fill(this.#memory, this.#entry, missing, this.#reopen)
    this.#joined.push(fill.join())
    return fill
  }
}

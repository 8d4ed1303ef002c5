import { BufferList } from '../../content/bytes.ts'
import { assemble } from '../../content/fast-path.ts'
import type { Bytes, Content, Span } from '../../content/types.ts'
import { InvalidSource } from '../../errors.ts'
import { type BlockRange, blocksOf, firstGap, sliceBlock } from './blocks.ts'
import { Fill, fillsOf, type Reopen } from './fill.ts'
import type { Entry, Memory } from './memory.ts'

/** Blocks go out together up to this many, which also bounds what a stalled download pins. */
const BLOCKS_AT_ONCE = 4

export interface Backing {
  memory: Memory
  entry: Entry
  reopen: Reopen
}

/** Reads an entry for one request. */
class BlockReader {
  readonly #backing: Backing
  #joined: Fill[]
  #closed = false

  constructor(backing: Backing, fill: Fill | undefined) {
    this.#backing = backing
    this.#joined = fill ? [fill.join()] : []
  }

  read(span: Span): Bytes {
    const { whole } = this.#backing.entry
    if (whole) return whole.subarray(span.offset, span.offset + span.length)
    return this.#atHand(span) ?? this.#chunks(span)
  }

  close(): void {
    this.#closed = true
    for (const fill of this.#joined.splice(0)) fill.leave()
  }

  #atHand(span: Span): Bytes | undefined {
    const { memory, entry } = this.#backing
    const { first, last } = blocksOf(span)
    if (last - first >= BLOCKS_AT_ONCE) return undefined
    const slices: Buffer[] = []
    for (let index = first; index <= last; index++) {
      const block = memory.block(entry, index)
      if (!block) return undefined
      slices.push(sliceBlock(block, index, span))
    }
    return BufferList.of(slices)
  }

  async *#chunks(span: Span): AsyncGenerator<Buffer> {
    const { memory, entry } = this.#backing
    const { first, last } = blocksOf(span)
    // Before anything is handed out, so that an object that has changed fails the first read.
    const gap = firstGap(entry.blocks, { first, last })
    const early = gap && (await this.#block(gap.first, last))
    for (let index = first; index <= last; index++) {
      const block = (index === gap?.first ? early : memory.block(entry, index)) ?? (await this.#block(index, last))
      yield sliceBlock(block, index, span)
    }
  }

  /** Fetches block `first`, as the start of a read that goes on to `last`. */
  async #block(first: number, last: number): Promise<Buffer> {
    const { memory, entry } = this.#backing
    while (true) {
      const fill = this.#fillFor({ first, last })
      const index = fill.next
      const pulled = await fill.pull()
      const block = index === first ? pulled : memory.block(entry, first)
      if (block) return block
    }
  }

  /** A fill that reaches the first of `wanted`, or a new one for the run of missing blocks. */
  #fillFor(wanted: BlockRange): Fill {
    if (this.#closed) throw new InvalidSource('it was read after it was closed')
    const { memory, entry, reopen } = this.#backing
    const reachesIt = (fill: Fill): boolean => fill.reaches(wanted.first)
    const own = this.#joined.find(reachesIt)
    if (own) return own
    // An idle fill holds a connection that the new one may have to wait for.
    const idle = this.#joined.filter(({ busy }) => !busy)
    this.#joined = this.#joined.filter(({ busy }) => busy)
    for (const fill of idle) fill.leave()
    const fill =
      [...fillsOf(entry)].find(reachesIt) ?? new Fill(memory, entry, firstGap(entry.blocks, wanted) ?? wanted, reopen)
    this.#joined.push(fill.join())
    return fill
  }
}

/** Content for one request, which starts out as a user of `fill`. `aged`: the entry was there before the request. */
export function cachedContent(backing: Backing, aged: boolean, fill?: Fill): Content {
  const { entry } = backing
  const reader = new BlockReader(backing, fill)
  const read: Content['read'] = (offset, length) => reader.read({ offset, length })
  const content = assemble(entry.metadata, { read, sniffCache: entry, fragmented: true }, () => reader.close())
  const facts = content.originResponse
  if (facts && aged) content.originResponse = Object.assign({}, facts, { aged })
  return content
}

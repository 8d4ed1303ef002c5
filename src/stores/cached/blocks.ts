// Arithmetic between bytes and blocks.
import type { ReadHint, Span } from '../../content/types.ts'
import { toSpan } from '../../http/ranges.ts'

export const BLOCK_SIZE = 64 * 1024

/** Blocks `first` to `last`, both included. */
export interface BlockRange {
  first: number
  last: number
}

export function blocksOf({ offset, length }: Span): BlockRange {
  return { first: Math.floor(offset / BLOCK_SIZE), last: Math.floor((offset + length - 1) / BLOCK_SIZE) }
}

/** `undefined` where the hint asks for no byte of an object of `size`. */
export function hintedBlocks(hint: ReadHint, size: number): BlockRange | undefined {
  const span = toSpan(hint, size)
  return span && blocksOf(span)
}

export function spanOf({ first, last }: BlockRange, size: number): Span {
  return { offset: first * BLOCK_SIZE, length: Math.min((last + 1) * BLOCK_SIZE, size) - first * BLOCK_SIZE }
}

/** Widens a hint to the blocks that hold it. Where a suffix starts is not known yet, so it gets a block to spare. */
export function toWholeBlocks({ offset, length }: ReadHint): ReadHint {
  if (offset < 0) return { offset: offset - BLOCK_SIZE }
  const span = spanOf(blocksOf({ offset, length: length || 1 }), Number.MAX_SAFE_INTEGER)
  return length === undefined ? { offset: span.offset } : span
}

/** The first run of blocks within `range` that are not `present`. */
export function firstGap(present: ReadonlyMap<number, unknown>, range: BlockRange): BlockRange | undefined {
  let { first, last } = range
  while (present.has(first) && first <= last) first++
  if (first > last) return undefined
  // Whichever is shorter: the range may have millions of blocks, and the map thousands.
  if (last - first < present.size) {
    for (let index = first; index <= last; index++) if (present.has(index)) last = index - 1
  } else for (const index of present.keys()) if (index > first && index <= last) last = index - 1
  return { first, last }
}

/** What block `index` holds of `span`. */
export function sliceBlock(block: Buffer, index: number, { offset, length }: Span): Buffer {
  return block.subarray(Math.max(offset - index * BLOCK_SIZE, 0), offset + length - index * BLOCK_SIZE)
}

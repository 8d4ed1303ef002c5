// Decides which runs of blocks to fetch. A request to a distant origin costs as much time as half a mebibyte does, so
// it pays to fetch some blocks that are cached already, and some that nobody has asked for yet.
import type { ReadHint, Span } from '../../core/content/types.ts'
import { toSpan } from '../../core/http/ranges.ts'

export const BLOCK_SIZE = 64 * 1024
/** So many blocks are cheaper to receive again than to go round with another request. */
export const WORTH_PASSING = 8
/** A read with fewer gaps than this costs few requests anyway, and fetches no block twice. */
const MANY_GAPS = 3
/** A reader that skips no more blocks than this still counts as reading in order. */
const LONGEST_SKIP = 2
/** Readers that go through one object at different places are told apart up to this number. */
const REMEMBERED_RUNS = 4

/** Blocks `first` to `last`, both included. */
export interface Run {
  first: number
  last: number
}

/** Which blocks are cached. It is known up to the block `last`. */
export interface Presence {
  has(index: number): boolean
  last: number
}

export function blocksOf({ offset, length }: Span): Run {
  return { first: Math.floor(offset / BLOCK_SIZE), last: Math.floor((offset + length - 1) / BLOCK_SIZE) }
}

/** `undefined` where the hint asks for no byte of an object of `size`. */
export function hintedBlocks(hint: ReadHint, size: number): Run | undefined {
  const span = toSpan(hint, size)
  return span && blocksOf(span)
}

export function spanOf({ first, last }: Run, size: number): Span {
  return { offset: first * BLOCK_SIZE, length: Math.min((last + 1) * BLOCK_SIZE, size) - first * BLOCK_SIZE }
}

/** Widens a hint to the blocks that hold it. Where a suffix starts is not known yet, so it gets a block to spare. */
export function toWholeBlocks({ offset, length }: ReadHint): ReadHint {
  if (offset < 0) return { offset: offset - BLOCK_SIZE }
  const span = spanOf(blocksOf({ offset, length: length || 1 }), Number.MAX_SAFE_INTEGER)
  return length === undefined ? { offset: span.offset } : span
}

/** The run to fetch first for a read of `wanted`, or `undefined` if nothing is missing. */
export function firstRun(presence: Presence, wanted: Run): Run | undefined {
  const gaps: Run[] = []
  for (let index = wanted.first; index <= Math.min(wanted.last, presence.last); index++) {
    if (presence.has(index)) continue
    const gap = gaps.at(-1)
    if (gap && index - gap.last - 1 > WORTH_PASSING) break
    if (gap?.last === index - 1) gap.last = index
    else gaps.push({ first: index, last: index })
  }
  const [gap] = gaps
  return gap && gaps.length >= MANY_GAPS ? { first: gap.first, last: gaps.at(-1)?.last ?? gap.last } : gap
}

/**
 * The last block to fetch for `needed`. A run that goes on where a recent one ended belongs to somebody who reads in
 * order, such as a player, and is made twice as long as that one, up to `longest` blocks.
 */
export function readAheadTo(needed: Run, recent: readonly Run[], longest: number): number {
  const [before] = recent
    .filter(({ last }) => needed.first > last && needed.first <= last + 1 + LONGEST_SKIP)
    .sort((one, other) => other.last - one.last)
  const length = before ? Math.min(2 * (before.last - before.first + 1), longest) : 0
  return Math.max(needed.last, needed.first + length - 1)
}

/** `recent` with `run` as its latest. */
export function withRun(recent: readonly Run[], run: Run): Run[] {
  return [run, ...recent.slice(0, REMEMBERED_RUNS - 1)]
}

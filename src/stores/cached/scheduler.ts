// Decides which runs of blocks to fetch from the origin. A request to a distant origin takes as long as transferring
// half a mebibyte, so it pays to refetch a few cached blocks, and to fetch some blocks before any client requests them.
import type { ReadHint, Span } from '../../core/content/types.ts'
import { toSpan } from '../../core/http/ranges.ts'

/** The unit in which objects are fetched and cached. Only the last block of an object may be shorter. */
export const BLOCK_SIZE = 64 * 1024
/** Up to this many unneeded blocks are cheaper to receive than to skip with another request. */
export const MAX_UNNEEDED_BLOCKS = 8
/**
 * Gaps are merged into one fetch only if there are at least this many. A read with fewer gaps needs few requests
 * anyway, so no block is fetched twice for it.
 */
const MIN_GAPS_TO_MERGE = 3
/** A client that skips at most this many blocks still counts as reading sequentially. */
const MAX_SEQUENTIAL_SKIP = 2
/** The cache tracks up to this many clients that read one object sequentially at different positions. */
const MAX_RECENT_RUNS = 4

/** The consecutive blocks from `first` to `last`, inclusive. */
export interface Run {
  first: number
  last: number
}

/** Tells which blocks are cached. Blocks after `last` were not checked. */
export interface Presence {
  has(index: number): boolean
  last: number
}

/** Returns the run of blocks that contains a span of bytes. */
export function blocksOf({ offset, length }: Span): Run {
  return { first: Math.floor(offset / BLOCK_SIZE), last: Math.floor((offset + length - 1) / BLOCK_SIZE) }
}

/** Returns the blocks that `hint` covers in an object of `size` bytes, or `undefined` if it covers no bytes. */
export function hintedBlocks(hint: ReadHint, size: number): Run | undefined {
  const span = toSpan(hint, size)
  return span && blocksOf(span)
}

/** Returns the span of bytes that a run of blocks covers in an object of `size` bytes. */
export function spanOf({ first, last }: Run, size: number): Span {
  return { offset: first * BLOCK_SIZE, length: Math.min((last + 1) * BLOCK_SIZE, size) - first * BLOCK_SIZE }
}

/**
 * Widens a hint to block boundaries. A suffix range is widened by a whole block, because its start is unknown until the
 * size of the object is known.
 */
export function toWholeBlocks({ offset, length }: ReadHint): ReadHint {
  if (offset < 0) return { offset: offset - BLOCK_SIZE }
  const span = spanOf(blocksOf({ offset, length: length || 1 }), Number.MAX_SAFE_INTEGER)
  return length === undefined ? { offset: span.offset } : span
}

/**
 * Returns the first run to fetch for a read of `wanted`, or `undefined` if no block is missing. Several gaps that lie
 * close together are merged into one run.
 */
export function firstMissingRun(presence: Presence, wanted: Run): Run | undefined {
  const gaps: Run[] = []
  for (let index = wanted.first; index <= Math.min(wanted.last, presence.last); index++) {
    if (presence.has(index)) continue
    const gap = gaps.at(-1)
    if (gap && index - gap.last - 1 > MAX_UNNEEDED_BLOCKS) break
    if (gap?.last === index - 1) gap.last = index
    else gaps.push({ first: index, last: index })
  }
  const firstGap = gaps[0]
  const lastGap = gaps.at(-1)
  if (!firstGap || !lastGap || gaps.length < MIN_GAPS_TO_MERGE) return firstGap
  return { first: firstGap.first, last: lastGap.last }
}

/**
 * Returns the last block to fetch for `needed`. When a client reads sequentially, as a video player does, the cache
 * reads ahead. Each fetch is twice the size of the last, up to `maxBlocks`.
 */
export function readAheadTo(needed: Run, recent: readonly Run[], maxBlocks: number): number {
  const [previousRun] = recent
    .filter(({ last }) => needed.first > last && needed.first <= last + 1 + MAX_SEQUENTIAL_SKIP)
    .sort((a, b) => b.last - a.last)
  const length = previousRun ? Math.min(2 * (previousRun.last - previousRun.first + 1), maxBlocks) : 0
  return Math.max(needed.last, needed.first + length - 1)
}

/** Returns a copy of `recent` with `run` at the front, dropping the oldest run if the list is full. */
export function withRun(recent: readonly Run[], run: Run): Run[] {
  return [run, ...recent.slice(0, MAX_RECENT_RUNS - 1)]
}

// Decides which ranges of blocks the cache fetches from the origin. It prefers fewer, larger requests, because the
// latency of one request to a distant origin equals the time to transfer half a mebibyte. To save requests, it reads
// ahead, and it refetches a few cached blocks that lie between missing ones.
import type { ReadHint, Span } from '../../core/content/types.ts'
import { toSpan } from '../../core/http/ranges.ts'

/** The unit in which objects are fetched and cached. Only the last block of an object may be shorter. */
export const BLOCK_SIZE = 64 * 1024
/** Receiving up to this many unneeded blocks is cheaper than sending another request to skip them. */
export const MAX_UNNEEDED_BLOCKS = 8
/**
 * A gap is a range of blocks that is missing from the cache. Nearby gaps are merged into one request only if there are
 * at least this many. A merged request also refetches the cached blocks between the gaps, which is worthwhile only if
 * it saves several requests.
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

/** Returns the first and last of the blocks that a span of bytes touches. */
export function blocksOf({ offset, length }: Span): Run {
  return { first: Math.floor(offset / BLOCK_SIZE), last: Math.floor((offset + length - 1) / BLOCK_SIZE) }
}

/**
 * Returns the blocks that the byte range `hint` touches in an object of `size` bytes, or `undefined` if it covers no
 * bytes.
 */
export function hintedBlocks(hint: ReadHint, size: number): Run | undefined {
  const span = toSpan(hint, size)
  return span && blocksOf(span)
}

/** Returns the span of bytes that the blocks from `first` to `last` cover in an object of `size` bytes. */
export function spanOf({ first, last }: Run, size: number): Span {
  return { offset: first * BLOCK_SIZE, length: Math.min((last + 1) * BLOCK_SIZE, size) - first * BLOCK_SIZE }
}

/**
 * Widens a requested byte range to block boundaries. A suffix range (a negative offset) is widened by a whole block,
 * because its start is unknown until the size of the object is known.
 */
export function toWholeBlocks({ offset, length }: ReadHint): ReadHint {
  if (offset < 0) return { offset: offset - BLOCK_SIZE }
  const span = spanOf(blocksOf({ offset, length: length || 1 }), Number.MAX_SAFE_INTEGER)
  return length === undefined ? { offset: span.offset } : span
}

/**
 * Returns the first range of blocks that must be fetched to read `wanted`, or `undefined` if no block is missing.
 * Several gaps that lie close together are merged into one range.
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
 * Returns the last block to fetch when a client needs the blocks in `needed`. If those blocks follow one of the
 * `recent` fetches, the client is reading sequentially, as a video player does. The cache then reads ahead, by fetching
 * twice as many blocks as that earlier fetch did, up to `maxBlocks`.
 */
export function readAheadTo(needed: Run, recent: readonly Run[], maxBlocks: number): number {
  const [previousRun] = recent
    .filter(({ last }) => needed.first > last && needed.first <= last + 1 + MAX_SEQUENTIAL_SKIP)
    .sort((a, b) => b.last - a.last)
  const length = previousRun ? Math.min(2 * (previousRun.last - previousRun.first + 1), maxBlocks) : 0
  return Math.max(needed.last, needed.first + length - 1)
}

/** Copies the list of recently fetched block ranges, and puts `run` first. A full list loses its oldest range. */
export function withRun(recent: readonly Run[], run: Run): Run[] {
  return [run, ...recent.slice(0, MAX_RECENT_RUNS - 1)]
}

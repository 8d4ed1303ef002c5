import type { Memo, Origin } from '../../content/types.ts'
import { type BlockRange, firstGap } from './blocks.ts'
import type { Freshness, Validation } from './freshness.ts'
import type { DiskObject } from './on-disk/disk-object.ts'

/** How far ahead the disk is searched for missing blocks, since that takes a file for every 64 of them. */
const BLOCKS_AHEAD = 1024

/** One version of one key. */
export interface Entry extends Validation, Memo {
  readonly id: string
  /** The whole content, for an object without a strong validator, which cannot be put together from several reads. */
  readonly whole: Buffer | undefined
  /** Those in memory by index, oldest first. */
  readonly blocks: Map<number, Block>
  readonly onDisk: DiskObject | undefined
}

export interface Block {
  entry: Entry
  index: number
  bytes: Buffer
}

/** A key that names nothing, or a folder. */
export interface Absence {
  folder: Origin['folder']
  freshness: Freshness
}

export type Known = Entry | Absence

export function isEntry(known: Known): known is Entry {
  return 'blocks' in known
}

/** The first run of blocks within `range` that are neither in memory nor on disk. */
export async function findGap({ whole, blocks, onDisk }: Entry, range: BlockRange): Promise<BlockRange | undefined> {
  if (whole) return undefined
  if (!onDisk) return firstGap(blocks, range)
  const last = Math.min(range.last, range.first + BLOCKS_AHEAD - 1)
  let run = firstGap(blocks, { first: range.first, last })
  while (run) {
    const gap = await onDisk.firstGap(run)
    if (gap) return gap
    run = firstGap(blocks, { first: run.last + 1, last })
  }
  return undefined
}

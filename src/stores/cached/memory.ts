// The entries and blocks in memory, within one budget.
//
// They leave by S3-FIFO (Yang and others, 2023). What is new is on trial in a short queue. If it is used again it moves
// to the main one, and if not it is dropped, so one pass over much data pushes out nothing that is in demand. What comes
// back soon after it was dropped goes straight to the main queue.
import { crc32 } from 'node:zlib'
import type { Memo } from '../../core/content/types.ts'
import type { DiskObject } from './disk/disk.ts'
import type { Freshness, StoredDescription } from './freshness.ts'
import { BLOCK_SIZE, type Presence, type Run } from './scheduler.ts'

/** What an entry and a block cost beside their text and bytes. An entry is 1.5 KB of a heap that V8 lets grow fourfold. */
const ENTRY_WEIGHT = 6144
const BLOCK_WEIGHT = 512
/** What a fill holds outside the cache: the block that goes out, the next one, and what its store has read ahead. */
const FILL_WEIGHT = 5 * BLOCK_SIZE
/** Fills beyond these take their weight out of the budget, down to an eighth of it. */
const FREE_FILLS = 64
const TRIAL_SHARE = 0.1
const MOST_USES = 3
/** A block that is read from disk so often, within as many reads as the memory has blocks, is taken into memory. */
const READS_WHEN_HOT = 4
/** How far ahead missing blocks are looked for, since on disk that takes a file for every 64 of them. */
const BLOCKS_AHEAD = 2048

interface Item {
  /** Stands for the item after it is gone. Two that share one only get each other into the main queue. */
  readonly hash: number
  readonly weight: number
  uses: number
  queue: Fifo | undefined
  /** Its neighbors in that queue. */
  older: Entry | Block | undefined
  newer: Entry | Block | undefined
}

interface Block extends Item {
  readonly entry: Entry
  readonly index: number
  readonly bytes: Buffer
}

/** One version of one key. */
export class Entry implements Item, Memo {
  readonly id: string
  description: StoredDescription
  freshness: Freshness
  /** All the bytes, for an object that cannot be put together from several reads. Such an entry has no blocks. */
  readonly whole: Buffer | undefined
  readonly blocks = new Map<number, Block>()
  onDisk: DiskObject | undefined
  /** The runs that were last fetched. */
  recent: readonly Run[] | undefined
  /** Whether the latest question about it met an outage. */
  failing = false
  /** The status with which the origin answered the latest fetch of missing blocks, for all who share that fetch. */
  fetchStatus: number | undefined
  findings: object | undefined
  /** How many responses are reading it. */
  readers = 0
  /** What it adds to the memory's detached bytes. */
  detachedBytes = 0

  /** The entries of its view, among which it is for as long as it is in memory. */
  readonly table: Map<string, Entry>
  readonly hash: number
  readonly weight: number
  uses = 0
  queue: Fifo | undefined
  older: Entry | Block | undefined
  newer: Entry | Block | undefined
  /** Its blocks that are on trial, oldest first. It is made only for an object that could crowd others out. */
  onTrial: Set<Block> | undefined

  constructor(
    table: Map<string, Entry>,
    id: string,
    description: StoredDescription,
    freshness: Freshness,
    whole?: Buffer,
  ) {
    this.table = table
    this.id = id
    this.description = description
    this.freshness = freshness
    this.whole = whole
    this.hash = crc32(id) >> 2
    this.weight = ENTRY_WEIGHT + 2 * (id.length + JSON.stringify(description).length) + (whole?.length ?? 0)
  }

  /** Which blocks of `run` are in memory or on disk. */
  async presence({ first, last }: Run): Promise<Presence> {
    const known = { first, last: Math.min(last, first + BLOCKS_AHEAD - 1) }
    const inMemory = (index: number): boolean => this.whole !== undefined || this.blocks.has(index)
    const onDisk = await this.onDisk?.presence(known, inMemory)
    return { has: (index) => inMemory(index) || onDisk?.has(index) === true, last: known.last }
  }
}

/**
 * A linked list. A Set would not do: a new iterator first passes over all that have been deleted, and one that is kept
 * holds on to them until it is next advanced.
 */
class Fifo {
  bytes = 0
  length = 0
  oldest: Entry | Block | undefined
  #newest: Entry | Block | undefined

  add(item: Entry | Block): void {
    item.queue = this
    item.older = this.#newest
    if (item.older) item.older.newer = item
    else this.oldest = item
    this.#newest = item
    this.bytes += item.weight
    this.length++
  }

  delete(item: Entry | Block): void {
    const { older, newer } = item
    if (older) older.newer = newer
    else this.oldest = newer
    if (newer) newer.older = older
    else this.#newest = older
    item.queue = item.older = item.newer = undefined
    this.bytes -= item.weight
    this.length--
  }
}

export class Memory {
  readonly size: number
  /** How many fills are under way. */
  fills = 0
  readonly #trial = new Fifo()
  readonly #main = new Fifo()
  /** The hashes of what was lately dropped from trial, oldest first. */
  readonly #dropped = new Set<number>()
  /** How often each block has lately been read from disk, by its hash. */
  readonly #diskReads = new Map<number, number>()
  #diskReadCount = 0
  /** The bytes of entries that have left the cache, and that responses still hold. They come out of the budget. */
  #detachedBytes = 0

  constructor(size: number) {
    this.size = size
  }

  get bytes(): number {
    return this.#trial.bytes + this.#main.bytes
  }

  /** Whether one more block would push something out. */
  get full(): boolean {
    return this.bytes + BLOCK_SIZE + BLOCK_WEIGHT > this.#budget
  }

  /** Once the memory is full, an object that has this much on trial makes room out of its own blocks. */
  get fairShare(): number {
    return this.size / 4
  }

  /** A whole object cannot be taken from its readers, so no more are admitted while slow readers hold many old ones. */
  get takesWholeObjects(): boolean {
    return this.#detachedBytes < this.size / 2
  }

  get #budget(): number {
    const fillBytes = Math.max(this.fills - FREE_FILLS, 0) * FILL_WEIGHT
    return Math.max(this.size - fillBytes - this.#detachedBytes, this.size / 8)
  }

  /** Notes that a response has begun to read `entry`. It must call `release` when it is over. */
  retain(entry: Entry): void {
    entry.readers++
    this.#countDetached(entry)
  }

  release(entry: Entry): void {
    entry.readers--
    this.#countDetached(entry)
  }

  /** Counts a use. Gives whether the item has now been wanted by more than the request that it was fetched for. */
  use(item: Item): boolean {
    if (item.uses < MOST_USES) item.uses++
    return item.uses > 0
  }

  add(entry: Entry): void {
    const replaced = entry.table.get(entry.id)
    this.remove(replaced)
    entry.table.set(entry.id, entry)
    if (entry.description.size > this.fairShare) entry.onTrial = new Set()
    this.#admit(entry, replaced !== undefined && replaced.uses > 0)
  }

  /** The entry keeps its blocks, for the downloads that still hold it, unless too many bytes are held so already. */
  remove(entry: Entry | undefined): void {
    if (!entry?.queue) return
    entry.table.delete(entry.id)
    for (const item of [entry, ...entry.blocks.values()]) this.#leaveQueue(item)
    this.#countDetached(entry)
  }

  /** A block that is fetched `ahead` of its reader does not count that reader as a use. */
  addBlock(entry: Entry, index: number, bytes: Buffer, standing: 'new' | 'ahead' | 'hot' = 'new'): void {
    const weight = bytes.length + BLOCK_WEIGHT
    if (!entry.queue || entry.blocks.has(index) || weight > this.size / 2) return
    // Or a long download would push out its own entry.
    if (index > 0) entry.uses ||= 1
    if (entry.onTrial && this.full && entry.onTrial.size * BLOCK_SIZE >= this.fairShare) {
      const [oldest] = entry.onTrial
      if (oldest) this.#review(oldest)
    }
    const uses = standing === 'ahead' ? -1 : 0
    const hash = hashOf(entry, index)
    const block: Block = {
      entry,
      index,
      bytes,
      hash,
      weight,
      uses,
      queue: undefined,
      older: undefined,
      newer: undefined,
    }
    entry.blocks.set(index, block)
    this.#admit(block, standing === 'hot')
  }

  /** Counts a read of a block from disk, and says whether that block now belongs in memory. */
  isHot(entry: Entry, index: number): boolean {
    if (++this.#diskReadCount > Math.max(this.size / BLOCK_SIZE, 1024)) {
      this.#diskReadCount = 0
      this.#diskReads.clear()
    }
    const hash = hashOf(entry, index)
    const reads = (this.#diskReads.get(hash) ?? 0) + 1
    this.#diskReads.set(hash, reads % READS_WHEN_HOT)
    return reads === READS_WHEN_HOT
  }

  #admit(item: Entry | Block, isProven: boolean): void {
    this.#joinQueue(item, this.#dropped.delete(item.hash) || isProven ? this.#main : this.#trial)
    while (this.bytes > this.#budget) {
      const fromTrial = this.#trial.bytes > this.#budget * TRIAL_SHARE || this.#main.bytes === 0
      this.#review((fromTrial ? this.#trial : this.#main).oldest as Entry | Block)
    }
  }

  /** Sends an item to the back of the main queue if it has been used since it was last here, and else drops it. */
  #review(item: Entry | Block): void {
    if (item.uses > 0) {
      item.uses--
      this.#leaveQueue(item)
      this.#joinQueue(item, this.#main)
    } else if (item instanceof Entry) {
      for (const block of item.blocks.values()) this.#drop(block)
      this.#drop(item)
    } else this.#drop(item)
  }

  #drop(item: Entry | Block): void {
    if (item.queue === this.#trial) this.#noteDropped(item.hash)
    this.#leaveQueue(item)
    if (item instanceof Entry) {
      item.table.delete(item.id)
      this.#countDetached(item)
    } else item.entry.blocks.delete(item.index)
  }

  /** Brings the count of detached bytes up to date, after `entry` has left the cache or its readers have changed. */
  #countDetached(entry: Entry): void {
    const isDetached = entry.readers > 0 && !entry.queue
    if (isDetached === entry.detachedBytes > 0) return
    this.#detachedBytes -= entry.detachedBytes
    entry.detachedBytes = 0
    if (!isDetached) return
    let blockBytes = 0
    for (const { bytes } of entry.blocks.values()) blockBytes += bytes.length
    // Its readers then go to the disk or the origin, and fail if that version is no longer there.
    if (this.#detachedBytes + blockBytes > this.size) entry.blocks.clear()
    entry.detachedBytes = entry.whole?.length ?? (entry.blocks.size > 0 ? blockBytes : 0)
    this.#detachedBytes += entry.detachedBytes
  }

  /** As many are remembered as there are items. They are forgotten in batches, since the oldest is slow to find. */
  #noteDropped(hash: number): void {
    const most = this.#trial.length + this.#main.length
    if (this.#dropped.add(hash).size <= most) return
    for (const oldest of this.#dropped) {
      if (this.#dropped.size <= most - (most >> 3)) break
      this.#dropped.delete(oldest)
    }
  }

  #joinQueue(item: Entry | Block, queue: Fifo): void {
    queue.add(item)
    if (queue === this.#trial && 'entry' in item) item.entry.onTrial?.add(item)
  }

  #leaveQueue(item: Entry | Block): void {
    item.queue?.delete(item)
    if ('entry' in item) item.entry.onTrial?.delete(item)
  }
}

function hashOf(entry: Entry, index: number): number {
  return (entry.hash + index + 1) | 0
}

// Holds cached entries and their blocks in memory, within one size limit.
//
// Eviction follows S3-FIFO (Yang and others, 2023). A new item starts on trial in a small queue. If the item is used
// again, it moves to the main queue. Otherwise it is dropped, so one scan over a lot of data evicts nothing popular. An
// item that returns soon after it was dropped goes straight to the main queue.
import { crc32 } from 'node:zlib'
import type { Memo } from '../../core/content/types.ts'
import type { DiskObject } from './disk/disk.ts'
import type { Freshness, StoredDescription } from './freshness.ts'
import { BLOCK_SIZE, type Presence, type Run } from './scheduler.ts'

/**
 * The overhead in bytes that each entry is charged against the size limit, on top of its id, metadata and content. The
 * figure is 4 x 1.5 KB, because an entry's objects take 1.5 KB and V8 lets the heap grow to four times its live size.
 */
const ENTRY_WEIGHT = 6144
/** The overhead in bytes that each block is charged against the size limit, on top of its content. */
const BLOCK_WEIGHT = 512
/**
 * The memory that one fill needs outside the cache, about 320 KiB. A fill is a running read from the inner store into
 * the cache. It holds the block being sent, the next block, and whatever the inner store has read ahead.
 */
const FILL_WEIGHT = 5 * BLOCK_SIZE
/**
 * How many reads from the inner store can run at once before the cache shrinks to make room for their buffers. Each
 * further read lowers the cache's size limit by `FILL_WEIGHT`, down to an eighth of the configured size.
 */
const UNCOUNTED_FILLS = 64
/** New items start in the trial queue. Eviction takes from that queue while it exceeds this share of the memory. */
const TRIAL_SHARE = 0.1
/**
 * The cap on an item's use count. Each time eviction reaches an item, it lowers the count by one instead of dropping
 * the item. An item whose count is already zero is dropped.
 */
const MAX_USES = 3
/**
 * A block is copied into memory once it has been read from disk this many times. All counts are reset after every N
 * disk reads. N is the number of blocks that fit in memory, but at least 1,024.
 */
const DISK_READS_TO_PROMOTE = 4
/**
 * The most blocks that one call of `Entry.presence` looks for in memory and on disk. The limit bounds the cost of the
 * call, which has to open a file for every 64 blocks on disk.
 */
const MAX_PRESENCE_BLOCKS = 2048

/** The state that eviction needs for an entry or a block. */
interface Item {
  /**
   * Lets the cache recognize an evicted item that comes back, which then goes straight to the main queue. A collision
   * is harmless, because it only gives another item the same head start.
   */
  readonly hash: number
  readonly weight: number
  uses: number
  queue: Fifo | undefined
  /** `older` and `newer` are the item's neighbors in its queue. */
  older: Entry | Block | undefined
  newer: Entry | Block | undefined
}

interface Block extends Item {
  readonly entry: Entry
  readonly index: number
  readonly bytes: Buffer
}

/** Holds one cached version of one key: its metadata, its freshness, and those of its bytes that are in memory. */
export class Entry implements Item, Memo {
  readonly id: string
  description: StoredDescription
  freshness: Freshness
  /**
   * The object's complete content in one buffer. It is set only if bytes from separate reads of the object cannot be
   * joined safely, for example because the object has no strong validator. The entry then has no blocks.
   */
  readonly whole: Buffer | undefined
  readonly blocks = new Map<number, Block>()
  onDisk: DiskObject | undefined
  /**
   * The block ranges most recently fetched from the inner store, newest first. The cache uses them to detect that the
   * object is being read sequentially, and then reads ahead.
   */
  recent: readonly Run[] | undefined
  /** Whether the latest request to the inner store for this entry failed or timed out. */
  isFailing = false
  /**
   * The HTTP status with which the origin answered the latest fetch of this entry's missing blocks. It is kept here so
   * that every request that shares the fetch can report it in Cache-Status.
   */
  fetchStatus: number | undefined
  /** What the plugin has learned from the bytes, such as their media type. See `Memo`. */
  findings: object | undefined
  /** The number of responses that are reading this entry. */
  readers = 0
  /** The bytes that this entry keeps in memory after its removal from the cache, because responses still read them. */
  detachedBytes = 0

  /** The map from id to entry for this entry's store. This entry stays in the map until it leaves the cache. */
  readonly table: Map<string, Entry>
  readonly hash: number
  readonly weight: number
  uses = 0
  queue: Fifo | undefined
  older: Entry | Block | undefined
  newer: Entry | Block | undefined
  /**
   * The entry's blocks that are still in the eviction queue for new items (the trial queue), oldest first. They are
   * tracked only for an object so large that it could crowd out others.
   */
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

  /**
   * Returns which blocks from `first` to `last` are in memory or on disk. At most `MAX_PRESENCE_BLOCKS` are checked.
   */
  async presence({ first, last }: Run): Promise<Presence> {
    const checked = { first, last: Math.min(last, first + MAX_PRESENCE_BLOCKS - 1) }
    const isInMemory = (index: number): boolean => this.whole !== undefined || this.blocks.has(index)
    const onDisk = await this.onDisk?.presence(checked, isInMemory)
    return { has: (index) => isInMemory(index) || onDisk?.has(index) === true, last: checked.last }
  }
}

/**
 * A queue of items, kept as a doubly linked list. A Set is not used, because it has no cheap way to get its oldest
 * item. A new Set iterator must first skip all deleted items, and a reused iterator keeps deleted items in memory until
 * its next step.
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
    item.queue = undefined
    item.older = undefined
    item.newer = undefined
    this.bytes -= item.weight
    this.length--
  }
}

/** Keeps entries and their blocks in memory, and evicts some whenever their total exceeds the size limit. */
export class MemoryCache {
  readonly size: number
  /** The number of running reads from inner stores into the cache, across all stores that share this memory. */
  fills = 0
  readonly #trial = new Fifo()
  readonly #main = new Fifo()
  /** The hashes of items recently dropped from the trial queue, oldest first. S3-FIFO calls this the ghost queue. */
  readonly #droppedHashes = new Set<number>()
  /** How often each block has been read from disk since the counts were last reset, by the block's hash. */
  readonly #diskReads = new Map<number, number>()
  #diskReadCount = 0
  /**
   * The bytes of removed entries that stay in memory because responses still read them. These bytes count against the
   * size limit.
   */
  #detachedBytes = 0

  constructor(size: number) {
    this.size = size
  }

  get bytes(): number {
    return this.#trial.bytes + this.#main.bytes
  }

  /** Whether adding one more block would evict something. */
  get full(): boolean {
    return this.bytes + BLOCK_SIZE + BLOCK_WEIGHT > this.#budget
  }

  /**
   * The most bytes that one object may have in the queue for new items while memory is full. Beyond that, each new
   * block pushes out an older block of the same object, so that a large download cannot crowd out other objects.
   */
  get fairShare(): number {
    return this.size / 4
  }

  /**
   * Whether the cache currently accepts objects that are stored as one buffer instead of in blocks. It refuses them
   * while removed entries that responses still read take up half the memory or more. The reason is that eviction cannot
   * free such a buffer while a response reads it.
   */
  get canAdmitWholeObjects(): boolean {
    return this.#detachedBytes < this.size / 2
  }

  get #budget(): number {
    const fillBytes = Math.max(this.fills - UNCOUNTED_FILLS, 0) * FILL_WEIGHT
    return Math.max(this.size - fillBytes - this.#detachedBytes, this.size / 8)
  }

  /** Records that a response has started to read `entry`. The response must call `release` when it ends. */
  retain(entry: Entry): void {
    entry.readers++
    this.#updateDetachedBytes(entry)
  }

  release(entry: Entry): void {
    entry.readers--
    this.#updateDetachedBytes(entry)
  }

  /**
   * Counts a use of `item`, and returns whether the item now counts as reused. A prefetched block starts with a count
   * of -1, so its first read is not reuse. No item is reused merely by the request that it was fetched for.
   */
  use(item: Item): boolean {
    if (item.uses < MAX_USES) item.uses++
    return item.uses > 0
  }

  /**
   * Adds `entry`, replacing any entry with the same id. If the old entry had been used again since it was cached, the
   * new entry goes straight to the main queue, where items are kept longer.
   */
  add(entry: Entry): void {
    const replaced = entry.table.get(entry.id)
    this.remove(replaced)
    entry.table.set(entry.id, entry)
    if (entry.description.size > this.fairShare) entry.onTrial = new Set()
    this.#admit(entry, replaced !== undefined && replaced.uses > 0)
  }

  /**
   * Removes `entry` from the cache. The entry keeps its blocks for downloads that are still running, unless removed
   * entries already hold too many bytes.
   */
  remove(entry: Entry | undefined): void {
    if (!entry?.queue) return
    entry.table.delete(entry.id)
    for (const item of [entry, ...entry.blocks.values()]) this.#leaveQueue(item)
    this.#updateDetachedBytes(entry)
  }

  /**
   * Adds a block to an entry that is in the cache. Pass `ahead` for a prefetched block, so that its first read does not
   * count as reuse. Pass `hot` for a block known to be popular, which goes straight to the main eviction queue.
   */
  addBlock(entry: Entry, index: number, bytes: Buffer, admission: 'new' | 'ahead' | 'hot' = 'new'): void {
    const weight = bytes.length + BLOCK_WEIGHT
    if (!entry.queue || entry.blocks.has(index) || weight > this.size / 2) return
    // Mark the entry as used, so that it survives the next eviction. Otherwise a long download would add so many blocks
    // that its own entry would be evicted.
    if (index > 0) entry.uses ||= 1
    if (entry.onTrial && this.full && entry.onTrial.size * BLOCK_SIZE >= this.fairShare) {
      const [oldest] = entry.onTrial
      if (oldest) this.#requeueOrDrop(oldest)
    }
    const uses = admission === 'ahead' ? -1 : 0
    const hash = blockHashOf(entry, index)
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
    this.#admit(block, admission === 'hot')
  }

  /** Counts a read of a block from disk, and returns whether the block should now be promoted to memory. */
  isHot(entry: Entry, index: number): boolean {
    this.#diskReadCount++
    if (this.#diskReadCount > Math.max(this.size / BLOCK_SIZE, 1024)) {
      this.#diskReadCount = 0
      this.#diskReads.clear()
    }
    const hash = blockHashOf(entry, index)
    const reads = (this.#diskReads.get(hash) ?? 0) + 1
    this.#diskReads.set(hash, reads % DISK_READS_TO_PROMOTE)
    return reads === DISK_READS_TO_PROMOTE
  }

  /** Queues a new item, and then evicts items until the cache fits its budget. */
  #admit(item: Entry | Block, skipsTrial: boolean): void {
    const wasRecentlyDropped = this.#droppedHashes.delete(item.hash)
    this.#joinQueue(item, wasRecentlyDropped || skipsTrial ? this.#main : this.#trial)
    while (this.bytes > this.#budget) {
      const evictsFromTrial = this.#trial.bytes > this.#budget * TRIAL_SHARE || this.#main.bytes === 0
      const queue = evictsFromTrial ? this.#trial : this.#main
      this.#requeueOrDrop(queue.oldest as Entry | Block)
    }
  }

  /** If the item has uses left, spends one and moves the item to the back of the main queue. Otherwise drops it. */
  #requeueOrDrop(item: Entry | Block): void {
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
      this.#updateDetachedBytes(item)
    } else item.entry.blocks.delete(item.index)
  }

  /**
   * Updates the count of detached bytes, which are the bytes of removed entries that responses still read. Call this
   * after `entry` has left the cache or its number of readers has changed.
   */
  #updateDetachedBytes(entry: Entry): void {
    const isDetached = entry.readers > 0 && !entry.queue
    const isCounted = entry.detachedBytes > 0
    if (isDetached === isCounted) return
    this.#detachedBytes -= entry.detachedBytes
    entry.detachedBytes = 0
    if (!isDetached) return
    let blockBytes = 0
    for (const { bytes } of entry.blocks.values()) blockBytes += bytes.length
    // Free this entry's blocks if removed entries would otherwise take more memory than the whole cache may. Responses
    // that still read the entry must then use the disk or the origin. They fail if neither still has their version.
    if (this.#detachedBytes + blockBytes > this.size) entry.blocks.clear()
    entry.detachedBytes = entry.whole?.length ?? (entry.blocks.size > 0 ? blockBytes : 0)
    this.#detachedBytes += entry.detachedBytes
  }

  /**
   * Remembers the hash of a dropped item, keeping at most as many hashes as the cache has items. Old hashes are deleted
   * in batches, because finding the oldest member of a Set is slow.
   */
  #noteDropped(hash: number): void {
    const maxHashes = this.#trial.length + this.#main.length
    this.#droppedHashes.add(hash)
    if (this.#droppedHashes.size <= maxHashes) return
    const targetSize = maxHashes - Math.floor(maxHashes / 8)
    for (const oldest of this.#droppedHashes) {
      if (this.#droppedHashes.size <= targetSize) break
      this.#droppedHashes.delete(oldest)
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

function blockHashOf(entry: Entry, index: number): number {
  return (entry.hash + index + 1) | 0
}

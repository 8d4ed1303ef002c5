import { LRUCache } from 'lru-cache'
import { BLOCK_SIZE } from './blocks.ts'
import type { Block, Entry } from './entry.ts'

/** What an entry and a block cost beside their text and bytes. */
const ENTRY_WEIGHT = 1536
const BLOCK_WEIGHT = 256
/** What a fill holds outside the cache: the block that goes out, the next one, and what its store has read ahead. */
const FILL_WEIGHT = 5 * BLOCK_SIZE
/** Fills beyond these take their weight out of the budget, down to an eighth of it. */
const FREE_FILLS = 64

/** Entries and their blocks within one budget of bytes; the least recently used go first. */
export class Memory {
  /** Once the memory is full, an object that has this much makes room out of its own blocks. */
  readonly fairShare: number
  /** How many are under way. */
  fills = 0
  readonly #entries = new Map<string, Entry>()
  readonly #used: LRUCache<Entry | Block, true>

  constructor(size: number) {
    this.fairShare = size / 4
    this.#used = new LRUCache({
      maxSize: size,
      disposeAfter: (_, item) => {
        if ('index' in item) item.entry.blocks.delete(item.index)
        else this.remove(item)
      },
    })
  }

  get bytes(): number {
    return this.#used.calculatedSize
  }

  /** Whether one more block would push something out. */
  get full(): boolean {
    return this.bytes + BLOCK_SIZE + BLOCK_WEIGHT > this.#budget
  }

  get #budget(): number {
    const { maxSize } = this.#used
    return Math.max(maxSize - Math.max(this.fills - FREE_FILLS, 0) * FILL_WEIGHT, maxSize / 8)
  }

  get(id: string): Entry | undefined {
    const entry = this.#entries.get(id)
    if (entry) this.#used.get(entry)
    return entry
  }

  add(entry: Entry): void {
    const { id, metadata, whole } = entry
    const replaced = this.#entries.get(id)
    if (replaced) this.remove(replaced)
    const text = [id, metadata.type, metadata.name, metadata.etag, metadata.cacheControl].join('')
    this.#used.set(entry, true, { size: ENTRY_WEIGHT + 2 * text.length + (whole?.length ?? 0) })
    if (this.#used.has(entry)) this.#entries.set(id, entry)
  }

  remove(entry: Entry | undefined): void {
    if (!entry || !this.#holds(entry)) return
    this.#entries.delete(entry.id)
    for (const item of [entry, ...entry.blocks.values()]) this.#used.delete(item)
  }

  block(entry: Entry, index: number): Buffer | undefined {
    const block = entry.blocks.get(index)
    if (block) this.#used.get(block)
    return block?.bytes
  }

  addBlock(entry: Entry, index: number, bytes: Buffer): void {
    const size = bytes.length + BLOCK_WEIGHT
    // Also marks the entry as used, or a long download would push out its own.
    if (this.get(entry.id) !== entry || entry.blocks.has(index) || size > this.#used.maxSize / 2) return
    if (this.full && entry.blocks.size * BLOCK_SIZE >= this.fairShare) {
      const [oldest] = entry.blocks.values()
      if (oldest) this.#used.delete(oldest)
    }
    const block = { entry, index, bytes }
    entry.blocks.set(index, block)
    this.#used.set(block, true, { size })
    while (this.bytes > this.#budget) this.#used.pop()
  }

  clear(): void {
    // First, or the removal of each entry would run inside that of the one before.
    this.#entries.clear()
    this.#used.clear()
  }

  #holds(entry: Entry): boolean {
    return this.#entries.get(entry.id) === entry
  }
}

import { join } from 'node:path'
import { entriesOf, hasFolder, type ListedKey, sortByName } from '../../core/content/keys.ts'
import type { BrowseContext, FolderEntry } from '../../core/content/types.ts'
import { Scans } from '../shared/scans.ts'
import { namesIn } from './disk.ts'
import type { Layout } from './layout.ts'
import { recordsIn } from './record.ts'

/** Lists the keys of a store as folders. Each put or delete changes its shard's times, so only that is read again. */
export class BlobListing {
  readonly #layout: Layout
  readonly #shards = new Scans<ListedKey>()
  /** All keys in order, and the scans that they came from. It is kept only as long as the first of those is. */
  #sorted = new WeakMap<object, { shards: ListedKey[][]; keys: Promise<ListedKey[]> }>()

  constructor(layout: Layout) {
    this.#layout = layout
  }

  async browse(folder: string, context: BrowseContext = {}): Promise<AsyncIterable<FolderEntry> | undefined> {
    const keys = await this.#allKeys(context.signal)
    return hasFolder(keys, folder) ? entriesOf(keys, folder, context.after) : undefined
  }

  clear(): void {
    this.#shards.clear()
  }

  async #allKeys(signal: AbortSignal | undefined): Promise<ListedKey[]> {
    const shards: ListedKey[][] = []
    for (const name of await namesIn(this.#layout.keys)) {
      const shard = join(this.#layout.keys, name)
      shards.push(await this.#shards.of(name, shard, (wanted) => this.#readShard(shard, wanted), signal))
    }
    const [anchor = []] = shards
    const known = this.#sorted.get(anchor)
    if (known?.shards.length === shards.length && shards.every((shard, at) => shard === known.shards[at])) {
      return known.keys
    }
    const keys = sortByName(shards.flat())
    this.#sorted = new WeakMap([[anchor, { shards, keys }]])
    return keys
  }

  async #readShard(shard: string, signal: AbortSignal): Promise<ListedKey[]> {
    const keys: ListedKey[] = []
    for await (const { record } of recordsIn(this.#layout, shard)) {
      signal.throwIfAborted()
      if (record === 'damaged') continue
      keys.push({ name: record.key, size: record.size, modifiedAt: Date.parse(record.lastModified) })
    }
    return keys
  }
}

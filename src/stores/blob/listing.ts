// Implements `browse` for the blob store, which presents its keys as folders and files.

import { join } from 'node:path'
import { hasFolder, type ListedKey, listFolderEntries, sortByName } from '../../core/content/keys.ts'
import type { BrowseContext, FolderEntry } from '../../core/content/types.ts'
import { Scans } from '../shared/scans.ts'
import { namesIn } from './disk.ts'
import type { Layout } from './layout.ts'
import { recordsIn } from './record.ts'

/**
 * Lists the keys of a blob store as if they were files in folders. Each key has a record file in one of the subfolders
 * of keys/, which are called shards. A listing rereads only the shards whose timestamps have changed, since every put
 * or delete updates the timestamps of its shard.
 */
export class BlobListing {
  readonly #layout: Layout
  readonly #shards = new Scans<ListedKey>()
  /**
   * Caches the sorted list of all keys (`keys`) and the per-subfolder lists that it was built from (`shards`). This is
   * a WeakMap so that the sorted list can be garbage-collected once `#shards` evicts the first subfolder's list. That
   * first list is the key of the map's only entry.
   */
  #sorted = new WeakMap<object, { shards: ListedKey[][]; keys: Promise<ListedKey[]> }>()

  constructor(layout: Layout) {
    this.#layout = layout
  }

  async browse(folder: string, context: BrowseContext = {}): Promise<AsyncIterable<FolderEntry> | undefined> {
    const keys = await this.#allKeys(context.signal)
    return hasFolder(keys, folder) ? listFolderEntries(keys, folder, context.after) : undefined
  }

  clear(): void {
    this.#shards.clear()
  }

  /** Returns every key of the store, sorted. The last sort is reused if no shard has changed. */
  async #allKeys(signal: AbortSignal | undefined): Promise<ListedKey[]> {
    const shards: ListedKey[][] = []
    for (const name of await namesIn(this.#layout.keys)) {
      const shard = join(this.#layout.keys, name)
      shards.push(await this.#shards.of(name, shard, (scanSignal) => this.#readShard(shard, scanSignal), signal))
    }
    const [firstShard = []] = shards
    const cached = this.#sorted.get(firstShard)
    if (cached?.shards.length === shards.length && shards.every((shard, index) => shard === cached.shards[index])) {
      return cached.keys
    }
    const keys = sortByName(shards.flat())
    this.#sorted = new WeakMap([[firstShard, { shards, keys }]])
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

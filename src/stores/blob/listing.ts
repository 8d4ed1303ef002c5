// Implements `browse` for the blob store, which presents its keys as folders and files.

import { join } from 'node:path'
import { hasFolder, type ListedKey, listFolderEntries, sortByName } from '../../core/content/keys.ts'
import type { BrowseContext, FolderEntry } from '../../core/content/types.ts'
import { Scans } from '../shared/scans.ts'
import { namesIn } from './disk.ts'
import type { Layout } from './layout.ts'
import { recordsIn } from './record.ts'

/**
 * Lists the keys of a store as folders. The records are spread over subfolders of keys/, called shards. A put or delete
 * changes its shard's timestamps, so a listing rereads only the shards that have changed.
 */
export class BlobListing {
  readonly #layout: Layout
  readonly #shards = new Scans<ListedKey>()
  /**
   * Caches the sorted list of all keys, together with the lists from which it was built, one for each subfolder
   * (shard). The WeakMap has a single entry, whose key is the first shard's list. The sorted keys can thus be
   * garbage-collected as soon as `#shards` drops that list.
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

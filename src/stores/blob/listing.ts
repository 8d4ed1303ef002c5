import { join } from 'node:path'
import { type Batch, inOrder } from '../../content/in-order.ts'
import type { BrowseContext, FolderEntry } from '../../content/types.ts'
import { SharedScans } from '../../disk/shared-scans.ts'
import { namesIn } from './disk.ts'
import type { Layout } from './layout.ts'
import { recordsIn } from './record.ts'

interface Listed {
  key: string
  size: number
  modifiedAt: number
}

/** Lists the keys of a store as folders. Each put or delete changes its shard's times, so only that is read again. */
export class BlobListing {
  readonly #layout: Layout
  readonly #shards: SharedScans<Listed>

  constructor(layout: Layout) {
    this.#layout = layout
    this.#shards = new SharedScans(async (shard, checkWanted) => {
      const listed: Listed[] = []
      for await (const { record } of recordsIn(layout, shard)) {
        checkWanted()
        if (record !== 'damaged')
          listed.push({ key: record.key, size: record.size, modifiedAt: Date.parse(record.lastModified) })
      }
      return listed
    })
  }

  async browse(
    folder: string,
    { after = '', signal }: BrowseContext = {},
  ): Promise<AsyncIterable<FolderEntry> | undefined> {
    let exists = folder === ''
    const batches = inOrder<FolderEntry>(after, async (batch) => {
      for (const shard of await namesIn(this.#layout.keys)) {
        const listed = await this.#shards.of(join(this.#layout.keys, shard), signal)
        const within = listed.filter(({ key }) => key.startsWith(folder))
        exists ||= within.length > 0
        for (const each of within) offer(batch, each, folder)
      }
    })
    const first = await batches.next()
    if (!exists) return undefined
    return (async function* () {
      yield* first.value ?? []
      for await (const batch of batches) yield* batch
    })()
  }
}

function offer(batch: Batch<FolderEntry>, { key, size, modifiedAt }: Listed, folder: string): void {
  const slash = key.indexOf('/', folder.length)
  const name = key.slice(folder.length, slash < 0 ? undefined : slash + 1)
  if (batch.wants(name)) batch.offer(slash < 0 ? { name, size, lastModified: new Date(modifiedAt) } : { name })
}

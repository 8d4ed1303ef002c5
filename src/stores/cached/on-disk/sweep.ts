import { lstat } from 'node:fs/promises'
import { loadAhead } from '../../../content/waiting.ts'
import { listOwnFiles, listShards, removeFile, unlessMissing } from './layout.ts'

/** The most files that one pass remembers, and so evicts. */
const CANDIDATES = 50_000
const AT_ONCE = 32

interface CachedFile {
  path: string
  bytes: number
  usedAt: number
}

/** Deletes the least recently used files until at most `target` bytes are left, and gives how many are. */
export async function sweep(root: string, target: number, onEvict: (path: string) => void): Promise<number> {
  while (true) {
    const { total, oldest } = await survey(root)
    let left = total
    const evicted: string[] = []
    for (const { path, bytes } of oldest) {
      if (left <= target) break
      evicted.push(path)
      left -= bytes
    }
    await inBatches(evicted, (path) => removeFile(path).then(() => onEvict(path)))
    if (left <= target) return left
  }
}

export async function inBatches<Item>(items: Item[], work: (item: Item) => Promise<unknown>): Promise<void> {
  for await (const _ of loadAhead(items, AT_ONCE, work));
}

async function survey(root: string): Promise<{ total: number; oldest: CachedFile[] }> {
  let total = 0
  let files: CachedFile[] = []
  const oldest = (): CachedFile[] => files.sort((a, b) => a.usedAt - b.usedAt).slice(0, CANDIDATES)
  for (const shard of await listShards(root)) {
    await inBatches(await listOwnFiles(shard), async (path) => {
      const stats = await lstat(path).catch(unlessMissing)
      if (!stats) return
      // Segments are sparse. Some file systems count no blocks until they have written them.
      const bytes = stats.blocks > 1 ? stats.blocks * 512 : Math.max(stats.size, 512)
      total += bytes
      files.push({ path, bytes, usedAt: stats.mtimeMs })
    })
    if (files.length > 2 * CANDIDATES) files = oldest()
  }
  return { total, oldest: oldest() }
}

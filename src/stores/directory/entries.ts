import type { Dir } from 'node:fs'
import { opendir } from 'node:fs/promises'
import { compareNames } from '../../content/keys.ts'
import type { FolderEntry } from '../../content/types.ts'
import { statPath, unlessRefused } from '../../disk/system-calls.ts'

/** A folder is read once for each batch, so that the memory it takes does not grow with the folder. */
const BATCH = 2000
const STATS_AT_ONCE = 32

export interface Visibility {
  showsName(name: string): boolean
  followsLink(path: string): Promise<boolean>
}

/** The files and subfolders of the folder at `path` (which ends in a separator), in order from `after` on. */
export async function* directoryEntries(path: string, visibility: Visibility, after = ''): AsyncGenerator<FolderEntry> {
  for (let cursor: string | undefined = after; cursor !== undefined; ) {
    const folder = await opendir(path, { bufferSize: 1024 }).catch(unlessRefused)
    const names: string[] = folder ? await nextNames(folder, path, visibility, cursor) : []
    for (let at = 0; at < names.length; at += STATS_AT_ONCE) {
      const entries = await Promise.all(names.slice(at, at + STATS_AT_ONCE).map((name) => describe(path, name)))
      yield* entries.filter((entry) => entry !== undefined)
    }
    cursor = names.length === BATCH ? names.at(-1) : undefined
  }
}

async function nextNames(folder: Dir, path: string, visibility: Visibility, after: string): Promise<string[]> {
  let names: string[] = []
  const firstBatch = (): string[] => names.sort(compareNames).slice(0, BATCH)
  for await (const entry of folder) {
    if (!visibility.showsName(entry.name)) continue
    const link = entry.isSymbolicLink() && path + entry.name
    if (link && !(await visibility.followsLink(link))) continue
    const name = (link ? await statPath(link) : entry)?.isDirectory() ? `${entry.name}/` : entry.name
    if (compareNames(name, after) > 0) names.push(name)
    if (names.length >= 4 * BATCH) names = firstBatch()
  }
  return firstBatch()
}

async function describe(path: string, name: string): Promise<FolderEntry | undefined> {
  const stats = await statPath(path + name)
  if (!stats?.isFile() && !stats?.isDirectory()) return undefined
  return { name, size: stats.isFile() ? Number(stats.size) : undefined, lastModified: stats.mtime }
}

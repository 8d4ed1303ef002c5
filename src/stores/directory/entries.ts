// Lists a folder in order. Its names are read and sorted once, so that a later page costs no more than its own entries.
import { opendir } from 'node:fs/promises'
import { LRUCache } from 'lru-cache'
import { compareNames, firstPast, sortByName } from '../../content/keys.ts'
import type { BrowseContext, FolderEntry } from '../../content/types.ts'
import { loadAhead } from '../../content/waiting.ts'
import { statPath, unlessRefused } from '../../disk/open-file.ts'
import { MOST_KEPT, Scans } from '../../disk/scans.ts'

const STATS_AT_ONCE = 8

export interface Visibility {
  showsName(name: string): boolean
  followsLink(path: string): Promise<boolean>
}

interface Name {
  /** That of a folder, or of a link to one, ends in a slash. */
  name: string
  isLink: boolean
}

export class FolderListings {
  readonly #scans = new Scans<Name>()
  /** A folder with more names than can be kept is read in windows. This is the name after which its latest begins. */
  readonly #windowStarts = new LRUCache<string, string>({ max: 256 })

  /** The files and subfolders of the folder at `path`, which ends in a separator. */
  async *entries(path: string, visibility: Visibility, context: BrowseContext = {}): AsyncGenerator<FolderEntry> {
    const { after = '', signal } = context
    const latest = this.#windowStarts.get(path) ?? ''
    let start = compareNames(latest, after) <= 0 ? latest : ''
    for (let cursor = after; ; start = cursor) {
      const from = start
      const names = await this.#scans.of(`${path}\0${from}`, path, (wanted) => readNames(path, from, wanted), signal)
      const first = firstPast(names, (name) => compareNames(name, cursor) > 0)
      const entries = loadAhead(rest(names, first), STATS_AT_ONCE, (name) => describe(path, name, visibility), signal)
      for await (const entry of entries) if (entry && compareNames(entry.name, after) > 0) yield entry
      if (names.length < MOST_KEPT) return
      if (first < names.length) cursor = names.at(-1)?.name ?? cursor
      this.#windowStarts.set(path, cursor)
    }
  }

  clear(): void {
    this.#scans.clear()
  }
}

function* rest(names: Name[], first: number): Generator<Name> {
  for (let index = first; index < names.length; index++) yield names[index] as Name
}

/** The first names that come after `after`, sorted, and as many as can be kept. */
async function readNames(path: string, after: string, signal: AbortSignal): Promise<Name[]> {
  let names: Name[] = []
  for await (const entry of (await opendir(path, { bufferSize: 1024 }).catch(unlessRefused)) ?? []) {
    signal.throwIfAborted()
    const isLink = entry.isSymbolicLink()
    const isFolder = (isLink ? await statPath(path + entry.name) : entry)?.isDirectory()
    const name = isFolder ? `${entry.name}/` : entry.name
    if (compareNames(name, after) > 0) names.push({ name, isLink })
    if (names.length === 2 * MOST_KEPT) names = (await sortByName(names)).slice(0, MOST_KEPT)
  }
  return (await sortByName(names)).slice(0, MOST_KEPT)
}

async function describe(path: string, listed: Name, visibility: Visibility): Promise<FolderEntry | undefined> {
  const name = listed.name.replace(/\/$/, '')
  if (!visibility.showsName(name) || (listed.isLink && !(await visibility.followsLink(path + name)))) return undefined
  const stats = await statPath(path + name)
  if (stats?.isDirectory()) return { name: `${name}/`, size: undefined, lastModified: stats.mtime }
  return stats?.isFile() ? { name, size: Number(stats.size), lastModified: stats.mtime } : undefined
}

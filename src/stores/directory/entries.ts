// Lists a folder of the directory store in sorted order. The folder's names are read and sorted once, so that each
// later page of the listing only has to look up its own entries.

import type { BigIntStats } from 'node:fs'
import { opendir } from 'node:fs/promises'
import { dirname } from 'node:path'
import { LRUCache } from 'lru-cache'
import { compareNames, firstIndexWhere, sortByName } from '../../core/content/keys.ts'
import type { BrowseContext, FolderEntry } from '../../core/content/types.ts'
import { Budget, type Lease } from '../../util/budget.ts'
import { loadAhead, nextTurn } from '../../util/waiting.ts'
import { FileVersion } from '../shared/file-version.ts'
import { findLocalDisk, type LocalDisk } from '../shared/local-disk.ts'
import { realPath, statPath, unlessRefused } from '../shared/open-file.ts'
import { MAX_CACHED_ENTRIES, Scans } from '../shared/scans.ts'
import { withSlash } from './guard.ts'

const MAX_CONCURRENT_STATS = 8
/**
 * A listing yields to the event loop after this many entries, since its synchronous `stat` calls block other requests.
 */
const STATS_PER_TURN = 32
/** A folder's files probably stay in the kernel's caches for this long after the folder is listed. */
const KERNEL_CACHE_LIFETIME_MS = 60_000
/** If a scan finds more names than this, it waits for a free slot in `largeScans` before it reads the rest. */
const LARGE_FOLDER_NAMES = 4096
const MAX_LARGE_SCANS = 4

/** Limits the concurrent scans of large folders. The limit is process-wide, because all scans use the same heap. */
const largeScans = new Budget('listings of large folders', MAX_LARGE_SCANS)

/** Decides which entries a listing includes. */
export interface Visibility {
  showsName(name: string): boolean
  followsLink(path: string): Promise<boolean>
}

interface ScannedName {
  /** The entry's name. It ends in a slash if the entry is a folder or a link to a folder. */
  name: string
  isLink: boolean
}

/** Lists the folders of one store, and caches their sorted names. */
export class FolderListings {
  readonly #scans = new Scans<ScannedName>()
  /**
   * If a folder has more names than the cache can hold, its names are read in sorted batches (windows). This maps the
   * folder's path to the name that comes just before the latest batch, so that the next page can reuse that batch.
   */
  readonly #windowStarts = new LRUCache<string, string>({ max: 256 })
  /**
   * Maps each folder that was recently listed in full to the local disk that it is on. The next listing of such a
   * folder can call `stat` synchronously. The map is `undefined` if the `inlineReads` option is off.
   */
  readonly #recentlyListed: LRUCache<string, LocalDisk> | undefined

  /**
   * With `inlineReads`, `stat` is called synchronously for the entries of a recently listed folder on a fast local
   * disk.
   */
  constructor(inlineReads = false) {
    this.#recentlyListed = inlineReads ? new LRUCache({ max: 4096, ttl: KERNEL_CACHE_LIFETIME_MS }) : undefined
  }

  /** Yields the files and subfolders of the folder at `path`, which must end in a separator. */
  async *entries(path: string, visibility: Visibility, context: BrowseContext = {}): AsyncGenerator<FolderEntry> {
    const { after = '', signal } = context
    const latestStart = this.#windowStarts.get(path) ?? ''
    let windowStart = compareNames(latestStart, after) <= 0 ? latestStart : ''
    const disk = this.#recentlyListed?.get(path)
    const load = (name: ScannedName) => toFolderEntry(path, name, visibility, name.isLink ? undefined : disk)
    let count = 0
    let cursor = after
    while (true) {
      const from = windowStart
      const scan = (scanSignal: AbortSignal) => readNames(path, from, scanSignal)
      const names = await this.#scans.of(`${path}\0${from}`, path, scan, signal)
      const first = firstIndexWhere(names, (name) => compareNames(name, cursor) > 0)
      for await (const entry of loadAhead(namesFrom(names, first), MAX_CONCURRENT_STATS, load, signal)) {
        if (entry && compareNames(entry.name, after) > 0) yield entry
        count++
        if (count % STATS_PER_TURN === 0) await nextTurn()
      }
      const isLastWindow = names.length < MAX_CACHED_ENTRIES
      if (isLastWindow) {
        if (after === '') await this.#noteListed(path)
        return
      }
      if (first < names.length) cursor = names.at(-1)?.name ?? cursor
      this.#windowStarts.set(path, cursor)
      windowStart = cursor
    }
  }

  clear(): void {
    this.#scans.clear()
  }

  /**
   * Records that the folder at `path` was just listed in full, and which local disk it is on. The folder's entries are
   * now in the kernel's caches, so the next listing can call `stat` synchronously.
   */
  async #noteListed(path: string): Promise<void> {
    const stats = this.#recentlyListed && (await statPath(path))
    const disk = stats && (await findLocalDisk(`${path}.`, stats.dev))
    if (disk) this.#recentlyListed?.set(path, disk)
  }
}

/** Yields the names from the index `first` on, without copying the array. */
function* namesFrom(names: ScannedName[], first: number): Generator<ScannedName> {
  for (let index = first; index < names.length; index++) yield names[index] as ScannedName
}

/** Returns the first `MAX_CACHED_ENTRIES` names that sort after `after`, in order. */
async function readNames(path: string, after: string, signal: AbortSignal): Promise<ScannedName[]> {
  let names: ScannedName[] = []
  let lease: Lease | undefined
  try {
    const folder = await opendir(path, { bufferSize: 1024 }).catch(unlessRefused)
    for await (const entry of folder ?? []) {
      signal.throwIfAborted()
      const isLink = entry.isSymbolicLink()
      const target = isLink ? await statPath(path + entry.name) : entry
      const name = target?.isDirectory() ? `${entry.name}/` : entry.name
      if (compareNames(name, after) > 0) names.push({ name, isLink })
      if (names.length > LARGE_FOLDER_NAMES) lease ??= await largeScans.take(1, signal)
      // Whenever twice the needed number of names has been collected, keep only the half that sorts first. This bounds
      // the memory that a huge folder takes.
      if (names.length === 2 * MAX_CACHED_ENTRIES) names = (await sortByName(names)).slice(0, MAX_CACHED_ENTRIES)
    }
    return (await sortByName(names)).slice(0, MAX_CACHED_ENTRIES)
  } finally {
    lease?.release()
  }
}

/** Returns the listing's entry for a name, or `undefined` if it is hidden, gone, or neither a file nor a folder. */
async function toFolderEntry(
  path: string,
  listed: ScannedName,
  visibility: Visibility,
  disk: LocalDisk | undefined,
): Promise<FolderEntry | undefined> {
  const name = listed.name.replace(/\/$/, '')
  if (!visibility.showsName(name)) return undefined
  if (listed.isLink && !(await visibility.followsLink(path + name))) return undefined
  const stats = await statPath(path + name, disk)
  if (stats?.isFile()) {
    const executable = (Number(stats.mode) & 0o100) !== 0
    return { name, size: Number(stats.size), lastModified: stats.mtime, fileEtag: etagFromStats(stats), executable }
  }
  if (!stats?.isDirectory()) return undefined
  const folder = { name: `${name}/`, size: undefined, lastModified: stats.mtime }
  if (!listed.isLink) return folder
  return { ...folder, isCircular: await isCircularLink(path + name), linkId: `${await realPath(path)}/${name}` }
}

/**
 * Returns the ETag that the file gets when it is served, computed from `stats` alone. Returns `undefined` if the file's
 * permissions may prevent opening it. Also returns `undefined` if a build tool gave the file a fixed mtime, because the
 * ETag may then be a hash of the file's bytes.
 */
function etagFromStats(stats: BigIntStats): string | undefined {
  const mode = Number(stats.mode)
  const isReadableByAll = (mode & 0o444) === 0o444
  const isReadable = isReadableByAll || ((mode & 0o400) !== 0 && Number(stats.uid) === process.geteuid?.())
  const { etag, modifiedAt } = new FileVersion(stats, 0)
  return isReadable && modifiedAt !== undefined ? etag : undefined
}

/** Returns whether `link` points back to a folder on the link's own path, or to an ancestor of such a folder. */
async function isCircularLink(link: string): Promise<boolean> {
  const target = await realPath(link)
  for (let path = link; target !== undefined && path !== dirname(path); path = dirname(path)) {
    const ancestor = await realPath(dirname(path))
    if (ancestor !== undefined && withSlash(ancestor).startsWith(withSlash(target))) return true
  }
  return false
}

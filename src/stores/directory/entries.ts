// Lists a folder in order. Its names are read and sorted once, so that a later page costs no more than its own entries.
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
import { MOST_KEPT, Scans } from '../shared/scans.ts'
import { withSlash } from './guard.ts'

const STATS_AT_ONCE = 8
/** Calls that are made inline would never let anyone else in, so other requests get a turn after so many. */
const STATS_PER_TURN = 32
/** For how many milliseconds after it was listed a folder's files are probably still in the kernel's caches. */
const LATELY_MS = 60_000
/** A folder with more names than this waits for its turn among the large ones before the rest is read. */
const LARGE_FOLDER = 4096
const MAX_LARGE_SCANS = 4

const largeScans = new Budget('listings of large folders', MAX_LARGE_SCANS)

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
  /** The disks of the folders that were lately listed to their end. Absent where no call may be made inline. */
  readonly #latelyListed: LRUCache<string, LocalDisk> | undefined

  /** With `inlineReads`, a folder that was lately listed on a quick local disk is examined on the event loop. */
  constructor(inlineReads = false) {
    this.#latelyListed = inlineReads ? new LRUCache({ max: 4096, ttl: LATELY_MS }) : undefined
  }

  /** The files and subfolders of the folder at `path`, which ends in a separator. */
  async *entries(path: string, visibility: Visibility, context: BrowseContext = {}): AsyncGenerator<FolderEntry> {
    const { after = '', signal } = context
    const latest = this.#windowStarts.get(path) ?? ''
    let start = compareNames(latest, after) <= 0 ? latest : ''
    const disk = this.#latelyListed?.get(path)
    const load = (name: Name) => describe(path, name, visibility, name.isLink ? undefined : disk)
    let count = 0
    for (let cursor = after; ; start = cursor) {
      const from = start
      const names = await this.#scans.of(`${path}\0${from}`, path, (wanted) => readNames(path, from, wanted), signal)
      const first = firstIndexWhere(names, (name) => compareNames(name, cursor) > 0)
      for await (const entry of loadAhead(rest(names, first), STATS_AT_ONCE, load, signal)) {
        if (entry && compareNames(entry.name, after) > 0) yield entry
        if (++count % STATS_PER_TURN === 0) await nextTurn()
      }
      if (names.length < MOST_KEPT) return after === '' ? await this.#noteListed(path) : undefined
      if (first < names.length) cursor = names.at(-1)?.name ?? cursor
      this.#windowStarts.set(path, cursor)
    }
  }

  clear(): void {
    this.#scans.clear()
  }

  async #noteListed(path: string): Promise<void> {
    const stats = this.#latelyListed && (await statPath(path))
    const disk = stats && (await findLocalDisk(`${path}.`, stats.dev))
    if (disk) this.#latelyListed?.set(path, disk)
  }
}

function* rest(names: Name[], first: number): Generator<Name> {
  for (let index = first; index < names.length; index++) yield names[index] as Name
}

/** The first names that come after `after`, sorted, and as many as can be kept. */
async function readNames(path: string, after: string, signal: AbortSignal): Promise<Name[]> {
  let names: Name[] = []
  let lease: Lease | undefined
  try {
    for await (const entry of (await opendir(path, { bufferSize: 1024 }).catch(unlessRefused)) ?? []) {
      signal.throwIfAborted()
      const isLink = entry.isSymbolicLink()
      const isFolder = (isLink ? await statPath(path + entry.name) : entry)?.isDirectory()
      const name = isFolder ? `${entry.name}/` : entry.name
      if (compareNames(name, after) > 0) names.push({ name, isLink })
      if (names.length > LARGE_FOLDER) lease ??= await largeScans.take(1, signal)
      if (names.length === 2 * MOST_KEPT) names = (await sortByName(names)).slice(0, MOST_KEPT)
    }
    return (await sortByName(names)).slice(0, MOST_KEPT)
  } finally {
    lease?.release()
  }
}

async function describe(
  path: string,
  listed: Name,
  visibility: Visibility,
  disk: LocalDisk | undefined,
): Promise<FolderEntry | undefined> {
  const name = listed.name.replace(/\/$/, '')
  if (!visibility.showsName(name) || (listed.isLink && !(await visibility.followsLink(path + name)))) return undefined
  const stats = await statPath(path + name, disk)
  if (stats?.isFile()) {
    const executable = (Number(stats.mode) & 0o100) !== 0
    return { name, size: Number(stats.size), lastModified: stats.mtime, fileEtag: etagOf(stats), executable }
  }
  if (!stats?.isDirectory()) return undefined
  const folder = { name: `${name}/`, size: undefined, lastModified: stats.mtime }
  if (!listed.isLink) return folder
  return { ...folder, isCircular: await leadsBack(path + name), linkId: `${await realPath(path)}/${name}` }
}

/** Only opening tells the tag of a file that has a build tool's date, or whether a file with strict permissions opens. */
function etagOf(stats: BigIntStats): string | undefined {
  const mode = Number(stats.mode)
  const isReadable = (mode & 0o444) === 0o444 || ((mode & 0o400) !== 0 && Number(stats.uid) === process.geteuid?.())
  const { etag, modifiedAt } = new FileVersion(stats, 0)
  return isReadable && modifiedAt !== undefined ? etag : undefined
}

/** Whether the folder that `link` points to is, or holds, one of the folders on the way to the link. */
async function leadsBack(link: string): Promise<boolean> {
  const target = await realPath(link)
  for (let path = link; target !== undefined && path !== dirname(path); path = dirname(path)) {
    const passed = await realPath(dirname(path))
    if (passed !== undefined && withSlash(passed).startsWith(withSlash(target))) return true
  }
  return false
}

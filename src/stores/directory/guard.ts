// Which files a folder may serve: those that lie under its root once every symbolic link is resolved, and only under
// the name that the disk has for them.

import { readdir } from 'node:fs/promises'
import { dirname, sep } from 'node:path'
import { LRUCache } from 'lru-cache'
import type { Place } from '../shared/known-files.ts'
import type { LocalDisk } from '../shared/local-disk.ts'
import { OpenFile, readLink, realPath, statPath, unlessRefused } from '../shared/open-file.ts'

/** For how many milliseconds a folder's files share the finding that it is still in place. */
const FOLDER_LIFETIME = 1000

export class Confinement {
  readonly #root: string
  readonly #foldersSeenAt = new LRUCache<string, number>({ max: 4096 })

  constructor(root: string) {
    this.#root = withSlash(root)
  }

  /** Given the open `file`, it asks about that rather than its name, so that swapping a link in between gains nothing. */
  async placeOf(path: string, file?: OpenFile, disk?: LocalDisk): Promise<Place | undefined> {
    const found = await (file ? pathOfOpenFile(path, file) : realPath(path, disk))
    if (found === undefined) return undefined
    const real = withSlash(found)
    // A real path has no links in it, so one that starts with the root shows that the root has none either.
    // Any other root is resolved each time, since a deployment may point it somewhere else.
    const realRoot = real.startsWith(this.#root) ? this.#root : await realPath(this.#root, disk)
    if (realRoot === undefined || !real.startsWith(withSlash(realRoot))) return undefined
    // Below the root, `path` has the forward slashes of a key, on Windows too.
    const asked = withSlash(path.slice(this.#root.length - 1).replaceAll('/', sep))
    return real.slice(withSlash(realRoot).length - 1) === asked ? 'direct' : 'linked'
  }

  /** For a file that has not changed since it was found at `place`, and so has not been moved itself. */
  async stillHolds(path: string, place: Place, disk: LocalDisk | undefined): Promise<boolean> {
    if (place === 'linked') return (await this.placeOf(path, undefined, disk)) !== undefined
    const [folder, now] = [dirname(path), Date.now()]
    if (Math.abs(now - (this.#foldersSeenAt.get(folder) ?? 0)) < FOLDER_LIFETIME) return true
    if (!(await this.placeOf(folder, undefined, disk))) return false
    this.#foldersSeenAt.set(folder, now)
    return true
  }
}

async function pathOfOpenFile(path: string, { fd, stats, disk }: OpenFile): Promise<string | undefined> {
  const fromKernel = process.platform === 'linux' ? await readLink(`/proc/self/fd/${fd}`, disk) : undefined
  if (fromKernel) return fromKernel
  const real = await realPath(path)
  // The file is opened again because only two descriptors can be compared. Some versions of Node.js for Windows give
  // no device for a path, and a file on another volume may have the same inode.
  const named = real === undefined ? undefined : await OpenFile.open(real, true)
  await named?.release()
  return named?.stats.dev === stats.dev && named.stats.ino === stats.ino ? real : undefined
}

export function withSlash(path: string): string {
  return path.endsWith(sep) ? path : path + sep
}

// A file system that ignores case, or Unicode's forms, finds a file under spellings that a guard does not expect.
// Only a folder's listing tells the true one, so that is read where a second spelling turns out to work.

const LIFETIME = 2000
/** Short names, and endings that FAT and SMB drop. */
const MAYBE_AN_ALIAS = /~\d|[. ]$/

export class Spelling {
  readonly #base: string
  readonly #rightFolders = new LRUCache<string, true>({ max: 1024, ttl: LIFETIME })
  readonly #listings = new LRUCache<string, Set<string>>({
    maxSize: 200_000,
    sizeCalculation: (names) => names.size + 1,
    ttl: LIFETIME,
  })

  /** `base` ends in a separator. */
  constructor(base: string) {
    this.#base = base
  }

  /** Whether each name of `key`, which is known to lead somewhere, is written as its folder has it. */
  async isRight(key: string, disk?: LocalDisk): Promise<boolean> {
    const nameAt = key.lastIndexOf('/') + 1
    const parent = key.slice(0, Math.max(nameAt - 1, 0))
    if (parent && !this.#rightFolders.has(parent)) {
      if (!(await this.isRight(parent))) return false
      this.#rightFolders.set(parent, true)
    }
    const [folder, name] = [this.#base + key.slice(0, nameAt), key.slice(nameAt)]
    return !(await mayBeAnAlias(folder, name, disk)) || this.#isListed(folder, name)
  }

  async #isListed(folder: string, name: string): Promise<boolean> {
    if (this.#listings.get(folder)?.has(name)) return true
    const names = new Set(await readdir(folder).catch(unlessRefused))
    this.#listings.set(folder, names)
    return names.has(name)
  }
}

async function mayBeAnAlias(folder: string, name: string, disk?: LocalDisk): Promise<boolean> {
  if (MAYBE_AN_ALIAS.test(name)) return true
  // File systems differ in which letters beyond ASCII they fold.
  const others = [
    name.replace(/[a-z]/gi, swapCase),
    name.replace(/./gu, swapCase),
    name.normalize('NFC'),
    name.normalize('NFD'),
  ]
  for (const other of new Set(others)) {
    if (other !== name && (await statPath(folder + other, disk))) return true
  }
  return false
}

function swapCase(letter: string): string {
  const swapped = letter === letter.toLowerCase() ? letter.toUpperCase() : letter.toLowerCase()
  return swapped.length === letter.length ? swapped : letter
}

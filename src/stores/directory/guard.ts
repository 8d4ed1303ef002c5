// Decides which files a directory store may serve. The file's real path, with all symbolic links resolved, must lie
// under the root. The request must also use the exact name that the file has on the disk.

import { readdir } from 'node:fs/promises'
import { dirname, sep } from 'node:path'
import { LRUCache } from 'lru-cache'
import type { Place } from '../shared/known-files.ts'
import type { LocalDisk } from '../shared/local-disk.ts'
import { OpenFile, readLink, realPath, statPath, unlessRefused } from '../shared/open-file.ts'

/** After a folder is found inside the root, that result is trusted for this long, for all of the folder's files. */
const FOLDER_CHECK_LIFETIME_MS = 1000

/** Checks that paths stay inside the root. */
export class Confinement {
  readonly #root: string
  /** When each folder was last found inside the root, in epoch milliseconds. */
  readonly #foldersCheckedAt = new LRUCache<string, number>({ max: 4096 })

  constructor(root: string) {
    this.#root = withSlash(root)
  }

  /**
   * Returns `undefined` if `path` leads outside the root or leads nowhere. Otherwise returns `linked` if the path
   * passes through a symbolic link below the root, and `direct` if it does not. If the open `file` is given, that file
   * is checked instead of its name, so an attacker gains nothing by swapping a link after the open.
   */
  async placeOf(path: string, file?: OpenFile, disk?: LocalDisk): Promise<Place | undefined> {
    const found = await (file ? pathOfOpenFile(path, file) : realPath(path, disk))
    if (found === undefined) return undefined
    const real = withSlash(found)
    // Find the root's real path. `real` contains no links, so if it starts with the configured root, that root is
    // already a real path. Otherwise the root may be a link. Resolve it every time, because a deployment may change its
    // target.
    const realRoot = real.startsWith(this.#root) ? this.#root : await realPath(this.#root, disk)
    if (realRoot === undefined || !real.startsWith(withSlash(realRoot))) return undefined
    // Convert the separators. The part of `path` below the root is a key, so it has forward slashes even on Windows.
    const requested = withSlash(path.slice(this.#root.length - 1).replaceAll('/', sep))
    return real.slice(withSlash(realRoot).length - 1) === requested ? 'direct' : 'linked'
  }

  /**
   * Returns whether a file that was found inside the root is still there. The caller must first check that the file's
   * `stat` is unchanged, which proves that the file itself was not moved. For a path without symbolic links (`direct`),
   * only the parent folder is then checked. A path with links is resolved again in full.
   */
  async isStillInside(path: string, place: Place, disk: LocalDisk | undefined): Promise<boolean> {
    if (place === 'linked') return (await this.placeOf(path, undefined, disk)) !== undefined
    const folder = dirname(path)
    const now = Date.now()
    if (Math.abs(now - (this.#foldersCheckedAt.get(folder) ?? 0)) < FOLDER_CHECK_LIFETIME_MS) return true
    if (!(await this.placeOf(folder, undefined, disk))) return false
    this.#foldersCheckedAt.set(folder, now)
    return true
  }
}

/** Returns the real path of an open file, or `undefined` if that path cannot be established. */
async function pathOfOpenFile(path: string, { fd, stats, disk }: OpenFile): Promise<string | undefined> {
  const fromKernel = process.platform === 'linux' ? await readLink(`/proc/self/fd/${fd}`, disk) : undefined
  if (fromKernel) return fromKernel
  const real = await realPath(path)
  // Confirm that `real` is the file that we have open, by opening `real` and comparing device and inode. A plain `stat`
  // would not do, because some versions of Node.js for Windows omit the device from it. Without the device, a file on
  // another volume could match by having the same inode.
  const reopened = real === undefined ? undefined : await OpenFile.open(real, true)
  await reopened?.release()
  return reopened?.stats.dev === stats.dev && reopened.stats.ino === stats.ino ? real : undefined
}

/** Returns `path` with a trailing separator. */
export function withSlash(path: string): string {
  return path.endsWith(sep) ? path : path + sep
}

// Some file systems ignore letter case or Unicode normalization. There, a request for `SECRET.txt` opens `secret.txt`,
// and could bypass an access rule. Only the folder's listing shows the true spelling. So the listing is read whenever a
// second spelling of the requested name also finds a file.

/**
 * How long two things are cached: the names that a folder contains, and the fact that a folder's path is spelled
 * correctly.
 */
const SPELLING_LIFETIME_MS = 2000
/**
 * Matches names that may open a file with a different name. These are Windows short names such as GIT~1, and names that
 * end in a dot or a space, which FAT and SMB ignore.
 */
const MAYBE_AN_ALIAS = /~\d|[. ]$/

/** Checks that keys are spelled exactly as the names on the disk are. */
export class Spelling {
  readonly #base: string
  readonly #exactFolders = new LRUCache<string, true>({ max: 1024, ttl: SPELLING_LIFETIME_MS })
  readonly #listings = new LRUCache<string, Set<string>>({
    maxSize: 200_000,
    sizeCalculation: (names) => names.size + 1,
    ttl: SPELLING_LIFETIME_MS,
  })

  /** `base` is the root's path, with a trailing separator. */
  constructor(base: string) {
    this.#base = base
  }

  /** Returns whether every segment of `key` is spelled as its folder lists it. The key must be known to exist. */
  async isExact(key: string, disk?: LocalDisk): Promise<boolean> {
    const nameStart = key.lastIndexOf('/') + 1
    const parent = key.slice(0, Math.max(nameStart - 1, 0))
    if (parent && !this.#exactFolders.has(parent)) {
      if (!(await this.isExact(parent))) return false
      this.#exactFolders.set(parent, true)
    }
    const folder = this.#base + key.slice(0, nameStart)
    const name = key.slice(nameStart)
    return !(await mayBeAnAlias(folder, name, disk)) || this.#isListed(folder, name)
  }

  /** Returns whether the folder lists exactly this name. A cached listing that lacks the name is read again. */
  async #isListed(folder: string, name: string): Promise<boolean> {
    if (this.#listings.get(folder)?.has(name)) return true
    const names = new Set(await readdir(folder).catch(unlessRefused))
    this.#listings.set(folder, names)
    return names.has(name)
  }
}

/**
 * Returns whether `name` may differ from the file's true name. It may differ if it looks like a Windows alias such as
 * GIT~1. It may also differ if a file is still found after the name's letter case or Unicode form is changed.
 */
async function mayBeAnAlias(folder: string, name: string, disk?: LocalDisk): Promise<boolean> {
  if (MAYBE_AN_ALIAS.test(name)) return true
  // Try one variant that swaps the case of only the ASCII letters, and another that swaps the case of all letters. File
  // systems differ in which letters they treat as case-insensitive.
  const variants = [
    name.replace(/[a-z]/gi, swapCase),
    name.replace(/./gu, swapCase),
    name.normalize('NFC'),
    name.normalize('NFD'),
  ]
  for (const variant of new Set(variants)) {
    if (variant !== name && (await statPath(folder + variant, disk))) return true
  }
  return false
}

function swapCase(letter: string): string {
  const swapped = letter === letter.toLowerCase() ? letter.toUpperCase() : letter.toLowerCase()
  return swapped.length === letter.length ? swapped : letter
}

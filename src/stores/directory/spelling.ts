// A file system that ignores case, or Unicode's forms, finds a file under spellings that a guard does not expect.
// Only a folder's listing tells the true one, so that is read where a second spelling turns out to work.

import { readdir } from 'node:fs/promises'
import { LRUCache } from 'lru-cache'
import type { LocalDisk } from '../../disk/local-disk.ts'
import { statPath, unlessRefused } from '../../disk/system-calls.ts'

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

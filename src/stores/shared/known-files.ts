// Remembers what was learned about the last version of each file, such as its sniffed type, so that the work is not
// repeated when the file is opened again.

import { randomInt } from 'node:crypto'
import type { Memo } from '../../core/content/types.ts'
import type { FileVersion } from './file-version.ts'
import type { LocalDisk } from './local-disk.ts'

const IDENTITY_PARTS = 5
/**
 * The seed of the process's path hashes. It is random, so that nobody can work out a second spelling with the same
 * hash.
 */
const SEED = randomInt(2 ** 31)

/** How a path leads to a file under a root: without any symbolic link below the root, or through a link. */
export type Place = 'direct' | 'linked'

/** What has been learned about one version of a file. */
export interface FileNotes extends Memo {
  /** An ETag made from the bytes, for a file whose date is a build tool's fixed date. */
  etag: string | undefined
  /** The local disk that holds the file, if calls on the file may be made inline. */
  disk: LocalDisk | undefined
  place: Place
  /** When the file was last found to be inside the root, in epoch milliseconds. */
  checkedAt: number
}

/**
 * Holds the last version seen at each path, with its notes. The oldest entry is evicted first. Versions are stored in a
 * table of numbers, because a version object and a path for each file would take several times the memory. Paths that
 * share a hash only evict each other, because a version is recognized by its whole identity.
 */
export class KnownFiles {
  readonly #rows = new Map<number, number>()
  readonly #capacity: number
  readonly #pathHashes: number[] = []
  readonly #notes: FileNotes[] = []
  #identities = new BigInt64Array(IDENTITY_PARTS)
  #nextRow = 0

  constructor(capacity: number) {
    this.#capacity = capacity
  }

  /** Returns the notes of whichever version was last seen at `path`. The file may have changed since. */
  lastSeen(path: string): FileNotes | undefined {
    const row = this.#rows.get(hashPath(path))
    return row === undefined ? undefined : this.#notes[row]
  }

  /** Returns the notes of `version`, if that is the version last seen at `path`. */
  recall(path: string, version: FileVersion): FileNotes | undefined {
    const row = this.#rows.get(hashPath(path))
    if (row === undefined) return undefined
    const position = row * IDENTITY_PARTS
    const isSame = identityOf(version).every(
      (part, index) => BigInt.asIntN(64, part) === this.#identities[position + index],
    )
    return isSame ? this.#notes[row] : undefined
  }

  /** Remembers the notes of a version. A version that is not settled is ignored, because it could change unnoticed. */
  add(path: string, version: FileVersion, notes: FileNotes): void {
    if (!version.settled) return
    const hash = hashPath(path)
    const row = this.#rows.get(hash) ?? this.#takeRow(hash)
    this.#identities.set(identityOf(version), row * IDENTITY_PARTS)
    this.#notes[row] = notes
  }

  #takeRow(hash: number): number {
    const row = this.#nextRow
    this.#nextRow = (row + 1) % this.#capacity
    if (row * IDENTITY_PARTS === this.#identities.length) this.#identities = doubled(this.#identities)
    if (row < this.#notes.length) this.#rows.delete(this.#pathHashes[row] ?? 0)
    this.#pathHashes[row] = hash
    this.#rows.set(hash, row)
    return row
  }
}

function doubled(table: BigInt64Array): BigInt64Array<ArrayBuffer> {
  const larger = new BigInt64Array(2 * table.length)
  larger.set(table)
  return larger
}

function identityOf({ dev, ino, size, mtimeNs, ctimeNs }: FileVersion): bigint[] {
  return [dev, ino, BigInt(size), mtimeNs, ctimeNs]
}

/** Returns the FNV-1a hash of a path, cut to 31 bits so that V8 can store it without allocating. */
function hashPath(path: string): number {
  let hash = SEED
  for (let position = 0; position < path.length; position++)
    hash = Math.imul(hash ^ path.charCodeAt(position), 0x01000193)
  return hash >> 1
}

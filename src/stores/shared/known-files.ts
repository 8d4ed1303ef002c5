import { randomInt } from 'node:crypto'
import type { Memo } from '../../core/content/types.ts'
import type { FileVersion } from './file-version.ts'
import type { LocalDisk } from './local-disk.ts'

const IDENTITY_PARTS = 5
/** Random, so that nobody can work out a second spelling with the same hash. */
const SEED = randomInt(2 ** 31)

/** How a path leads to a file under a root: with no link below the root, or through one. */
export type Place = 'direct' | 'linked'

/** What was learnt about one version of a file. */
export interface FileNotes extends Memo {
  /** A tag from the bytes, where the date is no use. */
  etag: string | undefined
  disk: LocalDisk | undefined
  place: Place
  /** When it was last found to lie where it may be served, in epoch milliseconds. */
  checkedAt: number
}

/**
 * The last version seen at each path, with its notes; the oldest is forgotten first.
 * It is a table of numbers, since a version and a path for each file would take several times the memory.
 * Paths that share a hash only make each other forgotten: a version is recognised by its whole identity.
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

  /** The notes of whichever version was last seen at `path`. */
  lastSeen(path: string): FileNotes | undefined {
    const row = this.#rows.get(hashOf(path))
    return row === undefined ? undefined : this.#notes[row]
  }

  /** The notes of `version`, if that is the one known at `path`. */
  recall(path: string, version: FileVersion): FileNotes | undefined {
    const row = this.#rows.get(hashOf(path))
    if (row === undefined) return undefined
    const at = row * IDENTITY_PARTS
    const same = identityOf(version).every((part, index) => BigInt.asIntN(64, part) === this.#identities[at + index])
    return same ? this.#notes[row] : undefined
  }

  /** Only a settled version is remembered. */
  add(path: string, version: FileVersion, notes: FileNotes): void {
    if (!version.settled) return
    const hash = hashOf(path)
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

/** FNV-1a, cut to the integers that V8 stores without allocating. */
function hashOf(path: string): number {
  let hash = SEED
  for (let at = 0; at < path.length; at++) hash = Math.imul(hash ^ path.charCodeAt(at), 0x01000193)
  return hash >> 1
}

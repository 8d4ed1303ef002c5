// Remembers what was learned about the last version of each file, such as its sniffed type, so that the work is not
// repeated when the file is opened again.

import { randomInt } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import type { Memo } from '../../core/content/types.ts'
import type { FileVersion } from './file-version.ts'
import type { LocalDisk } from './local-disk.ts'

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

interface KnownFile {
  /** The result of `versionIdentity` for the version that the notes describe. */
  identity: string
  notes: FileNotes
}

/**
 * Holds the last version seen at each path, with its notes. The least recently used entry is evicted first.
 *
 * An entry keeps a hash of the path and a string for the version, because the path itself and a `FileVersion` would
 * take twice the memory. Paths that share a hash only evict each other, because a version is recognized by its whole
 * identity.
 */
export class KnownFiles {
  readonly #byPathHash: LRUCache<number, KnownFile>

  constructor(capacity: number) {
    // Count the entries through `maxSize`. With `max`, every store would allocate room for all of them in advance.
    this.#byPathHash = new LRUCache({ maxSize: capacity, sizeCalculation: () => 1 })
  }

  /** Returns the notes of whichever version was last seen at `path`. The file may have changed since. */
  lastSeen(path: string): FileNotes | undefined {
    return this.#byPathHash.get(hashPath(path))?.notes
  }

  /** Returns the notes of `version`, if that is the version last seen at `path`. */
  recall(path: string, version: FileVersion): FileNotes | undefined {
    const known = this.#byPathHash.get(hashPath(path))
    return known && known.identity === versionIdentity(version) ? known.notes : undefined
  }

  /** Remembers the notes of a version. A version that is not settled is ignored, because it could change unnoticed. */
  add(path: string, version: FileVersion, notes: FileNotes): void {
    if (version.settled) this.#byPathHash.set(hashPath(path), { identity: versionIdentity(version), notes })
  }
}

/** Returns a string that identifies a version. `join` gives a flat string, which is smaller than a concatenation. */
function versionIdentity({ dev, ino, size, mtimeNs, ctimeNs }: FileVersion): string {
  return [dev, ino, size, mtimeNs, ctimeNs].join()
}

/** Returns the FNV-1a hash of a path, cut to 31 bits so that V8 can store it without allocating. */
function hashPath(path: string): number {
  let hash = SEED
  for (let position = 0; position < path.length; position++)
    hash = Math.imul(hash ^ path.charCodeAt(position), 0x01000193)
  return hash >> 1
}

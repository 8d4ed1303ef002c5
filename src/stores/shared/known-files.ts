// Remembers what was learned about the last version of each file, such as its sniffed type, so that the work is not
// repeated when the file is opened again.

import { randomInt } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import type { Memo } from '../../core/content/types.ts'
import type { FileVersion } from './file-version.ts'
import type { LocalDisk } from './local-disk.ts'

/**
 * The seed for hashing paths. It is random, so that an attacker cannot work out two spellings of a path that have the
 * same hash. If the hashes were equal, the second spelling would pass for the one that has already been checked.
 */
const SEED = randomInt(2 ** 31)

/** How a path leads to a file under a root: without any symbolic link below the root, or through a link. */
export type Place = 'direct' | 'linked'

/** What has been learned about one version of a file. */
export interface FileNotes extends Memo {
  /**
   * An ETag made from a hash of the file's bytes. It is set only if a build tool has given the file a fixed mtime. The
   * usual ETag relies on the mtime, and would miss changes to such a file.
   */
  etag: string | undefined
  /** The local disk that holds the file. It is set only if system calls on the file may be made synchronously. */
  disk: LocalDisk | undefined
  place: Place
  /** When the file was last found to be inside the root, in epoch milliseconds. */
  checkedAt: number
}

interface KnownFile {
  /** Identifies the version of the file that `notes` describes, by its device, inode, size, mtime and ctime. */
  identity: string
  notes: FileNotes
}

/**
 * Remembers the last version of the file at each path, and what was learned about it (its notes). The least recently
 * used entry is evicted first.
 *
 * To halve its memory, an entry stores a hash of the path and a string for the version. If two paths have the same
 * hash, they only evict each other. `recall` cannot confuse their files, because it compares the version string too.
 */
export class KnownFiles {
  readonly #byPathHash: LRUCache<number, KnownFile>

  constructor(capacity: number) {
    // Limit the number of entries with `maxSize` and a size of 1 each. With `max`, LRUCache would allocate room for all
    // of them in advance, once for every store.
    this.#byPathHash = new LRUCache({ maxSize: capacity, sizeCalculation: () => 1 })
  }

  /** Returns what was learned about the version last seen at `path`. The file may have changed since. */
  lastSeen(path: string): FileNotes | undefined {
    return this.#byPathHash.get(hashPath(path))?.notes
  }

  /** Returns what was learned about `version`, if that is the version last seen at `path`. */
  recall(path: string, version: FileVersion): FileNotes | undefined {
    const known = this.#byPathHash.get(hashPath(path))
    return known && known.identity === versionIdentity(version) ? known.notes : undefined
  }

  /**
   * Remembers what was learned about a version. A file that changed moments ago (not `settled`) is skipped, because it
   * could change again and keep the same timestamps.
   */
  add(path: string, version: FileVersion, notes: FileNotes): void {
    if (version.settled) this.#byPathHash.set(hashPath(path), { identity: versionIdentity(version), notes })
  }
}

/**
 * Returns a string that identifies a version. It uses `join` to save memory: V8 stores the result as one flat string,
 * but would store a concatenation as a tree of pieces.
 */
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

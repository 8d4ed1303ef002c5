// The paths of the files in a blob store of format version 1, and the marker file that identifies a folder as such a
// store. docs/blob-store.md explains the format.

import { createHash, randomUUID } from 'node:crypto'
import fs from 'node:fs'
import { dirname, join, sep } from 'node:path'
import { NotAStore, UnknownFormat } from '../../core/errors.ts'
import { codeOf } from '../../util/errors.ts'
import { namesIn, type Writes } from './disk.ts'

export const SHA256 = /^[\da-f]{64}$/
/** The name prefix of the entries in tmp/ that are waiting to be deleted. */
export const TRASH_PREFIX = 'doomed-'

/** Returns 16 random hex digits. */
export function randomId(): string {
  return randomUUID().replaceAll('-', '').slice(-16)
}

/**
 * Returns the hash that names a key's record. The key itself never becomes a path, so neither its characters nor its
 * letter case can matter to the file system.
 */
export function hashKey(key: string): string {
  return createHash('sha256').update(key).digest('hex')
}

/**
 * Identifies a stored blob. `generation` is a random id in the blob's filenames. Bytes that are freed and then stored
 * again have the same hash but a new generation, so the new files cannot be mistaken for the old ones.
 */
export interface BlobId {
  sha256: string
  generation: string
}

/** Builds the paths inside one store. */
export class Layout {
  readonly keys: string
  readonly blobs: string
  readonly temporary: string

  readonly writes: Writes

  constructor(root: string, writes: Writes) {
    this.writes = writes
    this.keys = join(root, 'keys')
    this.blobs = join(root, 'blobs')
    this.temporary = join(root, 'tmp')
  }

  /** Returns the path of a key's record. */
  record(keyHash: string): string {
    return `${shardedPath(this.keys, keyHash)}.json`
  }

  blobFolder(sha256: string): string {
    return shardedPath(this.blobs, sha256)
  }

  /** Returns the path of the file that holds a blob's bytes. */
  data({ sha256, generation }: BlobId): string {
    return `${this.blobFolder(sha256)}${sep}${generation}.data`
  }

  /** Returns the path of the folder that holds a blob's refs, which are empty files that mark the blob as in use. */
  refs({ sha256, generation }: BlobId): string {
    return `${this.blobFolder(sha256)}${sep}${generation}.refs`
  }

  /**
   * Returns the path of a ref, which is an empty file that marks the blob as in use. Each put of a key creates its own
   * ref. Garbage collection must keep a blob that is in use.
   */
  ref(blob: BlobId, keyHash: string, putId: string): string {
    return `${this.refs(blob)}${sep}${keyHash}.${putId}`
  }

  /** Returns the path at which a put keeps its record until it commits. */
  pendingRecord(putId: string): string {
    return join(this.temporary, putId, 'record.json')
  }

  /**
   * Returns a new path for a file or folder that is about to be deleted. Any gc run may delete whatever it finds at
   * such a path.
   */
  trash(): string {
    return join(this.temporary, `${TRASH_PREFIX}${randomId()}`)
  }

  /** Returns the id of the stored blob that has this hash, if there is one. A gc may be in the middle of freeing it. */
  async findBlob(sha256: string): Promise<BlobId | undefined> {
    const names = await namesIn(this.blobFolder(sha256))
    const generation = names.map((name) => /^(\w+)\.(?:data|refs)$/.exec(name)?.[1]).find(Boolean)
    return generation ? { sha256, generation } : undefined
  }
}

/** Lists `shard`, which is one subfolder of keys/ or blobs/, and returns the SHA-256 hashes in its entries' names. */
export async function hashesIn(shard: string): Promise<string[]> {
  return (await namesIn(shard)).map((name) => name.replace(/\.json$/, '')).filter((hash) => SHA256.test(hash))
}

/** Returns the path of `hash` in its shard, which is the subfolder named after its first two digits. */
function shardedPath(folder: string, hash: string): string {
  return `${folder}${sep}${hash.slice(0, 2)}${sep}${hash}`
}

// The functions below are synchronous, so that a folder that is not a valid store throws while the app is starting.
// They run only once, when a store is opened.

/** The name of the file that marks a folder as a store and states its format. */
export const MARKER_FILE_NAME = 'serve-content-store.json'
const FORMAT = 'fastify-serve-content blob store'
const VERSION = 1
/** Matches the names that a folder may hold and still count as empty. */
const IGNORED_NAMES = /^(lost\+found|\.DS_Store|serve-content-store\.json\..*\.tmp)$/

/**
 * Checks that `root` is a store of the known format, and throws otherwise. With `mayCreate`, a missing or empty folder
 * is first turned into a store.
 */
export function ensureStore(root: string, mayCreate: boolean): void {
  if (hasMarker(root)) return
  if (!mayCreate) throw new NotAStore(root, '')
  if (fs.statSync(root, { throwIfNoEntry: false })?.isDirectory() === false) throw new NotAStore(root, ', nor a folder')
  const firstCreated = fs.mkdirSync(root, { recursive: true })
  if (fs.readdirSync(root).some((name) => !IGNORED_NAMES.test(name))) {
    // Another process may have created the store since the first check.
    if (hasMarker(root)) return
    throw new NotAStore(root, ', and not empty')
  }
  const draft = join(root, `${MARKER_FILE_NAME}.${randomUUID()}.tmp`)
  fs.writeFileSync(draft, `${JSON.stringify({ format: FORMAT, version: VERSION })}\n`, { flush: true })
  try {
    fs.renameSync(draft, join(root, MARKER_FILE_NAME))
  } catch (error) {
    // Windows refuses the rename if another process wrote the marker first and is now reading it.
    fs.rmSync(draft, { force: true })
    if (!hasMarker(root)) throw error
  }
  // Each folder that was just created is durable only after its parent has been synced.
  for (let folder = root; firstCreated && folder.length >= firstCreated.length; folder = dirname(folder)) {
    syncFolderBlocking(dirname(folder))
  }
  syncFolderBlocking(root)
}

/** Returns whether `root` has a marker. Throws if the marker is unreadable or states another format. */
function hasMarker(root: string): boolean {
  let marker: { format?: unknown; version?: unknown } | null
  try {
    marker = JSON.parse(fs.readFileSync(join(root, MARKER_FILE_NAME), 'utf8'))
  } catch (cause) {
    if (codeOf(cause) === 'ENOENT' || codeOf(cause) === 'ENOTDIR') return false
    throw new UnknownFormat(root, `has a ${MARKER_FILE_NAME} that cannot be read`, { cause })
  }
  if (marker?.format === FORMAT && marker.version === VERSION) return true
  const foundVersion = JSON.stringify(marker?.version)
  throw new UnknownFormat(root, `has format version ${foundVersion}, and this release knows only version ${VERSION}`)
}

/**
 * Makes a folder's entries durable. This does nothing on Windows, where a folder cannot be opened. Windows journals the
 * entries by itself.
 */
function syncFolderBlocking(path: string): void {
  if (process.platform === 'win32') return
  const fd = fs.openSync(path, 'r')
  try {
    fs.fsyncSync(fd)
  } finally {
    fs.closeSync(fd)
  }
}

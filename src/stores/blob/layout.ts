// Where things lie in a store of format 1. docs/blob-store.md explains the format.

import { createHash, randomUUID } from 'node:crypto'
import fs from 'node:fs'
import { dirname, join, sep } from 'node:path'
import { NotAStore, UnknownFormat } from '../../core/errors.ts'
import { codeOf } from '../../util/errors.ts'
import { namesIn, type Writes } from './disk.ts'

export const SHA256 = /^[\da-f]{64}$/
export const TRASH_PREFIX = 'doomed-'

export function randomId(): string {
  return randomUUID().replaceAll('-', '').slice(-16)
}

/** A key never becomes a path, so neither its characters nor its letter case can matter to the file system. */
export function hashKey(key: string): string {
  return createHash('sha256').update(key).digest('hex')
}

/** One stay of some bytes in the store. Bytes that are freed and stored again get a new generation. */
export interface BlobId {
  sha256: string
  generation: string
}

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

  record(keyHash: string): string {
    return `${sharded(this.keys, keyHash)}.json`
  }

  blobFolder(sha256: string): string {
    return sharded(this.blobs, sha256)
  }

  data({ sha256, generation }: BlobId): string {
    return `${this.blobFolder(sha256)}${sep}${generation}.data`
  }

  refs({ sha256, generation }: BlobId): string {
    return `${this.blobFolder(sha256)}${sep}${generation}.refs`
  }

  ref(blob: BlobId, keyHash: string, putId: string): string {
    return `${this.refs(blob)}${sep}${keyHash}.${putId}`
  }

  /** The record of a put that is still under way. */
  pendingRecord(putId: string): string {
    return join(this.temporary, putId, 'record.json')
  }

  /** A new name for a file or folder on its way out. Any gc may delete what has such a name. */
  trash(): string {
    return join(this.temporary, `${TRASH_PREFIX}${randomId()}`)
  }

  /** The generation of `sha256` that is in the store, if any. It may be on its way out. */
  async findBlob(sha256: string): Promise<BlobId | undefined> {
    const names = await namesIn(this.blobFolder(sha256))
    const generation = names.map((name) => /^(\w+)\.(?:data|refs)$/.exec(name)?.[1]).find(Boolean)
    return generation ? { sha256, generation } : undefined
  }
}

/** The hashes that name what lies in one shard of `keys` or `blobs`. */
export async function hashesIn(shard: string): Promise<string[]> {
  return (await namesIn(shard)).map((name) => name.replace(/\.json$/, '')).filter((hash) => SHA256.test(hash))
}

function sharded(folder: string, hash: string): string {
  return `${folder}${sep}${hash.slice(0, 2)}${sep}${hash}`
}

// Synchronous, since it runs once, when a store is made: a wrong folder should stop an app from starting.

export const MARKER = 'serve-content-store.json'
const FORMAT = 'fastify-serve-content blob store'
const VERSION = 1
/** What a folder may hold and still count as empty. */
const LITTER = /^(lost\+found|\.DS_Store|serve-content-store\.json\..*\.tmp)$/

/** Throws unless `root` is a store of the known format, or may be and has been made one. */
export function ensureStore(root: string, create: boolean): void {
  if (hasMarker(root)) return
  if (!create) throw new NotAStore(root, '')
  if (fs.statSync(root, { throwIfNoEntry: false })?.isDirectory() === false) throw new NotAStore(root, ', nor a folder')
  const firstMade = fs.mkdirSync(root, { recursive: true })
  if (fs.readdirSync(root).some((name) => !LITTER.test(name))) {
    // Another process may have made the store just now.
    if (hasMarker(root)) return
    throw new NotAStore(root, ', and not empty')
  }
  const draft = join(root, `${MARKER}.${randomUUID()}.tmp`)
  fs.writeFileSync(draft, `${JSON.stringify({ format: FORMAT, version: VERSION })}\n`, { flush: true })
  try {
    fs.renameSync(draft, join(root, MARKER))
  } catch (error) {
    // Windows refuses this while another process, which was quicker, reads its own marker.
    fs.rmSync(draft, { force: true })
    if (!hasMarker(root)) throw error
  }
  for (let folder = root; firstMade && folder.length >= firstMade.length; folder = dirname(folder))
    syncFolder(dirname(folder))
  syncFolder(root)
}

function hasMarker(root: string): boolean {
  let marker: { format?: unknown; version?: unknown } | null
  try {
    marker = JSON.parse(fs.readFileSync(join(root, MARKER), 'utf8'))
  } catch (cause) {
    if (codeOf(cause) === 'ENOENT' || codeOf(cause) === 'ENOTDIR') return false
    throw new UnknownFormat(root, `has a ${MARKER} that cannot be read`, { cause })
  }
  if (marker?.format === FORMAT && marker.version === VERSION) return true
  const found = JSON.stringify(marker?.version)
  throw new UnknownFormat(root, `has format version ${found}, and this release knows only version ${VERSION}`)
}

function syncFolder(path: string): void {
  if (process.platform === 'win32') return
  const fd = fs.openSync(path, 'r')
  try {
    fs.fsyncSync(fd)
  } finally {
    fs.closeSync(fd)
  }
}

// Where things lie in a store of format 1. docs/blob-store.md explains the format.

import { createHash } from 'node:crypto'
import { join, sep } from 'node:path'
import { namesIn } from './disk.ts'
import type { Writes } from './writes.ts'

export const SHA256 = /^[\da-f]{64}$/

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

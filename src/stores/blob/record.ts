// The record of a key: the JSON file that names the key's blob and holds its metadata. This file validates keys, and
// reads and parses records.

import fs from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { InvalidKey, StoreDamaged } from '../../core/errors.ts'
import { loadAhead } from '../../util/waiting.ts'
import type { BlobEntry } from '../shared/put.ts'
import { retryWhileBusy } from '../shared/windows.ts'
import { namesIn, unlessMissing } from './disk.ts'
import { type BlobId, hashesIn, hashKey, type Layout, SHA256 } from './layout.ts'

/** The prefix of a hash address, which names content by its SHA-256. No key may start with this prefix. */
export const HASH_PREFIX = 'sha256/'
const MAX_KEY_BYTES = 1024
/** Records are read with the promisified `fs.readFile`, because it costs half as much as the one in `fs/promises`. */
const readFile = promisify(fs.readFile)

/** Everything that is stored for a key. A record is replaced in one rename, so a key's bytes and type always match. */
export interface KeyRecord extends BlobEntry, BlobId {
  /** Where the type came from: the caller gave it, the file extension implied it, or the bytes alone decided it. */
  typeFrom: 'given' | 'name' | 'bytes'
  /**
   * The id of the put that wrote this record. The id is also part of the name of the ref file, which marks the blob as
   * in use.
   */
  putId: string
  lastModified: string
  name?: string
  encoding?: string
  cacheControl?: string
}

export function toEntry({ key, sha256, size, type }: KeyRecord): BlobEntry {
  return { key, sha256, size, type }
}

/** Returns what is wrong with `key`, as text that continues "A key …", or `undefined` if the key is valid. */
export function findKeyProblem(key: unknown): string | undefined {
  if (typeof key !== 'string' || key === '') return 'must be a non-empty string'
  if (!key.isWellFormed()) return 'must be well-formed Unicode'
  if (Buffer.byteLength(key) > MAX_KEY_BYTES) return `may have at most ${MAX_KEY_BYTES} bytes`
  return key.startsWith(HASH_PREFIX) ? `under "${HASH_PREFIX}" is reserved` : undefined
}

/** Throws `InvalidKey` unless `key` is valid. */
export function checkKey(key: unknown): void {
  const problem = findKeyProblem(key)
  if (problem) throw new InvalidKey(problem)
}

/** Parses a record. Throws `StoreDamaged` if the record is malformed or belongs to another key. */
export function parseKeyRecord(json: string, keyHash: string): KeyRecord {
  try {
    const record: KeyRecord = JSON.parse(json)
    // Check these three fields strictly, because they become parts of paths.
    const hasSafePathParts =
      SHA256.test(record.sha256) && /^\w+$/.test(record.generation ?? '') && /^[\w-]+$/.test(record.putId ?? '')
    if (
      hasSafePathParts &&
      hashKey(record.key) === keyHash &&
      Number.isSafeInteger(record.size) &&
      typeof record.type === 'string'
    ) {
      return record
    }
  } catch {
    // Invalid JSON is reported below, like any other damage.
  }
  throw new StoreDamaged(`the record ${keyHash} cannot be read`)
}

async function readRecord(layout: Layout, keyHash: string): Promise<KeyRecord | undefined> {
  const json = await retryWhileBusy(() => readFile(layout.record(keyHash), 'utf8')).catch(unlessMissing)
  return json === undefined ? undefined : parseKeyRecord(json, keyHash)
}

/**
 * Reads a record like `readRecord`, but returns 'damaged' instead of throwing, for callers that continue past damage.
 */
export function tryRecord(layout: Layout, keyHash: string): Promise<KeyRecord | 'damaged' | undefined> {
  return readRecord(layout, keyHash).catch((error) => {
    if (error instanceof StoreDamaged) return 'damaged'
    throw error
  })
}

/**
 * How many records a scan reads at once. The number is low, so that other requests do not queue behind the scan in the
 * thread pool.
 */
const MAX_CONCURRENT_READS = 8

type ScannedRecord = { keyHash: string; record: KeyRecord | 'damaged' }

/** Yields every record of the store, in no particular order. */
export async function* allRecords(layout: Layout): AsyncGenerator<ScannedRecord> {
  for (const shard of await namesIn(layout.keys)) yield* recordsIn(layout, join(layout.keys, shard))
}

/** Yields the records in `shard`, the path of one of the subfolders over which keys/ is spread. */
export async function* recordsIn(layout: Layout, shard: string): AsyncGenerator<ScannedRecord> {
  const read = async (keyHash: string) => ({ keyHash, record: await tryRecord(layout, keyHash) })
  for await (const { keyHash, record } of loadAhead(await hashesIn(shard), MAX_CONCURRENT_READS, read)) {
    if (record) yield { keyHash, record }
  }
}

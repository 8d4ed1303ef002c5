import fs from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { InvalidKey, StoreDamaged } from '../../core/errors.ts'
import { loadAhead } from '../../util/waiting.ts'
import { retryWhileBusy } from '../shared/windows.ts'
import { namesIn, unlessMissing } from './disk.ts'
import { type BlobId, hashesIn, hashKey, type Layout, SHA256 } from './layout.ts'

export const HASH_PREFIX = 'sha256/'
const LONGEST_KEY = 1024
/** Costs half of what that of fs/promises does. */
const readFile = promisify(fs.readFile)

/** What `put` and `list` tell about a key. */
export interface BlobEntry {
  key: string
  sha256: string
  size: number
  type: string
}

/** All that is stored for a key. It is replaced in one rename, so its bytes and its type always belong together. */
export interface KeyRecord extends BlobEntry, BlobId {
  /** Whether the type was given, or else resolved: to what the name declared, or by the bytes alone. */
  typeFrom: 'given' | 'name' | 'bytes'
  putId: string
  lastModified: string
  name?: string
  encoding?: string
  cacheControl?: string
}

export function toEntry({ key, sha256, size, type }: KeyRecord): BlobEntry {
  return { key, sha256, size, type }
}

/** What is wrong with `key`, in words that follow "A key". */
export function keyFault(key: unknown): string | undefined {
  if (typeof key !== 'string' || key === '') return 'must be a non-empty string'
  if (!key.isWellFormed()) return 'must be well-formed Unicode'
  if (Buffer.byteLength(key) > LONGEST_KEY) return `may have at most ${LONGEST_KEY} bytes`
  return key.startsWith(HASH_PREFIX) ? `under "${HASH_PREFIX}" is reserved` : undefined
}

export function checkKey(key: unknown): void {
  const fault = keyFault(key)
  if (fault) throw new InvalidKey(fault)
}

export function parseRecord(json: string, keyHash: string): KeyRecord {
  try {
    const record: KeyRecord = JSON.parse(json)
    // These three become parts of paths.
    const safe =
      SHA256.test(record.sha256) && /^\w+$/.test(record.generation ?? '') && /^[\w-]+$/.test(record.putId ?? '')
    if (
      safe &&
      hashKey(record.key) === keyHash &&
      Number.isSafeInteger(record.size) &&
      typeof record.type === 'string'
    ) {
      return record
    }
  } catch {
    // Reported below, like any other damage.
  }
  throw new StoreDamaged(`the record ${keyHash} cannot be read`)
}

async function readRecord(layout: Layout, keyHash: string): Promise<KeyRecord | undefined> {
  const json = await retryWhileBusy(() => readFile(layout.record(keyHash), 'utf8')).catch(unlessMissing)
  return json === undefined ? undefined : parseRecord(json, keyHash)
}

/** Like `readRecord`, for callers that go on past damage. */
export function tryRecord(layout: Layout, keyHash: string): Promise<KeyRecord | 'damaged' | undefined> {
  return readRecord(layout, keyHash).catch((error) => {
    if (error instanceof StoreDamaged) return 'damaged'
    throw error
  })
}

/** Few, so that a scan does not fill the thread pool's queue ahead of other requests. */
const READS_AT_ONCE = 8

type Scanned = { keyHash: string; record: KeyRecord | 'damaged' }

/** Every record, in no order. */
export async function* allRecords(layout: Layout): AsyncGenerator<Scanned> {
  for (const shard of await namesIn(layout.keys)) yield* recordsIn(layout, join(layout.keys, shard))
}

export async function* recordsIn(layout: Layout, shard: string): AsyncGenerator<Scanned> {
  const read = async (keyHash: string) => ({ keyHash, record: await tryRecord(layout, keyHash) })
  for await (const { keyHash, record } of loadAhead(await hashesIn(shard), READS_AT_ONCE, read)) {
    if (record) yield { keyHash, record }
  }
}

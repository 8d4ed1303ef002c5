// The read side of the blob store. It finds the record of a key or of a hash address (`sha256/<hex>`), and opens the
// blob that the record names.

import { readFileSync } from 'node:fs'
import { opendir } from 'node:fs/promises'
import { LRUCache } from 'lru-cache'
import { readBytes } from '../../core/content/bytes.ts'
import { withOrigin } from '../../core/content/description.ts'
import type { Content } from '../../core/content/types.ts'
import { StoreDamaged } from '../../core/errors.ts'
import { sharedLifetime } from '../../core/http/cache-control.ts'
import { nextTurn } from '../../util/waiting.ts'
import { FileCache, type FileLimits } from '../shared/file-cache.ts'
import { unlessRefused } from '../shared/open-file.ts'
import { openFilesAreLocked, retryWhileBusy } from '../shared/windows.ts'
import { unlessMissing } from './disk.ts'
import { hashKey, type Layout, SHA256 } from './layout.ts'
import { findKeyProblem, HASH_PREFIX, type KeyRecord, parseKeyRecord } from './record.ts'

const IMMUTABLE = 'public, max-age=31536000, immutable'
/**
 * How many of a blob's refs are read and sorted at a time. Each ref is a file that names a key that uses the blob. A
 * request for `sha256/<hex>` goes through the sorted keys, and takes its type from the first key that still has those
 * bytes. Sorting makes this choice repeatable. The limit avoids reading every ref of a blob that has many keys.
 */
const REF_BATCH_SIZE = 64
/** Limits the cache of key hashes to about a million characters. */
const KEY_HASH_CACHE_LIMITS = { maxSize: 1024 * 1024, sizeCalculation: (_: string, key: string) => key.length + 64 }

/**
 * Opens content by its key or as `sha256/<hex>`. Every open checks the disk, so changes by other processes are seen at
 * once.
 */
export class BlobReader {
  readonly #layout: Layout
  readonly #files: FileCache
  /**
   * Caches parsed records. Each is keyed by a token object that `#files` supplies with the record's file. The token
   * stays the same until the file changes, so a changed file is parsed again.
   */
  readonly #parsedRecords = new LRUCache<object, KeyRecord>({ max: 4096 })
  /**
   * Maps a key to its hash. It also maps `sha256/<hex>` to the hash of the last key that was found to have those bytes.
   */
  readonly #keyHashes = new LRUCache<string, string>(KEY_HASH_CACHE_LIMITS)
  readonly #readsRecordsInline: boolean
  /** The synchronous record reads that are scheduled for the next turn of the event loop, by key hash. */
  readonly #scheduledReads = new Map<string, Promise<KeyRecord | undefined>>()

  constructor(layout: Layout, limits: FileLimits) {
    this.#layout = layout
    this.#files = new FileCache(limits)
    this.#readsRecordsInline = openFilesAreLocked() && limits.inlineReads
  }

  async open(key: string): Promise<Content | undefined> {
    const isHashAddress = typeof key === 'string' && key.startsWith(HASH_PREFIX)
    let recordWithoutBlob: KeyRecord | undefined
    while (true) {
      const record = await (isHashAddress ? this.#recordOfHash(key) : this.#recordOfKey(key))
      if (!record) return undefined
      if (record.putId === recordWithoutBlob?.putId)
        throw new StoreDamaged(`blob ${record.sha256} is missing or cut short`)
      const file = await this.#openFile(this.#layout.data(record))
      if (file?.size === record.size) return withRecordMetadata(file, record, isHashAddress)
      await file?.close?.()
      // Read the record again, because the key may have been replaced and its old blob freed in the meantime. If the
      // same record comes back, the store is damaged.
      recordWithoutBlob = record
    }
  }

  close(): Promise<void> {
    return this.#files.clear()
  }

  async #openFile(path: string): Promise<Content | undefined> {
    // The second argument (`reopens`) tells the file cache not to read the file's last bytes in advance. That read
    // serves to recognise an append to the file, and this store never appends to its files.
    const found = await this.#files.open(path, true)
    return typeof found === 'string' ? undefined : found
  }

  #recordOfKey(key: string): Promise<KeyRecord | undefined> | undefined {
    let keyHash = this.#keyHashes.get(key)
    if (!keyHash) {
      if (findKeyProblem(key)) return undefined
      keyHash = hashKey(key)
      this.#keyHashes.set(key, keyHash)
    }
    return this.#record(keyHash)
  }

  /**
   * Returns the record of some key whose content has the hash in `address`. The blob's ref files name the candidate
   * keys. Each key's record is checked, because the key may have been replaced, or its put may not have committed yet.
   */
  async #recordOfHash(address: string): Promise<KeyRecord | undefined> {
    const sha256 = address.slice(HASH_PREFIX.length).toLowerCase()
    if (!SHA256.test(sha256)) return undefined
    const lastKeyHash = this.#keyHashes.get(address)
    const lastRecord = lastKeyHash ? await this.#record(lastKeyHash) : undefined
    if (lastRecord?.sha256 === sha256) return lastRecord
    for await (const keyHash of this.#referrers(sha256)) {
      const record = await this.#record(keyHash)
      if (record?.sha256 !== sha256) continue
      this.#keyHashes.set(address, keyHash)
      return record
    }
    return undefined
  }

  /**
   * Yields the hashes of the keys that might still point to a blob. The hashes come from the filenames in the blob's
   * refs folder. Each batch of `REF_BATCH_SIZE` hashes is sorted separately.
   */
  async *#referrers(sha256: string): AsyncGenerator<string> {
    const blob = await this.#layout.findBlob(sha256)
    const refs = blob && (await retryWhileBusy(() => opendir(this.#layout.refs(blob))).catch(unlessMissing))
    const batch: string[] = []
    for await (const { name } of refs ?? []) {
      const keyHash = name.slice(0, 64)
      if (SHA256.test(keyHash)) batch.push(keyHash)
      if (batch.length === REF_BATCH_SIZE) yield* batch.splice(0).sort()
    }
    yield* batch.sort()
  }

  /** Returns the current record for a key hash. Synchronous reads of one record in the same turn are shared. */
  #record(keyHash: string): Promise<KeyRecord | undefined> {
    if (!this.#readsRecordsInline) return this.#cachedRecord(keyHash)
    const reading = this.#scheduledReads.get(keyHash) ?? this.#readRecordInline(keyHash)
    this.#scheduledReads.set(keyHash, reading)
    return reading
  }

  /**
   * Opens, reads and closes a record in one synchronous step. On Windows, a put can replace a record only while nobody
   * has the record open. Reads in the thread pool would overlap so much that the record of a busy key would never be
   * closed.
   */
  async #readRecordInline(keyHash: string): Promise<KeyRecord | undefined> {
    await nextTurn()
    this.#scheduledReads.delete(keyHash)
    const read = async (): Promise<string> => readFileSync(this.#layout.record(keyHash), 'utf8')
    const json = await retryWhileBusy(read).catch(unlessRefused)
    return json === undefined ? undefined : parseKeyRecord(json, keyHash)
  }

  /** Reads a record through the file cache, and parses each version of the record's file only once. */
  async #cachedRecord(keyHash: string): Promise<KeyRecord | undefined> {
    const file = await this.#openFile(this.#layout.record(keyHash))
    if (!file) return undefined
    try {
      const version = file.read.memo ?? file
      let record = this.#parsedRecords.get(version)
      if (!record) {
        const bytes = await readBytes(file, { offset: 0, length: file.size }, new AbortController())
        record = parseKeyRecord(String(bytes), keyHash)
        this.#parsedRecords.set(version, record)
      }
      return record
    } finally {
      file.close?.()
    }
  }
}

/**
 * Adds a record's metadata to the content of its blob. `isHashAddress` means that the content was requested as
 * `sha256/<hex>` and not by its key.
 */
function withRecordMetadata(file: Content, record: KeyRecord, isHashAddress: boolean): Content {
  const { key, sha256, type, typeFrom } = record
  file.type = type
  file.encoding = record.encoding
  file.sha256 = sha256
  file.etag = `"${sha256}"`
  file.lastModified = new Date(record.lastModified)
  // Content that is requested by its hash can never change, so mark it as public and immutable. But if the content's
  // own Cache-Control forbids shared caching, keep that header instead.
  file.cacheControl =
    isHashAddress && sharedLifetime(record.cacheControl, 0) !== undefined ? IMMUTABLE : record.cacheControl
  // A request for `sha256/<hex>` must reveal nothing about the key, so the response gets no filename. A type that came
  // from the key's extension is then not treated as declared by the uploader, so a type such as HTML is sandboxed.
  file.name = isHashAddress ? undefined : (record.name ?? key.slice(key.lastIndexOf('/') + 1))
  const isDeclared = typeFrom === 'given' || (typeFrom === 'name' && !isHashAddress)
  return withOrigin(file, { recordedType: { type, declared: isDeclared } })
}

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
import { HASH_PREFIX, type KeyRecord, keyFault, parseRecord } from './record.ts'

const IMMUTABLE = 'public, max-age=31536000, immutable'
/** Of the keys of one blob, the first among so many gives its hash address a type. */
const REFS_COMPARED = 64
const REMEMBERED = { maxSize: 1024 * 1024, sizeCalculation: (_: string, key: string) => key.length + 64 }

/** Opens keys and hash addresses. Every open checks the disk, so other processes' changes are seen at once. */
export class BlobReader {
  readonly #layout: Layout
  readonly #files: FileCache
  readonly #parsed = new LRUCache<object, KeyRecord>({ max: 4096 })
  /** For a key, its hash; for a hash address, that of a key which last had those bytes. */
  readonly #keyHashes = new LRUCache<string, string>(REMEMBERED)
  readonly #readsRecordsAtOnce: boolean
  /** The records that the next turn of the event loop will read at once, by key hash. */
  readonly #dueRecords = new Map<string, Promise<KeyRecord | undefined>>()

  constructor(layout: Layout, limits: FileLimits) {
    this.#layout = layout
    this.#files = new FileCache(limits)
    this.#readsRecordsAtOnce = openFilesAreLocked() && limits.inlineReads
  }

  async open(key: string): Promise<Content | undefined> {
    const byHash = typeof key === 'string' && key.startsWith(HASH_PREFIX)
    let missed: KeyRecord | undefined
    while (true) {
      const record = await (byHash ? this.#recordOfHash(key) : this.#recordOfKey(key))
      if (!record) return undefined
      if (record.putId === missed?.putId) throw new StoreDamaged(`blob ${record.sha256} is missing or cut short`)
      const file = await this.#openFile(this.#layout.data(record))
      if (file?.size === record.size) return describe(file, record, byHash)
      await file?.close?.()
      // The key may have been replaced, and its old blob freed, since its record was read.
      missed = record
    }
  }

  close(): Promise<void> {
    return this.#files.clear()
  }

  async #openFile(path: string): Promise<Content | undefined> {
    // Nothing is ever appended to a file of the store.
    const found = await this.#files.open(path, true)
    return typeof found === 'string' ? undefined : found
  }

  #recordOfKey(key: string): Promise<KeyRecord | undefined> | undefined {
    let keyHash = this.#keyHashes.get(key)
    if (!keyHash) {
      if (keyFault(key)) return undefined
      keyHash = hashKey(key)
      this.#keyHashes.set(key, keyHash)
    }
    return this.#record(keyHash)
  }

  /** Some key that has these bytes now. A ref is only a lead: its key may have moved on, or not be there yet. */
  async #recordOfHash(address: string): Promise<KeyRecord | undefined> {
    const sha256 = address.slice(HASH_PREFIX.length).toLowerCase()
    if (!SHA256.test(sha256)) return undefined
    const known = this.#keyHashes.get(address)
    const last = known ? await this.#record(known) : undefined
    if (last?.sha256 === sha256) return last
    for await (const keyHash of this.#referrers(sha256)) {
      const record = await this.#record(keyHash)
      if (record?.sha256 !== sha256) continue
      this.#keyHashes.set(address, keyHash)
      return record
    }
    return undefined
  }

  async *#referrers(sha256: string): AsyncGenerator<string> {
    const blob = await this.#layout.findBlob(sha256)
    const refs = blob && (await retryWhileBusy(() => opendir(this.#layout.refs(blob))).catch(unlessMissing))
    const batch: string[] = []
    for await (const { name } of refs ?? []) {
      if (SHA256.test(name.slice(0, 64))) batch.push(name.slice(0, 64))
      if (batch.length === REFS_COMPARED) yield* batch.splice(0).sort()
    }
    yield* batch.sort()
  }

  #record(keyHash: string): Promise<KeyRecord | undefined> {
    if (!this.#readsRecordsAtOnce) return this.#cachedRecord(keyHash)
    const reading = this.#dueRecords.get(keyHash) ?? this.#readRecordAtOnce(keyHash)
    this.#dueRecords.set(keyHash, reading)
    return reading
  }

  /**
   * Opens, reads and closes a record in one synchronous step. On Windows, a put can replace a record only while nobody
   * has it open, and reads in the thread pool overlap so much that the record of a busy key would never be closed.
   */
  async #readRecordAtOnce(keyHash: string): Promise<KeyRecord | undefined> {
    await nextTurn()
    this.#dueRecords.delete(keyHash)
    const read = async (): Promise<string> => readFileSync(this.#layout.record(keyHash), 'utf8')
    const json = await retryWhileBusy(read).catch(unlessRefused)
    return json === undefined ? undefined : parseRecord(json, keyHash)
  }

  async #cachedRecord(keyHash: string): Promise<KeyRecord | undefined> {
    const file = await this.#openFile(this.#layout.record(keyHash))
    if (!file) return undefined
    try {
      const version = file.read.memo ?? file
      let record = this.#parsed.get(version)
      if (!record) {
        record = parseRecord(
          String(await readBytes(file, { offset: 0, length: file.size }, new AbortController())),
          keyHash,
        )
        this.#parsed.set(version, record)
      }
      return record
    } finally {
      file.close?.()
    }
  }
}

/** Makes the content of a blob's file that of a key or a hash address. */
function describe(file: Content, record: KeyRecord, byHash: boolean): Content {
  const { key, sha256, type, typeFrom } = record
  file.type = type
  file.encoding = record.encoding
  file.sha256 = sha256
  file.etag = `"${sha256}"`
  file.lastModified = new Date(record.lastModified)
  // What was stored as private stays so under its hash.
  file.cacheControl = byHash && sharedLifetime(record.cacheControl, 0) !== undefined ? IMMUTABLE : record.cacheControl
  // A hash address gives away nothing of the key, and so has no name that could declare a type.
  file.name = byHash ? undefined : (record.name ?? key.slice(key.lastIndexOf('/') + 1))
  const declared = typeFrom === 'given' || (typeFrom === 'name' && !byHash)
  return withOrigin(file, { recordedType: { type, declared } })
}

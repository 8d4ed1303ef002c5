// Defines the cache engine, which owns the memory cache and the disk cache, each with its own size limit. Any number of
// origins may share one engine. Each origin has its own catalog, which maps its keys to entries.
import { randomUUID } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import { hasStrongValidator, isSameVersion } from '../../core/content/description.ts'
import type { Description, Origin, StoreLog } from '../../core/content/types.ts'
import type { Claim } from './disk/claims.ts'
import { Disk } from './disk/disk.ts'
import type { DiskSettings } from './disk/folder.ts'
import { type EntryName, entryNameOf, type KeySelection, selectsKey } from './disk/layout.ts'
import { type CachePolicy, Freshness, type StoredDescription } from './freshness.ts'
import { Entry, MemoryCache } from './memory.ts'
import type { Run } from './scheduler.ts'

/** Records that a key has no content, because the key was not found or names a folder. */
export interface Absence {
  folder: Origin['folder']
  freshness: Freshness
}

/** What the cache knows about a key: its content, or that it has none. */
export type CachedResult = Entry | Absence

/**
 * What the cache remembers about a key that has no cached content. An `Absence` says that the key is missing or names a
 * folder. `unshared` says that the key's last response could not be cached. `absent` says that the key had no content
 * when it was last asked for, which is no answer to later requests but tells them not to wait for other processes.
 */
type Note = Absence | 'unshared' | 'absent'

/** Owns the memory cache and the optional disk cache, which several cached stores may share. */
export class CacheEngine {
  readonly memory: MemoryCache
  readonly disk: Disk | undefined
  /**
   * Remembers which keys are missing, which name folders and which cannot be cached. These notes have their own size
   * limit, so that a scan for nonexistent keys cannot evict any content.
   */
  readonly notes = new LRUCache<string, Note>({
    maxSize: 4 * 1024 ** 2,
    sizeCalculation: (_, id) => 2 * id.length + 256,
  })

  constructor({ cacheSize = 256 * 1024 ** 2, ...diskSettings }: { cacheSize?: number } & Partial<DiskSettings>) {
    const { dir, dirSize = 10 * 1024 ** 3, inlineReads = true } = diskSettings
    this.memory = new MemoryCache(cacheSize)
    this.disk = dir === undefined ? undefined : new Disk({ dir, dirSize, inlineReads })
  }
}

/**
 * Returns the id under which a cache entry is stored. One key can have several entries if its content depends on the
 * request's query or headers, and `variant` tells those entries apart. Usually `variant` is empty, and the id is the
 * key itself.
 */
export function entryIdOf(key: string, variant: string): string {
  if (!variant && !key.startsWith('\0')) return key
  return `\0${encodeURIComponent(variant.toWellFormed())}\0${key}`
}

/** Returns the key from which `entryIdOf` made `id`. */
export function keyOfEntryId(id: string): string {
  return id.startsWith('\0') ? id.slice(id.indexOf('\0', 1) + 1) : id
}

/** Tracks what is cached for one origin. Other origins may share the same memory cache and disk cache. */
export class Catalog {
  readonly memory: MemoryCache
  readonly policy: CachePolicy
  readonly #engine: CacheEngine
  readonly #entries = new Map<string, Entry>()
  /** Identifies the origin in the names of files on disk. */
  readonly #sourceId: string
  /**
   * The prefix of this origin's keys in `engine.notes`. All origins share that table of missing and uncacheable keys.
   */
  readonly #notePrefix = randomUUID().slice(0, 8)
  /** Whether any entry has had an id that differs from its key. If not, a purge can look keys up directly. */
  #hasVariants = false
  #shouldWarnOfMissingId: boolean
  /** When the latest purge of any key began, in epoch milliseconds. */
  #purgedAt = 0

  constructor(engine: CacheEngine, id: string | undefined, policy: CachePolicy) {
    this.memory = engine.memory
    this.policy = policy
    this.#engine = engine
    this.#sourceId = id ?? randomUUID()
    this.#shouldWarnOfMissingId = id === undefined
  }

  entry(id: string): Entry | undefined {
    return this.#entries.get(id)
  }

  /** Returns what this process knows about `id`, without reading the disk. */
  inMemory(id: string): CachedResult | undefined {
    const result = this.#entries.get(id) ?? this.#engine.notes.get(this.#notePrefix + id)
    return typeof result === 'string' ? undefined : result
  }

  /** Returns whether the last response for `id` could not be shared with other requests. */
  isUnshared(id: string): boolean {
    return this.#engine.notes.get(this.#notePrefix + id) === 'unshared'
  }

  /**
   * Returns the cached entry for `id`, or the note that `id` has no content. Uses the record on disk if that is newer
   * than the entry in memory. Another process, or an earlier run, may have written such a record. A record is ignored
   * unless it was requested from the inner store after the time `notBefore`.
   */
  async recall(id: string, log: StoreLog | undefined, notBefore = 0): Promise<CachedResult | undefined> {
    const { disk } = this.#engine
    if (disk && log) {
      disk.log = log
      if (this.#shouldWarnOfMissingId)
        log.warn({}, 'the store has no id, so its cache on disk will not outlive this process')
      this.#shouldWarnOfMissingId = false
    }
    const record = await disk?.readRecord(this.#nameOf(id))
    const knownEntry = this.#entries.get(id)
    if (!record) return this.inMemory(id)
    const isOutdated = record.askedAt <= Math.max(knownEntry?.freshness.requestedAt ?? 0, notBefore)
    // Also ignore a record whose time is in the future. Such a record was written before the clock was set back.
    if (isOutdated || record.askedAt > Date.now()) return this.inMemory(id)
    // Compute freshness from this store's options, which may be stricter than those of the process that wrote the
    // record.
    const freshness = record.description && Freshness.of(record.description, record.askedAt, this.policy)
    if (record.description && freshness) return this.#upsert(id, record.description, freshness)
    this.memory.remove(knownEntry)
    return this.inMemory(id)
  }

  /**
   * Like `recall`, for a request that has given way to other processes. A purge does not stop the requests of a process
   * that it does not reach, so a response is ignored if it was requested before the latest purge.
   */
  recallFromOthers(id: string, log: StoreLog | undefined): Promise<CachedResult | undefined> {
    return this.recall(id, log, this.#purgedAt)
  }

  /**
   * Returns a claim on some blocks of `id`, by which processes that share the folder agree on who fetches them. There is
   * no claim if the last response for `id` was not one for the disk, since the next will probably not be either.
   */
  claim(id: string, run: Run): Claim | undefined {
    const { disk, notes } = this.#engine
    if (!disk || notes.has(this.#notePrefix + id) || this.#entries.get(id)?.whole) return undefined
    return disk.claim(this.#nameOf(id), run)
  }

  /** Stores a response from the inner store and returns its entry. An entry of the same version is reused. */
  admit(id: string, description: StoredDescription, freshness: Freshness, whole?: Buffer): Entry {
    const previous = this.#entries.get(id)
    // Concurrent requests for one key sometimes fetch it separately, and their responses can arrive out of order. If a
    // newer response is already cached, keep it. Return the older response in a temporary entry that is not cached.
    if (previous?.freshness.isNewerThan(freshness.requestedAt))
      return new Entry(this.#entries, id, description, freshness, whole)
    const entry = this.#upsert(id, description, freshness, whole)
    if (previous?.onDisk && previous !== entry) this.#engine.disk?.retract(this.#nameOf(id), entry.onDisk)
    entry.onDisk?.saveRecord(freshness.requestedAt, description, freshness.isFresh)
    return entry
  }

  /**
   * Removes everything cached under `id`, because the wrapped store no longer serves that content. `knownEntry` is the
   * entry that the caller was using. Passing it gets its files on disk removed even if it was evicted from memory. The
   * optional `note` is stored instead, to record that the key is missing, is a folder or cannot be cached.
   */
  retract(id: string, knownEntry: Entry | undefined, note?: Note): void {
    const entry = this.#entries.get(id)
    if (knownEntry ?? entry) this.#engine.disk?.retract(this.#nameOf(id))
    this.#remove(entry)
    this.#engine.notes.set(this.#notePrefix + id, note === 'absent' && !this.#engine.disk ? undefined : note)
  }

  /**
   * Removes the selected keys from memory and, if `fromDisk` is set, from disk. Returns the number of entries removed.
   */
  async purge(selection: KeySelection, fromDisk: boolean): Promise<number> {
    const { disk } = this.#engine
    this.#purgedAt = Date.now()
    const candidates = typeof selection === 'string' || this.#hasVariants ? this.#entries.keys() : selection
    const entries: Entry[] = []
    for (const id of candidates) {
      const entry = this.#entries.get(id)
      if (entry && selectsKey(selection, keyOfEntryId(id))) entries.push(entry)
    }
    for (const entry of entries) this.#remove(entry)
    this.#forgetNotes(selection)
    if (!disk) return entries.length
    const namesOnDisk = await disk.purge(this.#sourceId, selection, fromDisk)
    const namesInMemory = entries.map(({ id, onDisk }) => onDisk?.name ?? this.#nameOf(id))
    return new Set([...namesOnDisk, ...namesInMemory]).size
  }

  /** Removes everything that memory holds about this origin, and waits for pending disk writes. */
  async close(): Promise<void> {
    for (const entry of this.#entries.values()) this.memory.remove(entry)
    this.#forgetNotes('')
    await this.#engine.disk?.close()
  }

  #forgetNotes(selection: KeySelection): void {
    const { notes } = this.#engine
    for (const noteId of [...notes.keys()]) {
      const isOurs = noteId.startsWith(this.#notePrefix)
      if (isOurs && selectsKey(selection, keyOfEntryId(noteId.slice(this.#notePrefix.length)))) notes.delete(noteId)
    }
  }

  #remove(entry: Entry | undefined): void {
    entry?.onDisk?.retire()
    this.memory.remove(entry)
  }

  /** Updates the entry for `id` if it holds the same version, and otherwise replaces it with a new entry. */
  #upsert(id: string, description: StoredDescription, freshness: Freshness, whole?: Buffer): Entry {
    this.#engine.notes.delete(this.#notePrefix + id)
    const knownEntry = this.#entries.get(id)
    if (knownEntry && (whole ? whole === knownEntry.whole : isVersionOf(knownEntry, description))) {
      knownEntry.description = description
      knownEntry.freshness = freshness
      knownEntry.isFailing = false
      return knownEntry
    }
    const entry = new Entry(this.#entries, id, description, freshness, whole)
    if (!whole) entry.onDisk = this.#engine.disk?.objectOf(this.#nameOf(id), keyOfEntryId(id), description)
    this.#hasVariants ||= id.startsWith('\0')
    this.memory.add(entry)
    return entry
  }

  #nameOf(id: string): EntryName {
    return entryNameOf(this.#sourceId, keyOfEntryId(id), id)
  }
}

/**
 * Returns whether `other` is the same version as the cached entry, so that newly fetched bytes may be combined with the
 * entry's cached blocks. Both need a strong validator (RFC 9111 section 3.4). Only `other` is tested for one here,
 * because blocks are cached only if the entry's validator was strong when the first block was fetched. Testing the
 * entry now would prove nothing, since a Last-Modified date that was weak at that fetch becomes strong with age.
 */
export function isVersionOf({ whole, description }: Entry, other: Description & { size: number }): boolean {
  if (whole || !hasStrongValidator(other)) return false
  // If only one side has an ETag, treat the versions as different. `isSameVersion` would compare only their dates, and
  // on the side with the ETag the date might not be a strong validator.
  return description.etag === other.etag && isSameVersion(description, other)
}

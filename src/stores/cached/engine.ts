// The engine is the memory and the disk, each within one budget. Any number of origins may share it, each through a
// catalog of its own.
import { randomUUID } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import { hasStrongValidator, isSameVersion } from '../../core/content/description.ts'
import type { Description, Origin, StoreLog } from '../../core/content/types.ts'
import { Disk } from './disk/disk.ts'
import type { DiskSettings } from './disk/folder.ts'
import { type EntryName, type KeySelection, nameOf, selects } from './disk/layout.ts'
import { type CachePolicy, Freshness, type StoredDescription } from './freshness.ts'
import { Entry, Memory } from './memory.ts'

/** A key that names nothing, or a folder. */
export interface Absence {
  folder: Origin['folder']
  freshness: Freshness
}

export type Known = Entry | Absence

/** What is remembered of a key that has no entry. */
type Note = Absence | 'unshared'

export class CacheEngine {
  readonly memory: Memory
  readonly disk: Disk | undefined
  /** Apart from the entries, so that a scan for keys that do not exist pushes out no content. */
  readonly notes = new LRUCache<string, Note>({
    maxSize: 4 * 1024 ** 2,
    sizeCalculation: (_, id) => 2 * id.length + 256,
  })

  constructor({ cacheSize = 256 * 1024 ** 2, ...onDisk }: { cacheSize?: number } & Partial<DiskSettings>) {
    const { dir, dirSize = 10 * 1024 ** 3, inlineReads = true } = onDisk
    this.memory = new Memory(cacheSize)
    this.disk = dir === undefined ? undefined : new Disk({ dir, dirSize, inlineReads })
  }
}

/** The id under which an entry is kept. That of most is the key itself. `variant` tells the entries of one key apart. */
export function idOf(key: string, variant: string): string {
  return variant || key.startsWith('\0') ? `\0${encodeURIComponent(variant.toWellFormed())}\0${key}` : key
}

export function keyOf(id: string): string {
  return id.startsWith('\0') ? id.slice(id.indexOf('\0', 1) + 1) : id
}

/** What an engine knows of the keys of one origin. */
export class Catalog {
  readonly memory: Memory
  readonly policy: CachePolicy
  readonly #engine: CacheEngine
  readonly #entries = new Map<string, Entry>()
  /** Names the origin on disk. */
  readonly #source: string
  /** Sets its notes apart from those of other catalogs. */
  readonly #noteMark = randomUUID().slice(0, 8)
  #hasVariants = false
  #warnOfMissingId: boolean

  constructor(engine: CacheEngine, id: string | undefined, policy: CachePolicy) {
    this.memory = engine.memory
    this.policy = policy
    this.#engine = engine
    this.#source = id ?? randomUUID()
    this.#warnOfMissingId = id === undefined
  }

  entry(id: string): Entry | undefined {
    return this.#entries.get(id)
  }

  inMemory(id: string): Known | undefined {
    const known = this.#entries.get(id) ?? this.#engine.notes.get(this.#noteMark + id)
    return known === 'unshared' ? undefined : known
  }

  /** Whether the last answer for `id` was for its own request alone. */
  isUnshared(id: string): boolean {
    return this.#engine.notes.get(this.#noteMark + id) === 'unshared'
  }

  /** Also takes in what another process, or an earlier one, has learnt since. */
  async recall(id: string, log: StoreLog | undefined): Promise<Known | undefined> {
    const { disk } = this.#engine
    if (disk && log) {
      disk.log = log
      if (this.#warnOfMissingId) log.warn({}, 'the store has no id, so its cache on disk will not outlive this process')
      this.#warnOfMissingId = false
    }
    const record = await disk?.readRecord(this.#nameOf(id))
    const held = this.#entries.get(id)
    // A record from the future was written before the clock was set back.
    if (!record || record.askedAt <= (held?.freshness.askedAt ?? 0) || record.askedAt > Date.now())
      return this.inMemory(id)
    // By our own policy, which may be stricter than that of the writer.
    const freshness = record.description && Freshness.of(record.description, record.askedAt, this.policy)
    if (record.description && freshness) return this.#place(id, record.description, freshness)
    this.memory.remove(held)
    return this.inMemory(id)
  }

  /** The entry for what the store has just said. It is the one there was, if that is the same version. */
  admit(id: string, description: StoredDescription, freshness: Freshness, whole?: Buffer): Entry {
    const earlier = this.#entries.get(id)
    // Questions that were not shared may be answered out of order. The older answer then serves only its own request.
    if (earlier?.freshness.isNewerThan(freshness.askedAt))
      return new Entry(this.#entries, id, description, freshness, whole)
    const entry = this.#place(id, description, freshness, whole)
    if (earlier?.onDisk && earlier !== entry) this.#engine.disk?.retract(this.#nameOf(id), entry.onDisk)
    entry.onDisk?.saveRecord(freshness.askedAt, description, freshness.fresh)
    return entry
  }

  /**
   * The store no longer stands by `held`, nor by anything else that is known under `id`.
   * `note` is what is to be remembered in its place.
   */
  retract(id: string, held: Entry | undefined, note?: Note): void {
    const entry = this.#entries.get(id)
    if (held ?? entry) this.#engine.disk?.retract(this.#nameOf(id))
    this.#remove(entry)
    this.#engine.notes.set(this.#noteMark + id, note)
  }

  /** Gives the number of entries that went. */
  async purge(selection: KeySelection, fromDisk: boolean): Promise<number> {
    const { disk } = this.#engine
    const candidates = typeof selection === 'string' || this.#hasVariants ? this.#entries.keys() : selection
    const entries = [...candidates].flatMap((id) => (selects(selection, keyOf(id)) && this.#entries.get(id)) || [])
    for (const entry of entries) this.#remove(entry)
    this.#forgetNotes(selection)
    if (!disk) return entries.length
    const onDisk = await disk.purge(this.#source, selection, fromDisk)
    return new Set([...onDisk, ...entries.map(({ id, onDisk }) => onDisk?.name ?? this.#nameOf(id))]).size
  }

  /** Gives up its share of the memory, and waits for what is still to be written. */
  async close(): Promise<void> {
    for (const entry of this.#entries.values()) this.memory.remove(entry)
    this.#forgetNotes('')
    await this.#engine.disk?.close()
  }

  #forgetNotes(selection: KeySelection): void {
    const { notes } = this.#engine
    for (const marked of [...notes.keys()]) {
      const isOurs = marked.startsWith(this.#noteMark)
      if (isOurs && selects(selection, keyOf(marked.slice(this.#noteMark.length)))) notes.delete(marked)
    }
  }

  #remove(entry: Entry | undefined): void {
    entry?.onDisk?.retire()
    this.memory.remove(entry)
  }

  #place(id: string, description: StoredDescription, freshness: Freshness, whole?: Buffer): Entry {
    this.#engine.notes.delete(this.#noteMark + id)
    const held = this.#entries.get(id)
    if (held && (whole ? whole === held.whole : isVersionOf(held, description))) {
      return Object.assign(held, { description, freshness, failing: false })
    }
    const entry = new Entry(this.#entries, id, description, freshness, whole)
    if (!whole) entry.onDisk = this.#engine.disk?.objectOf(this.#nameOf(id), keyOf(id), description)
    this.#hasVariants ||= id.startsWith('\0')
    this.memory.add(entry)
    return entry
  }

  #nameOf(id: string): EntryName {
    return nameOf(this.#source, keyOf(id), id)
  }
}

/**
 * Whether bytes that `other` describes may join those of `entry` (RFC 9111 section 3.4). An entry has blocks only if
 * its validator was strong when the first of them was fetched: a date that has grown old since then proves nothing.
 */
export function isVersionOf({ whole, description }: Entry, other: Description & { size: number }): boolean {
  if (whole || !hasStrongValidator(other)) return false
  // Where only one has a tag, the date of the other may be all that is strong about it.
  return description.etag === other.etag && isSameVersion(description, other)
}

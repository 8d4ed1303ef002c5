import { LRUCache } from 'lru-cache'
import { hasStrongValidator, isSameVersion } from '../../content/description.ts'
import type { Absence, Entry, Known } from './entry.ts'
import { freshnessOf, freshnessOfAbsence, type SizedDescription, type Validation } from './freshness.ts'
import { Memory } from './memory.ts'
import { DiskCache } from './on-disk/disk-cache.ts'
import type { CacheSettings } from './options.ts'
import type { Query } from './query.ts'

/** Apart from the entries, so that a scan for keys that do not exist pushes out no content. */
const ABSENCES = { maxSize: 4 * 1024 * 1024, sizeCalculation: (_: Absence, id: string) => 2 * id.length + 256 }

/** What the cache knows of each key, in memory and on disk. */
export class Catalog {
  readonly memory: Memory
  readonly disk: DiskCache | undefined
  readonly settings: CacheSettings
  readonly #absences = new LRUCache<string, Absence>(ABSENCES)

  constructor(settings: CacheSettings) {
    this.settings = settings
    this.memory = new Memory(settings.cacheSize)
    this.disk = settings.dir === undefined ? undefined : new DiskCache(settings.dir, settings)
  }

  inMemory(id: string): Known | undefined {
    return this.memory.get(id) ?? this.#absences.get(id)
  }

  /** Also takes in what another process, or an earlier one, has learnt since. */
  async recall({ id, context }: Query): Promise<Known | undefined> {
    const record = await this.disk?.readRecord(id, context.log)
    if (!record || record.askedAt <= (this.memory.get(id)?.askedAt ?? 0)) return this.inMemory(id)
    const { metadata, askedAt } = record
    // By our own settings, which may be stricter than those of the writer.
    const freshness = metadata && freshnessOf(metadata, this.settings)
    if (freshness) return this.#place(id, { metadata, freshness, askedAt })
    this.memory.remove(this.memory.get(id))
    return this.#absences.get(id)
  }

  /** The entry for what the store has just said: the one there was, if that is the same version. */
  admit(id: string, validation: Validation, whole?: Buffer): Entry {
    const earlier = this.memory.get(id)
    const entry = this.#place(id, validation, whole)
    if (earlier?.onDisk && earlier !== entry) this.disk?.retract(id, entry.onDisk)
    entry.onDisk?.saveRecord(validation)
    return entry
  }

  admitAbsence(id: string, folder: Absence['folder']): Absence {
    const absence = { folder, freshness: freshnessOfAbsence(this.settings) }
    if (this.settings.missingTtl > 0) this.#absences.set(id, absence)
    return absence
  }

  /** The store no longer stands by `entry`, nor by anything else that is known under `id`. */
  retract(id: string, entry: Entry | undefined): void {
    if (entry ?? this.memory.get(id)) this.disk?.retract(id)
    this.#forget(id)
  }

  async purge(id: string): Promise<void> {
    this.#forget(id)
    await this.disk?.purge(id)
  }

  async close(): Promise<void> {
    this.memory.clear()
    this.#absences.clear()
    await this.disk?.close()
  }

  #forget(id: string): void {
    this.memory.remove(this.memory.get(id))
    this.#absences.delete(id)
  }

  #place(id: string, validation: Validation, whole?: Buffer): Entry {
    const { metadata, freshness, askedAt } = validation
    this.#absences.delete(id)
    const held = this.memory.get(id)
    if (held && !whole && isVersionOf(held, metadata)) return Object.assign(held, { metadata, freshness, askedAt })
    const onDisk = whole ? undefined : this.disk?.objectOf(id, metadata)
    const entry: Entry = { id, metadata, freshness, askedAt, whole, blocks: new Map(), onDisk, findings: undefined }
    this.memory.add(entry)
    return entry
  }
}

/**
 * Whether bytes that `other` describes may join those of `entry` (RFC 9111 section 3.4). An entry has blocks only if
 * its validator was strong when the first of them was fetched: a date that has grown old since then proves nothing.
 */
export function isVersionOf(entry: Entry, other: SizedDescription): boolean {
  if (entry.whole || !hasStrongValidator(other)) return false
  // Where only one has a tag, the date of the other may be all that is strong about it.
  return entry.metadata.etag === other.etag && isSameVersion(entry.metadata, other)
}

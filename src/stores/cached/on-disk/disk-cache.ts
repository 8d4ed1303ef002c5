import { randomUUID } from 'node:crypto'
import { dirname } from 'node:path'
import { LRUCache } from 'lru-cache'
import type { StoreLog } from '../../../content/types.ts'
import type { SizedDescription } from '../freshness.ts'
import type { CacheSettings } from '../options.ts'
import { DiskObject } from './disk-object.ts'
import { Folder } from './folder.ts'
import { listOwnFiles, makeRoot, recordPath, removeFile, stemOf } from './layout.ts'
import { type EntryRecord, readRecord, writeRecord } from './record.ts'
import { inBatches } from './sweep.ts'

const REMEMBERED_REMOVALS = 10_000

interface Removal {
  /** The version that stays. */
  kept: DiskObject | undefined
  done: boolean
}

/** The entries of one source in a folder that other processes and sources may share. */
export class DiskCache {
  readonly #root: string
  readonly #source: string
  readonly #folder: Folder
  /** The latest of each stem. Whatever was read or begun before it is void. */
  readonly #removals = new LRUCache<string, Removal>({ max: REMEMBERED_REMOVALS })
  #warnOfMissingId: boolean

  constructor(dir: string | URL, settings: CacheSettings) {
    this.#root = makeRoot(dir)
    this.#source = settings.id ?? randomUUID()
    this.#warnOfMissingId = settings.id === undefined
    this.#folder = new Folder(this.#root, settings)
  }

  get bytes(): number {
    return this.#folder.evictor.bytes
  }

  async readRecord(id: string, log: StoreLog | undefined): Promise<EntryRecord | undefined> {
    if (log) this.#logTo(log)
    const stem = this.#stemOf(id)
    const removal = this.#removals.get(stem)
    if (removal?.done === false) return undefined
    const path = recordPath(stem)
    const file = await this.#folder.openFile(path)
    const record = file && (await readRecord(path, file).catch(this.#folder.warn))
    file?.release()
    return this.#removals.peek(stem) === removal ? record : undefined
  }

  objectOf(id: string, metadata: SizedDescription): DiskObject {
    const stem = this.#stemOf(id)
    const earlier = this.#removals.peek(stem)
    const object: DiskObject = new DiskObject(this.#folder, stem, metadata, () => {
      const latest = this.#removals.peek(stem)
      return latest !== undefined && latest !== earlier && latest.kept !== object
    })
    return object
  }

  /** Deletes all versions but `successor`. Without one, leaves word for other processes that the object is gone. */
  retract(id: string, successor?: DiskObject): void {
    const stem = this.#stemOf(id)
    const tombstone = { askedAt: Date.now() }
    this.#remove(stem, successor).catch(this.#folder.warn)
    if (!successor) this.#folder.queue.run(stem, () => writeRecord(stem, tombstone)).catch(this.#folder.warn)
  }

  async purge(id: string): Promise<void> {
    await this.#remove(this.#stemOf(id), undefined)
    await this.#folder.closeFiles()
  }

  close(): Promise<void> {
    return this.#folder.close()
  }

  /** If it fails, this process at least does not believe the record again. */
  #remove(stem: string, kept: DiskObject | undefined): Promise<void> {
    const removal = { kept, done: false }
    this.#removals.set(stem, removal)
    this.#folder.endBatches(stem)
    return this.#folder.queue.run(stem, async () => {
      await removeFile(recordPath(stem))
      removal.done = true
      const ofEntry = (await listOwnFiles(dirname(stem))).filter((path) => path.startsWith(stem))
      const segments = ofEntry.filter((path) => path.endsWith('.segment') && !(kept && path.startsWith(kept.prefix)))
      await inBatches(segments, removeFile)
    })
  }

  #stemOf(id: string): string {
    return stemOf(this.#root, this.#source, id)
  }

  #logTo(log: StoreLog): void {
    this.#folder.log = log
    if (this.#warnOfMissingId) log.warn({}, 'the store has no id, so its cache on disk will not outlive this process')
    this.#warnOfMissingId = false
  }
}

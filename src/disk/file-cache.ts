import { basename } from 'node:path'
import { LRUCache } from 'lru-cache'
import type { FastPath, SniffCache } from '../content/fast-path.ts'
import { nextTurn } from '../content/next-turn.ts'
import type { Content } from '../content/types.ts'
import { FileChanged } from '../errors.ts'
import { BufferPool, LARGE_BUFFER } from './buffer-pool.ts'
import { Descriptors } from './descriptors.ts'
import { diskFastPath, type HeldFile, lease } from './file.ts'
import type { FileLimits } from './file-limits.ts'
import { FileVersion } from './file-version.ts'
import { KnownFiles } from './known-files.ts'
import { OpenFile, statPath } from './open-file.ts'

const LARGEST_IN_MEMORY = LARGE_BUFFER
/** What a file in memory costs beside its bytes: its objects, and the slack that both heaps keep around them. */
const ENTRY_WEIGHT = 4096
const KNOWN_FILES = 128 * 1024
/** A full cache takes in one miss of so many: popular files soon get in, and a scan does not churn the memory. */
const ADMIT_ONE_IN = 64

type Found = Content | 'folder' | undefined

interface Waiter {
  resolve(found: Found): void
  reject(error: unknown): void
}

/** Decides whether a newly seen file may be served. */
export type Permits = (path: string, file: OpenFile) => Promise<boolean>

/**
 * Opens files by path. Every answer rests on a `stat` that began after it was asked for, so a finished change is
 * always seen; all who ask for one path in one turn of the event loop share that call.
 */
export class FileCache {
  readonly #cacheSize: number
  readonly #permits: Permits | undefined
  readonly #pool: BufferPool
  readonly #known = new KnownFiles(KNOWN_FILES)
  readonly #inMemory: LRUCache<string, HeldFile>
  readonly #descriptors: Descriptors
  #waiting = new Map<string, Waiter[]>()
  #misses = 0

  constructor({ cacheSize, maxOpenFiles, bufferPoolSize }: FileLimits, permits?: Permits) {
    this.#cacheSize = cacheSize
    this.#permits = permits
    this.#pool = new BufferPool(bufferPoolSize)
    this.#descriptors = new Descriptors(maxOpenFiles)
    this.#inMemory = new LRUCache({
      maxSize: Math.max(cacheSize, 1),
      sizeCalculation: ({ version }) => version.size + ENTRY_WEIGHT,
    })
  }

  open(path: string): Promise<Found> {
    if (this.#waiting.size === 0) nextTurn().then(() => this.#answerWaiting())
    return new Promise((resolve, reject) => {
      const waiters = this.#waiting.get(path)
      if (waiters) waiters.push({ resolve, reject })
      else this.#waiting.set(path, [{ resolve, reject }])
    })
  }

  /** Lets go of everything. Files that are being read close when their readers are done. */
  clear(): Promise<void> {
    this.#inMemory.clear()
    return this.#descriptors.clear()
  }

  #answerWaiting(): void {
    const waiting = this.#waiting
    this.#waiting = new Map()
    for (const [path, waiters] of waiting) this.#answer(path, waiters)
  }

  async #answer(path: string, waiters: Waiter[]): Promise<void> {
    try {
      const held = await this.#find(path)
      for (const { resolve } of waiters) resolve(typeof held === 'object' ? lease(held) : held)
      if (typeof held === 'object') held.file?.release()
    } catch (error) {
      for (const { reject } of waiters) reject(error)
    }
  }

  /** The caller releases the result's file. */
  async #find(path: string): Promise<HeldFile | 'folder' | undefined> {
    const atHand = this.#inMemory.has(path) || this.#descriptors.has(path)
    // A known file that has to be opened anyway gets its stat from the descriptor. Anything else might be a device.
    if (atHand || !this.#known.hasSeen(path)) {
      const stats = await statPath(path)
      const held = this.#inMemory.get(path) ?? this.#descriptors.get(path)
      if (stats && held?.version.matches(stats)) {
        held.file?.retain()
        return held
      }
      this.#inMemory.delete(path)
      this.#descriptors.drop(path)
      if (!stats?.isFile()) return stats?.isDirectory() ? 'folder' : undefined
    }
    const file = await OpenFile.open(path)
    if (!file) return (await statPath(path))?.isDirectory() ? 'folder' : undefined
    const version = new FileVersion(file.stats, file.openedAt)
    const sniffCache = this.#known.recall(path, version) ?? (await this.#meet(path, file, version))
    return sniffCache && this.#hold(path, file, version, sniffCache)
  }

  /** Releases the file unless it may be served. */
  async #meet(path: string, file: OpenFile, version: FileVersion): Promise<SniffCache | undefined> {
    let permitted = false
    try {
      permitted = !this.#permits || (await this.#permits(path, file))
      return permitted ? this.#known.add(path, version) : undefined
    } finally {
      if (!permitted) file.release()
    }
  }

  #hold(path: string, file: OpenFile, version: FileVersion, sniffCache: SniffCache): HeldFile {
    const held = { name: basename(path), version, fastPath: diskFastPath(file, sniffCache, this.#pool), file }
    if (!version.settled) return held
    const weight = version.size + ENTRY_WEIGHT
    if (version.size <= LARGEST_IN_MEMORY && weight <= this.#cacheSize) {
      const full = this.#inMemory.calculatedSize + weight > this.#cacheSize
      if (full && ++this.#misses % ADMIT_ONE_IN !== 0) return held
      held.fastPath = this.#loadOnFirstRead(path, held, file, sniffCache)
    }
    this.#descriptors.keep(path, held)
    return held
  }

  /** Not on opening, since a 304 reads no bytes. */
  #loadOnFirstRead(path: string, held: HeldFile, file: OpenFile, sniffCache: SniffCache): FastPath {
    let loading: Promise<Buffer> | undefined
    const load = async (): Promise<Buffer> => {
      try {
        const bytes = await file.readFresh(0, held.version.size)
        if (!(await file.isUntouched())) throw new FileChanged()
        this.#inMemory.set(path, inMemory(held, sniffCache, bytes))
        this.#descriptors.drop(path)
        return bytes
      } catch (error) {
        loading = undefined
        throw error
      }
    }
    return {
      sniffCache,
      async read(offset, length) {
        loading ??= load()
        return (await loading).subarray(offset, offset + length)
      },
    }
  }
}

function inMemory({ name, version }: HeldFile, sniffCache: SniffCache, bytes: Buffer): HeldFile {
  const read = (offset: number, length: number): Buffer =>
    length === bytes.length ? bytes : bytes.subarray(offset, offset + length)
  return { name, version, fastPath: { sniffCache, read }, file: undefined }
}

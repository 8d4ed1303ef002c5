import { basename } from 'node:path'
import { LRUCache } from 'lru-cache'
import { BufferPool, DEFAULT_POOL_SIZE, LARGE_BUFFER } from '../content/buffer-pool.ts'
import { describeFile, diskShortcuts } from '../content/file.ts'
import { FileVersion, identityOf } from '../content/file-version.ts'
import { OpenFile, statPath } from '../content/open-file.ts'
import type { Shortcuts } from '../content/traits.ts'
import type { Content } from '../content/types.ts'
import { aCount, type Rules } from '../option-rules.ts'

export interface FileLimits {
  /** Bytes of small files kept in memory. Default 64 MiB. */
  cacheSize: number
  /** Descriptors kept open between requests. Default 128. */
  maxOpenFiles: number
  /** Bytes of read buffers kept for reuse. Default 16 MiB. */
  bufferPoolSize: number
}

export const DEFAULT_LIMITS: FileLimits = {
  cacheSize: 64 * 1024 * 1024,
  maxOpenFiles: 128,
  bufferPoolSize: DEFAULT_POOL_SIZE,
}

export const LIMIT_RULES: Rules<FileLimits> = { cacheSize: aCount, maxOpenFiles: aCount, bufferPoolSize: aCount }

export function withDefaultLimits(limits: Partial<FileLimits>): FileLimits {
  return {
    cacheSize: limits.cacheSize ?? DEFAULT_LIMITS.cacheSize,
    maxOpenFiles: limits.maxOpenFiles ?? DEFAULT_LIMITS.maxOpenFiles,
    bufferPoolSize: limits.bufferPoolSize ?? DEFAULT_LIMITS.bufferPoolSize,
  }
}

const LARGEST_IN_MEMORY = LARGE_BUFFER
/** What a file in memory costs beside its bytes. */
const ENTRY_WEIGHT = 512
const REMEMBERED_FILES = 20_000
/** A deleted file takes up its disk space for as long as a descriptor of it is open. */
const IDLE_DESCRIPTOR_MS = 5000
/** A full cache takes in one miss of so many: popular files soon get in, and a scan does not churn the memory. */
const ADMIT_ONE_IN = 32

/** One version of a file, at hand in memory or as an open descriptor. */
interface Held {
  name: string
  version: FileVersion
  shortcuts: Shortcuts
  file?: OpenFile
}

interface Waiter {
  resolve(content: Content | undefined): void
  reject(error: unknown): void
}

/** Decides whether a newly opened file may be served. */
export type Admit = (path: string, file: OpenFile) => Promise<boolean>

/**
 * Opens files by path. Every answer rests on a `stat` that began after it was asked for, so a finished change is
 * always seen; all who ask for one path in one turn of the event loop share that call.
 */
export class FileCache {
  readonly #limits: FileLimits
  readonly #admit: Admit | undefined
  readonly #pool: BufferPool
  readonly #versions = new LRUCache<string, FileVersion>({ maxSize: REMEMBERED_FILES, sizeCalculation: () => 1 })
  readonly #inMemory: LRUCache<string, Held>
  /** The least recently used comes first. */
  readonly #descriptors = new Map<string, Held>()
  readonly #usedSinceSweep = new Set<string>()
  #sweeper: NodeJS.Timeout | undefined
  #waiting = new Map<string, Waiter[]>()
  #misses = 0

  constructor(limits: FileLimits, admit?: Admit) {
    this.#limits = limits
    this.#admit = admit
    this.#pool = new BufferPool(limits.bufferPoolSize)
    this.#inMemory = new LRUCache({
      maxSize: Math.max(limits.cacheSize, 1),
      sizeCalculation: ({ version }) => version.size + ENTRY_WEIGHT,
    })
  }

  open(path: string): Promise<Content | undefined> {
    if (this.#waiting.size === 0) setImmediate(() => this.#answerWaiting())
    return new Promise((resolve, reject) => {
      const waiters = this.#waiting.get(path)
      if (waiters) waiters.push({ resolve, reject })
      else this.#waiting.set(path, [{ resolve, reject }])
    })
  }

  /** Lets go of everything. Files that are being read close when their readers are done. */
  async clear(): Promise<void> {
    this.#versions.clear()
    this.#inMemory.clear()
    await Promise.all([...this.#descriptors.keys()].map((path) => this.#dropDescriptor(path)))
  }

  #answerWaiting(): void {
    const waiting = this.#waiting
    this.#waiting = new Map()
    for (const [path, waiters] of waiting) this.#answer(path, waiters)
  }

  async #answer(path: string, waiters: Waiter[]): Promise<void> {
    try {
      const held = await this.#find(path)
      for (const { resolve } of waiters)
        resolve(held && describeFile(held.name, held.version, held.shortcuts, held.file))
      held?.file?.release()
    } catch (error) {
      for (const { reject } of waiters) reject(error)
    }
  }

  /** The caller releases the result's file. */
  async #find(path: string): Promise<Held | undefined> {
    const atHand = this.#inMemory.has(path) || this.#descriptors.has(path)
    // A known file that has to be opened anyway gets its stat from the descriptor. Anything else might be a device.
    if (atHand || !this.#versions.has(path)) {
      const stats = await statPath(path)
      const held = this.#inMemory.get(path) ?? this.#descriptors.get(path)
      if (held && stats && held.version.identity === identityOf(stats)) {
        if (held.file) this.#keepDescriptor(path, held).file?.retain()
        return held
      }
      this.#inMemory.delete(path)
      this.#dropDescriptor(path)
      if (!stats?.isFile()) return undefined
    }
    return this.#openAnew(path)
  }

  async #openAnew(path: string): Promise<Held | undefined> {
    const file = await OpenFile.open(path)
    let version = this.#versions.get(path)
    if (!file || version?.identity !== identityOf(file.stats)) {
      this.#versions.delete(path)
      if (!file || !(await this.#admits(path, file))) return undefined
      version = new FileVersion(file.stats, file.openedAt)
      if (version.settled) this.#versions.set(path, version)
    }
    const held = { name: basename(path), version, file, shortcuts: diskShortcuts(file, version, this.#pool) }
    if (!version.settled) return held
    if (this.#hasRoomFor(version)) held.shortcuts = this.#loadOnFirstRead(path, held, file)
    return this.#keepDescriptor(path, held)
  }

  /** Releases the file unless it is admitted. */
  async #admits(path: string, file: OpenFile): Promise<boolean> {
    let admitted = false
    try {
      admitted = !this.#admit || (await this.#admit(path, file))
      return admitted
    } finally {
      if (!admitted) file.release()
    }
  }

  #hasRoomFor({ size }: FileVersion): boolean {
    const { cacheSize } = this.#limits
    if (size > LARGEST_IN_MEMORY || size + ENTRY_WEIGHT > cacheSize) return false
    return this.#inMemory.calculatedSize + size + ENTRY_WEIGHT <= cacheSize || ++this.#misses % ADMIT_ONE_IN === 0
  }

  /** Not on opening, since a 304 reads no bytes. */
  #loadOnFirstRead(path: string, held: Held, file: OpenFile): Shortcuts {
    const { name, version } = held
    let loading: Promise<Buffer> | undefined
    const load = async (): Promise<Buffer> => {
      try {
        const bytes = await file.readFresh(0, version.size)
        if (this.#descriptors.get(path) === held || !this.#descriptors.has(path)) {
          this.#inMemory.set(path, inMemory(name, version, bytes))
          this.#dropDescriptor(path)
        }
        return bytes
      } catch (error) {
        loading = undefined
        throw error
      }
    }
    return {
      version,
      async read(offset, length) {
        loading ??= load()
        return (await loading).subarray(offset, offset + length)
      },
    }
  }

  #keepDescriptor(path: string, held: Held): Held {
    held.file?.retain()
    this.#dropDescriptor(path)
    this.#descriptors.set(path, held)
    this.#usedSinceSweep.add(path)
    for (const oldest of this.#descriptors.keys()) {
      if (this.#descriptors.size <= this.#limits.maxOpenFiles) break
      this.#dropDescriptor(oldest)
    }
    this.#sweeper ??= setInterval(() => this.#sweep(), IDLE_DESCRIPTOR_MS).unref()
    return held
  }

  #dropDescriptor(path: string): unknown {
    const held = this.#descriptors.get(path)
    this.#descriptors.delete(path)
    this.#usedSinceSweep.delete(path)
    return held?.file?.release()
  }

  #sweep(): void {
    for (const path of this.#descriptors.keys()) if (!this.#usedSinceSweep.delete(path)) this.#dropDescriptor(path)
    if (this.#descriptors.size > 0) return
    clearInterval(this.#sweeper)
    this.#sweeper = undefined
  }
}

function inMemory(name: string, version: FileVersion, bytes: Buffer): Held {
  const read = (offset: number, length: number): Buffer =>
    length === bytes.length ? bytes : bytes.subarray(offset, offset + length)
  return { name, version, shortcuts: { version, read } }
}

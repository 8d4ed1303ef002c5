// Opens files by path for the directory and blob stores. Small files are kept in memory, and large files are kept open.
// Every call to `open` uses a `stat` to check that the cached version is still current.

import { basename } from 'node:path'
import { LRUCache } from 'lru-cache'
import type { Awaitable, Content, Read } from '../../core/content/types.ts'
import { aBoolean, aCount, type Rules } from '../../util/option-rules.ts'
import { nextTurn } from '../../util/waiting.ts'
import { BufferPool, DEFAULT_POOL_SIZE, LARGE_BUFFER } from './buffers.ts'
import { DescriptorCache } from './descriptors.ts'
import { createFileContent, createFileNotes, createFileRead, type FoundFile } from './file.ts'
import { FileReader } from './file-reader.ts'
import { FileVersion } from './file-version.ts'
import { type FileNotes, KnownFiles, type Place } from './known-files.ts'
import type { LocalDisk } from './local-disk.ts'
import { OpenFile, statPath } from './open-file.ts'
import { openFilesAreLocked } from './windows.ts'

/** The number of files for which one store remembers what it has learned, such as the sniffed type. */
const MAX_KNOWN_FILES = 128 * 1024
/**
 * How long the check that a file is inside the root stays valid. The check must be repeated even for an unchanged file,
 * because moving a parent folder out of the root does not change the file's ctime.
 */
const GUARD_LIFETIME_MS = 2000
/**
 * A path is looked up synchronously only if it was checked within this time. Such a path is probably still in the
 * kernel's caches, so the lookup should not block the event loop.
 */
const KERNEL_CACHE_LIFETIME_MS = 60_000

/** The reason why a path gives no content. */
export type Miss = 'absent' | 'folder' | 'outside' | 'misspelled'

/** Decides which files may be served. */
export interface Guard {
  /** Returns whether the path is spelled as it is on the disk. It is called once for each version of a file. */
  isSpelledExactly(path: string, disk: LocalDisk | undefined): Promise<boolean>
  confinement?: {
    /**
     * Returns how the path leads to the file, or `undefined` if the file is outside the root. It is called once for
     * each version of a file.
     */
    placeOf(path: string, file: OpenFile): Promise<Place | undefined>
    /**
     * Returns whether the file is still inside the root. It is called if the last check is at least a few seconds old.
     */
    isStillInside(path: string, place: Place, disk: LocalDisk | undefined): Promise<boolean>
  }
}

interface FileOnDisk extends FoundFile {
  file: OpenFile
  /**
   * Reads from the file, and loads the whole file into memory on the first call. It is set only for a small file that
   * has been chosen for the memory cache.
   */
  read: Read | undefined
}

type HeldFile = FileInMemory | FileOnDisk

/** A call of `open` that waits for the next turn of the event loop. */
interface Waiter {
  resolve(found: Content | Miss | Promise<Content>): void
  reject(error: unknown): void
  reopens: boolean
}

/**
 * Opens files by path. Each call of `open` is answered from a `stat` that began after the call, so it sees every change
 * that was complete before the call. Calls for the same path in one turn of the event loop share one `stat`.
 */
export class FileCache {
  readonly #guard: Guard | undefined
  readonly #isThreadPoolOnly: boolean
  readonly #pool: BufferPool
  readonly #known = new KnownFiles(MAX_KNOWN_FILES)
  readonly #memory: FileMemory
  readonly #descriptors: DescriptorCache<FileOnDisk>
  #waiting = new Map<string, Waiter[]>()

  constructor({ cacheSize, maxOpenFiles, bufferPoolSize, inlineReads }: FileLimits, guard?: Guard) {
    this.#guard = guard
    this.#isThreadPoolOnly = !inlineReads
    this.#pool = new BufferPool(bufferPoolSize)
    this.#memory = new FileMemory(cacheSize)
    this.#descriptors = new DescriptorCache(maxOpenFiles)
  }

  /**
   * Returns the content at `path`, or the reason why there is none. Set `reopens` if the caller will open the file
   * again should it change before the first read. Otherwise this method reads the file's last bytes in advance, so that
   * the reader can later tell a harmless append from a rewrite.
   */
  open(path: string, reopens: boolean): Promise<Content | Miss> {
    if (this.#waiting.size === 0) nextTurn().then(() => this.#resolveAllWaiters())
    return new Promise((resolve, reject) => {
      const waiters = this.#waiting.get(path)
      if (waiters) waiters.push({ resolve, reject, reopens })
      else this.#waiting.set(path, [{ resolve, reject, reopens }])
    })
  }

  /** Empties the caches. Files that are being read close when their readers are done. */
  clear(): Promise<void> {
    this.#memory.clear()
    return this.#descriptors.clear()
  }

  #resolveAllWaiters(): void {
    const waiting = this.#waiting
    this.#waiting = new Map()
    for (const [path, waiters] of waiting) this.#resolveWaiters(path, waiters)
  }

  /** Looks up `path` once, and gives each waiter its own content. */
  async #resolveWaiters(path: string, waiters: Waiter[]): Promise<void> {
    try {
      const held = await this.#find(path)
      for (const { resolve, reopens } of waiters) {
        resolve(typeof held === 'string' ? held : this.#createContent(held, reopens))
      }
      if (typeof held !== 'string') held.file?.release()
    } catch (error) {
      for (const { reject } of waiters) reject(error)
    }
  }

  /** Creates the content for one caller. The content reads from memory or from the open file. */
  #createContent(held: HeldFile, reopens: boolean): Content | Promise<Content> {
    if (!held.file) return createFileContent(held, held.read)
    if (held.read && reopens) return createFileContent(held, held.read, held.file)
    const reader = new FileReader(held.file, held.version)
    const content = createFileContent(held, createFileRead(reader, held.notes, this.#pool), held.file)
    if (reopens && held.version.settled) return content
    // Save the file's last bytes, so that a later check can tell an append from a rewrite. Ignore a failure here. A
    // failure means that the file has shrunk, so the caller's first read will fail as well.
    return reader.rememberTail().then(
      () => content,
      () => content,
    )
  }

  /** Returns the current version of the file, from a cache if possible. The caller must release the result's `file`. */
  async #find(path: string): Promise<HeldFile | Miss> {
    const cached = this.#memory.get(path) ?? this.#descriptors.get(path)
    const notes = cached?.notes ?? this.#known.lastSeen(path)
    const disk = notes && wasCheckedWithin(KERNEL_CACHE_LIFETIME_MS, notes) ? notes.disk : undefined
    // Skip the `stat` for an uncached path that was a regular file when last seen, because opening it gives the stats
    // too. Every other path needs the `stat` first: to validate the cached file, or to avoid opening a device.
    if (notes && !cached) return this.#open(path, disk)

    const stats = await statPath(path, disk)
    if (cached && stats && cached.version.matches(stats)) {
      const isInside = await this.#isStillInside(path, cached.notes, disk)
      // Look the file up again, because it may have been loaded into memory or closed during the awaits above.
      const held = cached.file ? (this.#descriptors.get(path) ?? this.#memory.get(path)) : cached
      if (isInside && held?.version === cached.version) {
        held.file?.retain()
        return held
      }
    }
    this.#memory.delete(path)
    this.#descriptors.drop(path)
    if (stats?.isFile()) return this.#open(path, undefined)
    return stats?.isDirectory() ? 'folder' : 'absent'
  }

  /**
   * Opens the file, checks that it is inside the root and that `path` is spelled as on disk, and caches it if eligible.
   * `seenOn` is the local disk on which the path was recently found, if any. It allows synchronous system calls.
   */
  async #open(path: string, seenOn: LocalDisk | undefined): Promise<HeldFile | Miss> {
    const file = await OpenFile.open(path, this.#isThreadPoolOnly, seenOn)
    if (!file) return (await statPath(path))?.isDirectory() ? 'folder' : 'absent'
    let notes: FileNotes | Miss | undefined
    try {
      const version = new FileVersion(file.stats, file.openedAt)
      const known = this.#known.recall(path, version)
      if (known && (await this.#isStillInside(path, known, seenOn))) notes = known
      else notes = await this.#checkNewVersion(path, file, version)
      if (typeof notes === 'string') return notes
      return this.#cacheIfEligible(path, { name: basename(path), version, notes, file, read: undefined })
    } finally {
      if (typeof notes !== 'object') file.release()
    }
  }

  /**
   * Checks that a file is inside the root and that its path is spelled as on disk. This runs only if no earlier check
   * of this version is still valid. Returns a new `FileNotes` for the version, or the reason why the file must not be
   * served.
   */
  async #checkNewVersion(path: string, file: OpenFile, version: FileVersion): Promise<FileNotes | Miss> {
    const guard = this.#guard
    const place = guard?.confinement ? await guard.confinement.placeOf(path, file) : 'direct'
    if (!place) return 'outside'
    if (guard && !(await guard.isSpelledExactly(path, file.disk))) return 'misspelled'
    return createFileNotes(this.#known, path, file, version, place)
  }

  /** Returns whether the file is still inside the root. The guard is called only if its last check has expired. */
  #isStillInside(path: string, notes: FileNotes, disk: LocalDisk | undefined): Awaitable<boolean> {
    if (wasCheckedWithin(GUARD_LIFETIME_MS, notes)) return true
    const startedAt = Date.now()
    const check = this.#guard?.confinement?.isStillInside(path, notes.place, disk) ?? true
    return Promise.resolve(check).then((isInside) => {
      if (isInside) notes.checkedAt = startedAt
      return isInside
    })
  }

  /**
   * Keeps the file open for later requests, unless it has only just changed or the memory cache declines to admit it. A
   * small file also gets a `read` function that loads it into the memory cache on the first read.
   */
  #cacheIfEligible(path: string, held: FileOnDisk): FileOnDisk {
    const { size, settled } = held.version
    if (!settled) return held
    if (this.#memory.canHold(size)) {
      if (!this.#memory.admits(size)) return held
      held.read = this.#loadOnFirstRead(path, held)
    }
    this.#descriptors.keep(path, held)
    return held
  }

  /**
   * Returns a read function that loads the whole file into memory on its first call. The file is not loaded when it is
   * opened, because a 304 response opens the file but needs none of its bytes.
   */
  #loadOnFirstRead(path: string, held: FileOnDisk): Read {
    let loading: Promise<Buffer> | undefined
    const load = async (): Promise<Buffer> => {
      try {
        const bytes = Buffer.allocUnsafeSlow(held.version.size)
        await new FileReader(held.file, held.version).readInto([{ bytes, offset: 0 }], true)
        this.#memory.set(path, held, bytes)
        this.#descriptors.drop(path)
        return bytes
      } catch (error) {
        loading = undefined
        throw error
      }
    }
    const read: Read = async (offset, length) => {
      loading ??= load()
      return (await loading).subarray(offset, offset + length)
    }
    read.memo = held.notes
    return read
  }
}

/**
 * Returns whether the file was found inside the root within the last `lifetimeMs`. If the clock is set back, the
 * elapsed time is negative. Without `Math.abs`, an old check would then count as recent until the clock caught up.
 */
function wasCheckedWithin(lifetimeMs: number, { checkedAt }: FileNotes): boolean {
  return Math.abs(Date.now() - checkedAt) < lifetimeMs
}

/** What a cached file costs besides its bytes: its objects, and the slack around them in the V8 and native heaps. */
const ENTRY_OVERHEAD_BYTES = 4096
/**
 * Once the cache is full, only one miss in this many adds its file to the cache. This stops a crawl over many files
 * from evicting the popular ones. A popular file that is not yet cached misses often, so it is still added soon.
 */
const ADMIT_ONE_IN = 256

export interface FileInMemory extends FoundFile {
  read: Read
  file?: undefined
}

/** An LRU cache of the bytes of small files, by path. */
class FileMemory {
  readonly #maxBytes: number
  readonly #files: LRUCache<string, FileInMemory>
  #misses = 0

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes
    this.#files = new LRUCache({
      maxSize: Math.max(maxBytes, 1),
      sizeCalculation: ({ version }) => version.size + ENTRY_OVERHEAD_BYTES,
    })
  }

  /** Returns whether a file of this size is small enough to be cached at all. */
  canHold(size: number): boolean {
    return size <= LARGE_BUFFER && size + ENTRY_OVERHEAD_BYTES <= this.#maxBytes
  }

  /** Counts a miss for a file of this size, and returns whether the file should be cached this time. */
  admits(size: number): boolean {
    const isFull = this.#files.calculatedSize + size + ENTRY_OVERHEAD_BYTES > this.#maxBytes
    if (!isFull) return true
    this.#misses++
    return this.#misses % ADMIT_ONE_IN === 0
  }

  get(path: string): FileInMemory | undefined {
    return this.#files.get(path)
  }

  set(path: string, { name, version, notes }: FoundFile, bytes: Buffer): void {
    const read = (offset: number, length: number): Buffer =>
      length === bytes.length ? bytes : bytes.subarray(offset, offset + length)
    read.memo = notes
    this.#files.set(path, { name, version, notes, read })
  }

  delete(path: string): void {
    this.#files.delete(path)
  }

  clear(): void {
    this.#files.clear()
  }
}

/** The options that limit what a store of files keeps between requests. */
export interface FileLimits {
  /** How many bytes of small files are kept in memory. The default is 32 MiB. */
  cacheSize: number
  /**
   * How many descriptors are kept open between requests. The default is 128. On Windows it is 0, because an open file
   * cannot be replaced there.
   */
  maxOpenFiles: number
  /** How many bytes of read buffers are kept for reuse. The default is 16 MiB. */
  bufferPoolSize: number
  /**
   * Whether to read a file on the event loop instead of in the thread pool. This applies only to files that were
   * recently seen on a fast local disk. The default is true.
   */
  inlineReads: boolean
}

export const LIMIT_RULES: Rules<FileLimits> = {
  cacheSize: aCount,
  maxOpenFiles: aCount,
  bufferPoolSize: aCount,
  inlineReads: aBoolean,
}

/** Fills in the limits that are not given. Each default size is divided equally among `storeCount` stores. */
export function withDefaultLimits(limits: Partial<FileLimits>, storeCount = 1): FileLimits {
  return {
    cacheSize: limits.cacheSize ?? Math.floor((32 * 1024 * 1024) / storeCount),
    maxOpenFiles: limits.maxOpenFiles ?? (openFilesAreLocked() ? 0 : Math.floor(128 / storeCount)),
    bufferPoolSize: limits.bufferPoolSize ?? Math.floor(DEFAULT_POOL_SIZE / storeCount),
    inlineReads: limits.inlineReads ?? true,
  }
}

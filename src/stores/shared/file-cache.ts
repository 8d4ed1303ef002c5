import { basename } from 'node:path'
import { LRUCache } from 'lru-cache'
import type { Awaitable, Content, Read } from '../../core/content/types.ts'
import { aBoolean, aCount, type Rules } from '../../util/option-rules.ts'
import { nextTurn } from '../../util/waiting.ts'
import { BufferPool, DEFAULT_POOL_SIZE, LARGE_BUFFER } from './buffers.ts'
import { Descriptors } from './descriptors.ts'
import { contentOf, type FoundFile, readWith, takeNotes } from './file.ts'
import { FileReader } from './file-reader.ts'
import { FileVersion } from './file-version.ts'
import { type FileNotes, KnownFiles, type Place } from './known-files.ts'
import type { LocalDisk } from './local-disk.ts'
import { OpenFile, statPath } from './open-file.ts'
import { openFilesAreLocked } from './windows.ts'

const KNOWN_FILES = 128 * 1024
/** For how many milliseconds the guard's word holds. A folder above a file can move, and leave the file's times alone. */
const GUARD_LIFETIME = 2000
/** For how many milliseconds after it was seen a path is probably still in the kernel's caches. */
const LATELY = 60_000

/** Why there is no content. */
export type Miss = 'absent' | 'folder' | 'outside' | 'misspelled'

/** Decides which files may be served. */
export interface Guard {
  /** Asked once for each version. */
  isSpelledExactly(path: string, disk: LocalDisk | undefined): Promise<boolean>
  confinement?: {
    /** Asked once for each version. `undefined`: it lies outside. */
    placeOf(path: string, file: OpenFile): Promise<Place | undefined>
    /** Asked every few seconds after that. */
    isStillInside(path: string, place: Place, disk: LocalDisk | undefined): Promise<boolean>
  }
}

interface FileOnDisk extends FoundFile {
  file: OpenFile
  /** For a small file that its first read brings into memory. */
  read: Read | undefined
}

type HeldFile = FileInMemory | FileOnDisk

interface Waiter {
  resolve(found: Content | Miss | Promise<Content>): void
  reject(error: unknown): void
  reopens: boolean
}

/**
 * Opens files by path. Every answer rests on a `stat` that began after it was asked for, so a finished change is
 * always seen; all who ask for one path in one turn of the event loop share that call.
 */
export class FileCache {
  readonly #guard: Guard | undefined
  readonly #poolOnly: boolean
  readonly #pool: BufferPool
  readonly #known = new KnownFiles(KNOWN_FILES)
  readonly #memory: FileMemory
  readonly #descriptors: Descriptors<FileOnDisk>
  #waiting = new Map<string, Waiter[]>()

  constructor({ cacheSize, maxOpenFiles, bufferPoolSize, inlineReads }: FileLimits, guard?: Guard) {
    this.#guard = guard
    this.#poolOnly = !inlineReads
    this.#pool = new BufferPool(bufferPoolSize)
    this.#memory = new FileMemory(cacheSize)
    this.#descriptors = new Descriptors(maxOpenFiles)
  }

  /** A caller that `reopens` a file which changes before its first read saves a read here. */
  open(path: string, reopens: boolean): Promise<Content | Miss> {
    if (this.#waiting.size === 0) nextTurn().then(() => this.#answerWaiting())
    return new Promise((resolve, reject) => {
      const waiters = this.#waiting.get(path)
      if (waiters) waiters.push({ resolve, reject, reopens })
      else this.#waiting.set(path, [{ resolve, reject, reopens }])
    })
  }

  /** Lets go of everything. Files that are being read close when their readers are done. */
  clear(): Promise<void> {
    this.#memory.clear()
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
      for (const { resolve, reopens } of waiters)
        resolve(typeof held === 'string' ? held : this.#contentOf(held, reopens))
      if (typeof held !== 'string') held.file?.release()
    } catch (error) {
      for (const { reject } of waiters) reject(error)
    }
  }

  #contentOf(held: HeldFile, reopens: boolean): Content | Promise<Content> {
    if (!held.file) return contentOf(held, held.read)
    if (held.read && reopens) return contentOf(held, held.read, held.file)
    const reader = new FileReader(held.file, held.version)
    const content = contentOf(held, readWith(reader, held.notes, this.#pool), held.file)
    if (reopens && held.version.settled) return content
    // A file that has shrunk meanwhile fails its first read as well.
    return reader.noteEnding().then(
      () => content,
      () => content,
    )
  }

  /** The caller releases the result's file. */
  async #find(path: string): Promise<HeldFile | Miss> {
    const atHand = this.#memory.get(path) ?? this.#descriptors.get(path)
    const notes = atHand?.notes ?? this.#known.lastSeen(path)
    const disk = notes && isWithin(LATELY, notes) ? notes.disk : undefined
    // A known file that has to be opened anyway gets its stat from the descriptor. Anything else might be a device.
    if (notes && !atHand) return this.#open(path, disk)

    const stats = await statPath(path, disk)
    if (atHand && stats && atHand.version.matches(stats)) {
      const inside = await this.#isStillInside(path, atHand.notes, disk)
      // Meanwhile it may have been loaded into memory, or closed.
      const held = atHand.file ? (this.#descriptors.get(path) ?? this.#memory.get(path)) : atHand
      if (inside && held?.version === atHand.version) {
        held.file?.retain()
        return held
      }
    }
    this.#memory.delete(path)
    this.#descriptors.drop(path)
    if (stats?.isFile()) return this.#open(path, undefined)
    return stats?.isDirectory() ? 'folder' : 'absent'
  }

  async #open(path: string, seenOn: LocalDisk | undefined): Promise<HeldFile | Miss> {
    const file = await OpenFile.open(path, this.#poolOnly, seenOn)
    if (!file) return (await statPath(path))?.isDirectory() ? 'folder' : 'absent'
    let notes: FileNotes | Miss | undefined
    try {
      const version = new FileVersion(file.stats, file.openedAt)
      const known = this.#known.recall(path, version)
      notes =
        known && (await this.#isStillInside(path, known, seenOn)) ? known : await this.#examine(path, file, version)
      return typeof notes === 'string'
        ? notes
        : this.#hold(path, { name: basename(path), version, notes, file, read: undefined })
    } finally {
      if (typeof notes !== 'object') file.release()
    }
  }

  async #examine(path: string, file: OpenFile, version: FileVersion): Promise<FileNotes | Miss> {
    const guard = this.#guard
    const place = guard?.confinement ? await guard.confinement.placeOf(path, file) : 'direct'
    if (!place) return 'outside'
    if (guard && !(await guard.isSpelledExactly(path, file.disk))) return 'misspelled'
    return takeNotes(this.#known, path, file, version, place)
  }

  #isStillInside(path: string, notes: FileNotes, disk: LocalDisk | undefined): Awaitable<boolean> {
    if (isWithin(GUARD_LIFETIME, notes)) return true
    const askedAt = Date.now()
    return Promise.resolve(this.#guard?.confinement?.isStillInside(path, notes.place, disk) ?? true).then((holds) => {
      if (holds) notes.checkedAt = askedAt
      return holds
    })
  }

  #hold(path: string, held: FileOnDisk): FileOnDisk {
    const { size, settled } = held.version
    if (!settled) return held
    if (this.#memory.suits(size)) {
      if (!this.#memory.admits(size)) return held
      held.read = this.#loadOnFirstRead(path, held)
    }
    this.#descriptors.keep(path, held)
    return held
  }

  /** Not on opening, since a 304 reads no bytes. */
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

/** Either way, since the clock may be set back. */
function isWithin(lifetime: number, { checkedAt }: FileNotes): boolean {
  return Math.abs(Date.now() - checkedAt) < lifetime
}

/** What a file in memory costs beside its bytes: its objects, and the slack that both heaps keep around them. */
const ENTRY_WEIGHT = 4096
/** A full cache takes in one miss of so many: popular files soon get in, and a scan does not churn the memory. */
const ADMIT_ONE_IN = 256

export interface FileInMemory extends FoundFile {
  read: Read
  file?: undefined
}

/** The bytes of small files, by path. */
class FileMemory {
  readonly #size: number
  readonly #files: LRUCache<string, FileInMemory>
  #misses = 0

  constructor(size: number) {
    this.#size = size
    this.#files = new LRUCache({
      maxSize: Math.max(size, 1),
      sizeCalculation: ({ version }) => version.size + ENTRY_WEIGHT,
    })
  }

  /** Whether a file of this size is small enough at all. */
  suits(size: number): boolean {
    return size <= LARGE_BUFFER && size + ENTRY_WEIGHT <= this.#size
  }

  /** Whether such a file is wanted this time. */
  admits(size: number): boolean {
    const full = this.#files.calculatedSize + size + ENTRY_WEIGHT > this.#size
    return !full || ++this.#misses % ADMIT_ONE_IN === 0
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

export interface FileLimits {
  /** Bytes of small files kept in memory. Default 32 MiB. */
  cacheSize: number
  /** Descriptors kept open between requests. Default 128, but 0 on Windows, where an open file cannot be replaced. */
  maxOpenFiles: number
  /** Bytes of read buffers kept for reuse. Default 16 MiB. */
  bufferPoolSize: number
  /** Whether files lately seen on a quick local disk are read on the event loop, and not in the thread pool. Default true. */
  inlineReads: boolean
}

export const LIMIT_RULES: Rules<FileLimits> = {
  cacheSize: aCount,
  maxOpenFiles: aCount,
  bufferPoolSize: aCount,
  inlineReads: aBoolean,
}

/** Where one is not given, each of `sharers` stores gets its part of the default. */
export function withDefaultLimits(limits: Partial<FileLimits>, sharers = 1): FileLimits {
  return {
    cacheSize: limits.cacheSize ?? Math.floor((32 * 1024 * 1024) / sharers),
    maxOpenFiles: limits.maxOpenFiles ?? (openFilesAreLocked() ? 0 : Math.floor(128 / sharers)),
    bufferPoolSize: limits.bufferPoolSize ?? Math.floor(DEFAULT_POOL_SIZE / sharers),
    inlineReads: limits.inlineReads ?? true,
  }
}

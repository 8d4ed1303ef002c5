import { basename } from 'node:path'
import type { FastPath } from '../content/fast-path.ts'
import { nextTurn } from '../content/next-turn.ts'
import type { Awaitable, Content } from '../content/types.ts'
import { BufferPool } from './buffer-pool.ts'
import { Descriptors } from './descriptors.ts'
import { contentOf, diskFastPath, type FoundFile, takeNotes } from './file.ts'
import type { FileLimits } from './file-limits.ts'
import { type FileInMemory, FileMemory } from './file-memory.ts'
import { FileReader } from './file-reader.ts'
import { FileVersion } from './file-version.ts'
import { type FileNotes, KnownFiles, type Place } from './known-files.ts'
import type { LocalDisk } from './local-disk.ts'
import { OpenFile } from './open-file.ts'
import { statPath } from './system-calls.ts'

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
  isSpelledRight(path: string, disk: LocalDisk | undefined): Promise<boolean>
  confinement?: {
    /** Asked once for each version. `undefined`: it lies outside. */
    placeOf(path: string, file: OpenFile): Promise<Place | undefined>
    /** Asked every few seconds after that. */
    stillHolds(path: string, place: Place, disk: LocalDisk | undefined): Promise<boolean>
  }
}

interface FileOnDisk extends FoundFile {
  file: OpenFile
  /** For a small file that its first read brings into memory. */
  fastPath: FastPath | undefined
}

type Held = FileInMemory | FileOnDisk

interface Waiter {
  resolve(found: Content | Miss | Promise<Content>): void
  reject(error: unknown): void
  canRetry: boolean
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

  /** A caller that `canRetry` a file which changes before its first read saves a read here. */
  open(path: string, canRetry = true): Promise<Content | Miss> {
    if (this.#waiting.size === 0) nextTurn().then(() => this.#answerWaiting())
    return new Promise((resolve, reject) => {
      const waiters = this.#waiting.get(path)
      if (waiters) waiters.push({ resolve, reject, canRetry })
      else this.#waiting.set(path, [{ resolve, reject, canRetry }])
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
      for (const { resolve, canRetry } of waiters) resolve(typeof held === 'string' ? held : this.#lend(held, canRetry))
      if (typeof held !== 'string') held.file?.release()
    } catch (error) {
      for (const { reject } of waiters) reject(error)
    }
  }

  #lend(held: Held, canRetry: boolean): Content | Promise<Content> {
    if (!held.file) return contentOf(held, held.fastPath)
    if (held.fastPath && canRetry) return contentOf(held, held.fastPath, held.file)
    const reader = new FileReader(held.file, held.version)
    const content = contentOf(held, diskFastPath(reader, held.notes, this.#pool), held.file)
    if (canRetry && held.version.settled) return content
    // A file that has shrunk meanwhile fails its first read as well.
    return reader.noteEnding().then(
      () => content,
      () => content,
    )
  }

  /** The caller releases the result's file. */
  async #find(path: string): Promise<Held | Miss> {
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

  async #open(path: string, seenOn: LocalDisk | undefined): Promise<Held | Miss> {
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
        : this.#hold(path, { name: basename(path), version, notes, file, fastPath: undefined })
    } finally {
      if (typeof notes !== 'object') file.release()
    }
  }

  async #examine(path: string, file: OpenFile, version: FileVersion): Promise<FileNotes | Miss> {
    const guard = this.#guard
    const place = guard?.confinement ? await guard.confinement.placeOf(path, file) : 'direct'
    if (!place) return 'outside'
    if (guard && !(await guard.isSpelledRight(path, file.disk))) return 'misspelled'
    return takeNotes(this.#known, path, file, version, place)
  }

  #isStillInside(path: string, notes: FileNotes, disk: LocalDisk | undefined): Awaitable<boolean> {
    if (isWithin(GUARD_LIFETIME, notes)) return true
    const askedAt = Date.now()
    return Promise.resolve(this.#guard?.confinement?.stillHolds(path, notes.place, disk) ?? true).then((holds) => {
      if (holds) notes.checkedAt = askedAt
      return holds
    })
  }

  #hold(path: string, held: FileOnDisk): FileOnDisk {
    const { size, settled } = held.version
    if (!settled) return held
    if (this.#memory.suits(size)) {
      if (!this.#memory.admits(size)) return held
      held.fastPath = this.#loadOnFirstRead(path, held)
    }
    this.#descriptors.keep(path, held)
    return held
  }

  /** Not on opening, since a 304 reads no bytes. */
  #loadOnFirstRead(path: string, held: FileOnDisk): FastPath {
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
    return {
      sniffCache: held.notes,
      async read(offset, length) {
        loading ??= load()
        return (await loading).subarray(offset, offset + length)
      },
    }
  }
}

/** Either way, since the clock may be set back. */
function isWithin(lifetime: number, { checkedAt }: FileNotes): boolean {
  return Math.abs(Date.now() - checkedAt) < lifetime
}

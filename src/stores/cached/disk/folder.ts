// The files of the cache, as one process reads and writes them. Whatever fails or hangs here is only a miss, and a line
// in the log.
import type { StoreLog } from '../../../core/content/types.ts'
import { ignore, withTimeout } from '../../../util/waiting.ts'
import { Descriptors } from '../../shared/descriptors.ts'
import type { LocalDisk } from '../../shared/local-disk.ts'
import { OpenFile } from '../../shared/open-file.ts'
import { Evictor } from './evictor.ts'
import { type EntryRecord, isFull, makeRoot, parseRecord, removeFile } from './layout.ts'
import { OpenSegment, type Segment } from './segment.ts'

const OPEN_SEGMENTS = 1024
/** With this many bytes waiting, fills slow down to the pace of the disk; with twice as many, writes are left out. */
const BACKLOG = 8 * 1024 * 1024
/** Writes are made in so many lanes. Half of the thread pool's four threads are thus left when they hang. */
const LANES = 2

// In milliseconds.
const WARNING_INTERVAL = 10_000
/** A disk that finishes no write for this long is not waited for. */
const WRITES_STUCK_AFTER = 250
/** A read that takes this long is given up, and no other is begun until it has ended. */
const READ_TIMEOUT = 1000
/** A disk that hangs must not keep the process from ending. */
const CLOSE_TIMEOUT = 4000

export interface DiskSettings {
  dir: string | URL
  dirSize: number
  inlineReads: boolean
}

export class Folder {
  readonly root: string
  readonly evictor: Evictor
  readonly descriptors = new Descriptors<OpenSegment>(OPEN_SEGMENTS)
  /** That of a recent request, since the work in the background has none. */
  log: StoreLog | undefined
  readonly #inlineReads: boolean
  #disk: LocalDisk | undefined
  #warnedAt = Number.NEGATIVE_INFINITY
  #hangingReads = 0
  /** Segments that are about to be deleted. */
  readonly #damaged = new Set<string>()

  readonly #lanes: Promise<void>[] = []
  #backlog = 0
  #writesAreStuck = false
  #progress: Promise<void> | undefined
  #onProgress = ignore

  constructor({ dir, dirSize, inlineReads }: DiskSettings) {
    this.root = makeRoot(dir)
    this.#inlineReads = inlineReads
    this.evictor = new Evictor(this.root, dirSize, {
      onGone: (path) => this.descriptors.drop(path),
      onError: this.warn,
    })
  }

  readonly warn = (err: unknown): undefined => {
    if (!this.log || performance.now() - this.#warnedAt < WARNING_INTERVAL) return
    this.#warnedAt = performance.now()
    this.log.warn({ err }, 'the cache on disk failed')
  }

  /** Throws if the record cannot be read. */
  async loadRecord(path: string): Promise<EntryRecord | undefined> {
    const file = await this.#open(path)
    return file && parseRecord(path, file).finally(() => file.release())
  }

  /** Opens anew, since any process may have added blocks or made the file again. */
  async loadSegment(segment: Segment): Promise<OpenSegment | undefined> {
    const load = async (): Promise<OpenSegment | undefined> => {
      const file = await this.#open(segment.path)
      const opened = file && (await OpenSegment.from(segment, file).catch(this.warn))
      if (opened && !this.#damaged.has(segment.path)) return opened
      file?.release()
      return undefined
    }
    return this.unlessHanging(load, (late) => late?.file.release())
  }

  /** What `read` gives, or `undefined` if it fails or the disk hangs. `discard` gets a result that comes too late. */
  async unlessHanging<Result>(
    read: () => Promise<Result>,
    discard?: (late: Result) => void,
  ): Promise<Result | undefined> {
    if (this.#hangingReads > 0) return undefined
    const reading = read().then((result) => ({ result }))
    const inTime = await withTimeout(READ_TIMEOUT, reading).catch((error) => ({ result: this.warn(error) }))
    if (inTime) return inTime.result
    this.warn(new Error(`A read took over ${READ_TIMEOUT} ms`))
    this.#hangingReads++
    reading.then(({ result }) => discard?.(result), ignore).finally(() => this.#hangingReads--)
    return undefined
  }

  discard(path: string, error: unknown): void {
    this.warn(error)
    if (this.#damaged.has(path)) return
    this.#damaged.add(path)
    this.descriptors.drop(path)
    this.inTurn(path, () => removeFile(path)).then(() => this.#damaged.delete(path))
  }

  /** Whether `bytes` more may wait to be written. If so, they count until `write` is done with them. */
  reserve(bytes: number): boolean {
    if (this.#backlog + bytes > 2 * BACKLOG) return false
    this.#backlog += bytes
    return true
  }

  /** Runs `job` in its turn, once the folder has room. `reserved` is asked then, and gives the bytes that it writes. */
  write(path: string, reserved: () => number, job: () => Promise<void>): Promise<void> {
    return this.inTurn(path, async () => {
      await this.evictor.makeRoom()
      const bytes = reserved()
      const failure = await job().then(ignore, (error) => error)
      if (failure) this.warn(failure)
      this.evictor.noteWritten(bytes, isFull(failure))
      this.#backlog -= bytes
      this.#writesAreStuck = false
      this.#onProgress()
    })
  }

  /** Changes to the folder are made in the background, and those in one shard in order. Never rejects. */
  inTurn(path: string, job: () => Promise<unknown>): Promise<void> {
    const lane = path.charCodeAt(this.root.length + 2) % LANES
    const done = (this.#lanes[lane] ?? Promise.resolve()).then(job).then(ignore, this.warn)
    this.#lanes[lane] = done
    return done
  }

  /** Resolves when there is room for more writes, or no use in waiting for it. */
  async ready(): Promise<void> {
    while (this.#backlog > BACKLOG && !this.#writesAreStuck) {
      this.#progress ??= this.#awaitProgress()
      await this.#progress
    }
  }

  async close(): Promise<void> {
    const closed = Promise.all(this.#lanes).then(() => Promise.all([this.evictor.close(), this.descriptors.clear()]))
    await withTimeout(CLOSE_TIMEOUT, closed)
  }

  async #awaitProgress(): Promise<void> {
    const progress = new Promise<true>((resolve) => {
      this.#onProgress = () => resolve(true)
    })
    this.#writesAreStuck = !(await withTimeout(WRITES_STUCK_AFTER, progress))
    this.#progress = undefined
  }

  async #open(path: string): Promise<OpenFile | undefined> {
    const file = await OpenFile.open(path, !this.#inlineReads, this.#disk)
    this.#disk = file?.disk ?? this.#disk
    return file
  }
}

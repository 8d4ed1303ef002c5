// Schedules one process's reads and writes in the cache folder. A disk operation that fails or hangs causes only a
// cache miss and a logged warning.
import type { StoreLog } from '../../../core/content/types.ts'
import { ignore, withTimeout } from '../../../util/waiting.ts'
import { DescriptorCache } from '../../shared/descriptors.ts'
import type { LocalDisk } from '../../shared/local-disk.ts'
import { OpenFile } from '../../shared/open-file.ts'
import { Claims } from './claims.ts'
import { Evictor } from './evictor.ts'
import { type EntryRecord, isDiskFullError, makeRoot, readEntryRecord, removeCacheFile } from './layout.ts'
import { OpenSegment, type Segment } from './segment.ts'

const MAX_OPEN_SEGMENTS = 1024
/**
 * If more than this many bytes are waiting to be written, the cache reads from the origin only as fast as the disk
 * writes. If twice as many bytes are waiting, further writes are skipped.
 */
const BACKLOG_HIGH_WATER_MARK = 8 * 1024 * 1024
/**
 * The number of write queues, each of which runs one write at a time. There are only two, so that hanging writes can
 * block at most two of the four threads in libuv's pool.
 */
const WRITE_QUEUE_COUNT = 2

/** The shortest time between two logged warnings. */
const WARNING_INTERVAL_MS = 10_000
/**
 * While too many writes are pending, reads from the origin wait for the disk to catch up. If no write finishes for this
 * long, the disk counts as stuck and those reads stop waiting.
 */
const WRITES_STUCK_AFTER_MS = 250
/** A read that takes this long is abandoned. No other read starts until the abandoned read has ended. */
const READ_TIMEOUT_MS = 1000
/**
 * The longest time that `close` waits for pending disk operations. Without a limit, a hanging disk would keep the
 * process from exiting.
 */
const CLOSE_TIMEOUT_MS = 4000

export interface DiskSettings {
  dir: string | URL
  dirSize: number
  inlineReads: boolean
}

/** Reads and writes files in the cache folder, and owns its open descriptors, write queues, claims and evictor. */
export class Folder {
  readonly root: string
  readonly evictor: Evictor
  readonly claims = new Claims((error) => this.warn(error))
  readonly descriptors = new DescriptorCache<OpenSegment>(MAX_OPEN_SEGMENTS)
  /** Logger for background writes and eviction, borrowed from a recent request. */
  log: StoreLog | undefined
  readonly #inlineReads: boolean
  #disk: LocalDisk | undefined
  #warnedAt = Number.NEGATIVE_INFINITY
  #hangingReads = 0
  /** The paths of damaged segments that are waiting to be deleted. */
  readonly #damagedPaths = new Set<string>()

  /** The last job of each write queue. */
  readonly #writeQueues: Promise<void>[] = []
  #backlogBytes = 0
  #isStuck = false
  /** Resolves when the next write finishes or the wait times out. All callers of `waitForCapacity` share it. */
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

  /** Logs a disk failure, unless another failure was logged recently. */
  readonly warn = (err: unknown): undefined => {
    if (!this.log || performance.now() - this.#warnedAt < WARNING_INTERVAL_MS) return
    this.#warnedAt = performance.now()
    this.log.warn({ err }, 'the cache on disk failed')
  }

  /** Returns the record at `path`, or `undefined` if there is none. Throws if the record cannot be read. */
  async loadRecord(path: string): Promise<EntryRecord | undefined> {
    const file = await this.#open(path)
    return file && readEntryRecord(path, file).finally(() => file.release())
  }

  /**
   * Opens a segment, which is a file that holds part of a cached object. A cached descriptor is not reused, because
   * some process may have added blocks to the file or recreated it since. The caller must release the returned `file`.
   */
  async loadSegment(segment: Segment): Promise<OpenSegment | undefined> {
    const load = async (): Promise<OpenSegment | undefined> => {
      const file = await this.#open(segment.path)
      const opened = file && (await OpenSegment.from(segment, file).catch(this.warn))
      if (opened && !this.#damagedPaths.has(segment.path)) return opened
      file?.release()
      return undefined
    }
    return this.readWithTimeout(load, (late) => late?.file.release())
  }

  /**
   * Returns the result of `read`, or `undefined` if the read fails or the disk hangs. A result that arrives after the
   * timeout is passed to `discard`.
   */
  async readWithTimeout<Result>(
    read: () => Promise<Result>,
    discard?: (late: Result) => void,
  ): Promise<Result | undefined> {
    if (this.#hangingReads > 0) return undefined
    // Wrap the result, so that a read that returns `undefined` can be told from a timeout.
    const reading = read().then((result) => ({ result }))
    const outcome = await withTimeout(READ_TIMEOUT_MS, reading).catch((error) => ({ result: this.warn(error) }))
    if (outcome) return outcome.result
    this.warn(new Error(`A read took over ${READ_TIMEOUT_MS} ms`))
    this.#hangingReads++
    reading.then(({ result }) => discard?.(result), ignore).finally(() => this.#hangingReads--)
    return undefined
  }

  /** Logs `error` and deletes the damaged segment at `path` in the background. */
  discard(path: string, error: unknown): void {
    this.warn(error)
    if (this.#damagedPaths.has(path)) return
    this.#damagedPaths.add(path)
    this.descriptors.drop(path)
    this.enqueue(path, () => removeCacheFile(path)).then(() => this.#damagedPaths.delete(path))
  }

  /**
   * Adds `bytes` to the count of bytes that are waiting to be written. Returns false, and adds nothing, if the count
   * would exceed its limit. `write` subtracts the bytes again when its job has finished.
   */
  reserve(bytes: number): boolean {
    if (this.#backlogBytes + bytes > 2 * BACKLOG_HIGH_WATER_MARK) return false
    this.#backlogBytes += bytes
    return true
  }

  /**
   * Queues `job`, which writes to `path` once the evictor has made room in the folder. `getReservedBytes` is called
   * just before the job starts, and must return the number of bytes that the caller passed to `reserve` for this job.
   * That reservation is released when the job ends.
   */
  write(path: string, getReservedBytes: () => number, job: () => Promise<void>): Promise<void> {
    return this.enqueue(path, async () => {
      await this.evictor.makeRoom()
      const bytes = getReservedBytes()
      const failure = await job().then(ignore, (error) => error)
      if (failure) this.warn(failure)
      this.evictor.noteWritten(bytes, isDiskFullError(failure))
      this.#backlogBytes -= bytes
      this.#isStuck = false
      this.claims.writeCount++
      this.#onProgress()
    })
  }

  /** Queues a change to the file at `path`. Changes within one subfolder run in order. The promise never rejects. */
  enqueue(path: string, job: () => Promise<unknown>): Promise<void> {
    // Choose the queue by the second hex digit of the subfolder's name, so that a subfolder always uses the same queue.
    const queueIndex = path.charCodeAt(this.root.length + 2) % WRITE_QUEUE_COUNT
    const done = (this.#writeQueues[queueIndex] ?? Promise.resolve()).then(job).then(ignore, this.warn)
    this.#writeQueues[queueIndex] = done
    return done
  }

  /** Resolves when the backlog has room for more writes, or when the disk is stuck and waiting is pointless. */
  async waitForCapacity(): Promise<void> {
    while (this.#backlogBytes > BACKLOG_HIGH_WATER_MARK && !this.#isStuck) {
      this.#progress ??= this.#awaitProgress()
      await this.#progress
    }
  }

  async close(): Promise<void> {
    const closed = Promise.all([...this.#writeQueues, this.claims.close()]).then(() =>
      Promise.all([this.evictor.close(), this.descriptors.clear()]),
    )
    await withTimeout(CLOSE_TIMEOUT_MS, closed)
  }

  async #awaitProgress(): Promise<void> {
    const progress = new Promise<true>((resolve) => {
      this.#onProgress = () => resolve(true)
    })
    this.#isStuck = !(await withTimeout(WRITES_STUCK_AFTER_MS, progress))
    this.#progress = undefined
  }

  async #open(path: string): Promise<OpenFile | undefined> {
    const file = await OpenFile.open(path, !this.#inlineReads, this.#disk)
    this.#disk = file?.disk ?? this.#disk
    return file
  }
}

// Defines a reference-counted open file, and the system calls that the stores use to read files. Each call is made
// inline (synchronously, on the event loop) on a fast local disk, and in the thread pool otherwise.

import type { BigIntStats } from 'node:fs'
import fs from 'node:fs'
import { resolve } from 'node:path'
import { isPromise } from '../../core/content/bytes.ts'
import type { Awaitable } from '../../core/content/types.ts'
import { FileChanged, FileFailed, TooManyFiles } from '../../core/errors.ts'
import { codeOf } from '../../util/errors.ts'
import { releaseIdleFiles } from './descriptors.ts'
import { findLocalDisk, type LocalDisk } from './local-disk.ts'

/** A file that is released within this time of being opened is unlikely to have been deleted meanwhile. */
const RECENTLY_OPENED_MS = 100

/**
 * A reference-counted open regular file. It closes once every user has released it and no system call on it is still
 * running.
 */
export class OpenFile {
  readonly fd: number
  readonly stats: BigIntStats
  /** A time just before `stats` were taken, in epoch milliseconds. */
  readonly openedAt: number
  /** The local disk that holds the file. It is set only if system calls on the file may be made synchronously. */
  readonly disk: LocalDisk | undefined
  /**
   * Whether the file is probably in the operating system's cache, because its path was found recently or it has been
   * read. If not, the first read goes to the thread pool, because that read will probably wait for the device.
   */
  #isWarm: boolean
  #users = 1
  #nextStat: Promise<BigIntStats | undefined> | undefined

  private constructor(fd: number, stats: BigIntStats, openedAt: number, disk: LocalDisk | undefined, isWarm: boolean) {
    this.fd = fd
    this.stats = stats
    this.openedAt = openedAt
    this.disk = disk
    this.#isWarm = isWarm
  }

  /**
   * Opens a file, which the caller must later `release`. Returns `undefined` if `path` is not a regular file.
   * `isThreadPoolOnly` forbids synchronous system calls on the file. `seenOn` is the local disk on which the path was
   * recently found. If that disk is fast, the file is opened synchronously.
   */
  static async open(path: string, isThreadPoolOnly = false, seenOn?: LocalDisk): Promise<OpenFile | undefined> {
    const openedAt = Date.now()
    const fd = await openMakingRoom(path, seenOn)
    if (fd === undefined) return undefined
    let stats: BigIntStats | undefined
    try {
      stats = await statDescriptor(fd, seenOn)
      if (!stats?.isFile()) return undefined
      if (stats.dev === seenOn?.device) return new OpenFile(fd, stats, openedAt, seenOn, true)
      const disk = isThreadPoolOnly ? undefined : await findLocalDisk(resolve(path), stats.dev)
      return new OpenFile(fd, stats, openedAt, disk, false)
    } finally {
      if (!stats?.isFile()) await closeDescriptor(fd)
    }
  }

  /** Whether the next read will be made on the event loop. */
  get readsInline(): boolean {
    return this.#isWarm && this.disk?.isQuick(performance.now()) === true
  }

  /** Adds a user, who must call `release` when done. */
  retain(): void {
    this.#users++
  }

  /** Removes a user, and closes the file if that user was the last. */
  release(): Awaitable<void> {
    if (--this.#users > 0) return
    // Close synchronously only if the file was just opened. A file that was kept open may have been deleted, and
    // closing it then frees its disk blocks, which would block the event loop for a while.
    return closeDescriptor(this.fd, Date.now() - this.openedAt < RECENTLY_OPENED_MS ? this.disk : undefined)
  }

  /**
   * Returns the file's current stats. Concurrent callers share one `fstat`, but only one that has not started yet. So
   * the result is never older than the call to this method.
   */
  stat(): Promise<BigIntStats | undefined> {
    this.#nextStat ??= this.#statSoon()
    return this.#nextStat
  }

  async #statSoon(): Promise<BigIntStats | undefined> {
    // Yield one microtask, so that `stat()` stores this promise first and other callers can still share it.
    await Promise.resolve()
    this.#nextStat = undefined
    this.#checkOpen()
    return this.#retainDuring(statDescriptor(this.fd, this.disk))
  }

  /**
   * Fills `buffer` with the file's bytes from `offset` on. Fails if the file has too few bytes. Otherwise the unfilled
   * part would still hold the buffer's old data, which could be sent to a client.
   */
  readInto(buffer: Buffer, offset: number): Awaitable<void> {
    if (buffer.length === 0) return
    this.#checkOpen()
    const bytesRead = readAt(this.fd, buffer, offset, this.#isWarm ? this.disk : undefined)
    if (!isPromise(bytesRead)) return this.#readRest(buffer, offset, bytesRead)
    return this.#retainDuring(bytesRead.then((read) => this.#readRest(buffer, offset, read)))
  }

  /** Handles the result of one read, and continues if the read was short. */
  #readRest(buffer: Buffer, offset: number, bytesRead: number | undefined): Awaitable<void> {
    if (bytesRead === undefined) throw new FileFailed('refused')
    if (bytesRead === 0) throw new FileChanged()
    this.#isWarm = true
    if (bytesRead < buffer.length) return this.readInto(buffer.subarray(bytesRead), offset + bytesRead)
  }

  /** Throws if the file is closed, because the descriptor's number may belong to another file by now. */
  #checkOpen(): void {
    if (this.#users === 0) throw new FileFailed('closed')
  }

  /** Keeps the file open until `call` has settled. */
  #retainDuring<Result>(call: Awaitable<Result>): Awaitable<Result> {
    if (!isPromise(call)) return call
    this.retain()
    return call.finally(() => {
      // The result does not have to wait for the file to close.
      this.release()
    })
  }
}

/** Opens a descriptor. If the process has none left, this closes the cached files and tries once more. */
async function openMakingRoom(path: string, disk: LocalDisk | undefined): Promise<number | undefined> {
  try {
    return await openDescriptor(path, disk)
  } catch (error) {
    if (!(error instanceof TooManyFiles)) throw error
    await releaseIdleFiles()
    return openDescriptor(path, disk)
  }
}

// Each system call below is made synchronously if `disk` is given and currently fast, and in the thread pool otherwise.
// The calls use bare descriptors, because a FileHandle costs more than the read of a small file.

/** Without O_NONBLOCK, opening a FIFO waits for a writer. */
const READ_FLAGS = fs.constants.O_RDONLY | (fs.constants.O_NONBLOCK ?? 0) | (fs.constants.O_NOCTTY ?? 0)
const BIGINT = { bigint: true } as const

/** The error codes by which a file system says that a name leads to nothing that we may read. */
const REFUSAL_CODES = new Set([
  'EACCES',
  'EILSEQ',
  'EINVAL',
  'EISDIR',
  'ELOOP',
  'ENAMETOOLONG',
  'ENODEV',
  'ENOENT',
  'ENOTDIR',
  'ENOTSUP',
  'ENXIO',
  'EPERM',
])

function toFileError(cause: unknown): Error {
  const code = codeOf(cause)
  return code === 'EMFILE' || code === 'ENFILE' ? new TooManyFiles({ cause }) : new FileFailed(code, { cause })
}

/**
 * A `catch` handler that returns `undefined` if the error only means that the path leads to nothing readable, as ENOENT
 * and EACCES do. Any other error is rethrown inside a new error, whose message does not reveal the path.
 */
export function unlessRefused(error: unknown): undefined {
  if (REFUSAL_CODES.has(codeOf(error) ?? '')) return undefined
  throw toFileError(error)
}

type Callback<Result> = (error: Error | null, result: Result) => void

/**
 * Makes a system call synchronously if `disk` is currently fast, and records how long it took. Otherwise uses the
 * thread pool. Gives `undefined` if the path leads to nothing readable, as with ENOENT or EACCES.
 */
function systemCall<Result>(
  disk: LocalDisk | undefined,
  inline: () => Result,
  pooled: (done: Callback<Result>) => void,
): Awaitable<Result | undefined> {
  const startedAt = performance.now()
  if (!disk?.isQuick(startedAt)) {
    return new Promise<Result>((resolve, reject) => {
      pooled((error, result) => (error ? reject(error) : resolve(result)))
    }).catch(unlessRefused)
  }
  try {
    return inline()
  } catch (error) {
    return unlessRefused(error)
  } finally {
    disk.record(startedAt, performance.now())
  }
}

export function statPath(path: string, disk?: LocalDisk): Awaitable<BigIntStats | undefined> {
  return systemCall(
    disk,
    () => fs.statSync(path, { bigint: true, throwIfNoEntry: false }),
    (done) => fs.stat(path, BIGINT, done),
  )
}

function statDescriptor(fd: number, disk?: LocalDisk): Awaitable<BigIntStats | undefined> {
  return systemCall(
    disk,
    () => fs.fstatSync(fd, BIGINT),
    (done) => fs.fstat(fd, BIGINT, done),
  )
}

export function realPath(path: string, disk?: LocalDisk): Awaitable<string | undefined> {
  return systemCall(
    disk,
    () => fs.realpathSync.native(path),
    (done) => fs.realpath.native(path, done),
  )
}

export function readLink(path: string, disk?: LocalDisk): Awaitable<string | undefined> {
  return systemCall(
    disk,
    () => fs.readlinkSync(path),
    (done) => fs.readlink(path, done),
  )
}

function openDescriptor(path: string, disk?: LocalDisk): Awaitable<number | undefined> {
  return systemCall(
    disk,
    () => fs.openSync(path, READ_FLAGS),
    (done) => fs.open(path, READ_FLAGS, done),
  )
}

/** Reads into `buffer` from `offset`, and returns the number of bytes read. */
function readAt(fd: number, buffer: Buffer, offset: number, disk?: LocalDisk): Awaitable<number | undefined> {
  return systemCall(
    disk,
    () => fs.readSync(fd, buffer, 0, buffer.length, offset),
    (done) => fs.read(fd, buffer, 0, buffer.length, offset, done),
  )
}

/** Closes a descriptor, and never fails. */
async function closeDescriptor(fd: number, disk?: LocalDisk): Promise<void> {
  try {
    await systemCall<unknown>(
      disk,
      () => fs.closeSync(fd),
      (done) => fs.close(fd, (error) => done(error, undefined)),
    )
  } catch {
    // Nothing was written to the file, so a failure to close it loses nothing.
  }
}

import type { BigIntStats } from 'node:fs'
import fs from 'node:fs'
import { resolve } from 'node:path'
import { isPromise } from '../../core/content/bytes.ts'
import type { Awaitable } from '../../core/content/types.ts'
import { FileChanged, FileFailed, TooManyFiles } from '../../core/errors.ts'
import { codeOf } from '../../util/errors.ts'
import { releaseIdleFiles } from './descriptors.ts'
import { findLocalDisk, type LocalDisk } from './local-disk.ts'

/** An open regular file. It closes when its last user has released it and its last call is done. */
export class OpenFile {
  readonly fd: number
  readonly stats: BigIntStats
  /** A time just before `stats` were taken. */
  readonly openedAt: number
  /** Where calls may be made inline. */
  readonly disk: LocalDisk | undefined
  /** The first read of a file that was not seen lately will probably have to wait for the device. */
  #warm: boolean
  #users = 1
  #nextStat: Promise<BigIntStats | undefined> | undefined

  private constructor(fd: number, stats: BigIntStats, openedAt: number, disk: LocalDisk | undefined, warm: boolean) {
    this.fd = fd
    this.stats = stats
    this.openedAt = openedAt
    this.disk = disk
    this.#warm = warm
  }

  /**
   * `undefined` where `path` is no regular file. The caller is the first user.
   * `poolOnly` keeps every call off the event loop. `seenOn` is the disk on which that path was lately found.
   */
  static async open(path: string, poolOnly = false, seenOn?: LocalDisk): Promise<OpenFile | undefined> {
    const openedAt = Date.now()
    const fd = await openMakingRoom(path, seenOn)
    if (fd === undefined) return undefined
    let stats: BigIntStats | undefined
    try {
      stats = await statDescriptor(fd, seenOn)
      if (!stats?.isFile()) return undefined
      if (stats.dev === seenOn?.device) return new OpenFile(fd, stats, openedAt, seenOn, true)
      const disk = poolOnly ? undefined : await findLocalDisk(resolve(path), stats.dev)
      return new OpenFile(fd, stats, openedAt, disk, false)
    } finally {
      if (!stats?.isFile()) await closeDescriptor(fd)
    }
  }

  /** Whether the next read will be made on the event loop. */
  get readsInline(): boolean {
    return this.#warm && this.disk?.isQuick(performance.now()) === true
  }

  retain(): void {
    this.#users++
  }

  release(): Awaitable<void> {
    if (--this.#users > 0) return
    // Closing a deleted file frees its blocks, which takes a while. One that was kept open may be such a file.
    return closeDescriptor(this.fd, Date.now() - this.openedAt < 100 ? this.disk : undefined)
  }

  /** Begins after it is asked for, and is shared by all who have asked until then. */
  stat(): Promise<BigIntStats | undefined> {
    this.#nextStat ??= this.#statSoon()
    return this.#nextStat
  }

  async #statSoon(): Promise<BigIntStats | undefined> {
    await undefined
    this.#nextStat = undefined
    this.#checkOpen()
    return this.#retaining(statDescriptor(this.fd, this.disk))
  }

  /** Fills all of `buffer` or fails, so that none of its earlier contents can be sent. */
  readInto(buffer: Buffer, offset: number): Awaitable<void> {
    if (buffer.length === 0) return
    this.#checkOpen()
    const count = readAt(this.fd, buffer, offset, this.#warm ? this.disk : undefined)
    if (!isPromise(count)) return this.#readRest(buffer, offset, count)
    return this.#retaining(count.then((read) => this.#readRest(buffer, offset, read)))
  }

  #readRest(buffer: Buffer, offset: number, count: number | undefined): Awaitable<void> {
    if (count === undefined) throw new FileFailed('refused')
    if (count === 0) throw new FileChanged()
    this.#warm = true
    if (count < buffer.length) return this.readInto(buffer.subarray(count), offset + count)
  }

  /** The number of a closed descriptor may by now stand for another file. */
  #checkOpen(): void {
    if (this.#users === 0) throw new FileFailed('closed')
  }

  #retaining<Result>(call: Awaitable<Result>): Awaitable<Result> {
    if (!isPromise(call)) return call
    this.retain()
    return call.finally(() => void this.release())
  }
}

async function openMakingRoom(path: string, disk: LocalDisk | undefined): Promise<number | undefined> {
  try {
    return await openDescriptor(path, disk)
  } catch (error) {
    if (!(error instanceof TooManyFiles)) throw error
    await releaseIdleFiles()
    return openDescriptor(path, disk)
  }
}

// The system calls. Each is made inline where `disk` is given and quick, and else in the thread pool. They take bare descriptors,
// since a FileHandle costs more than the read of a small file.

/** Without O_NONBLOCK, opening a FIFO waits for a writer. */
const READ_FLAGS = fs.constants.O_RDONLY | (fs.constants.O_NONBLOCK ?? 0) | (fs.constants.O_NOCTTY ?? 0)
const BIGINT = { bigint: true } as const

/** The ways in which a file system says that a name leads to nothing it will let us read. */
const REFUSALS = new Set([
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

function fileError(cause: unknown): Error {
  const code = codeOf(cause)
  return code === 'EMFILE' || code === 'ENFILE' ? new TooManyFiles({ cause }) : new FileFailed(code, { cause })
}

/** For `catch`: a refused name gives `undefined`, and any other failure an error that names no path. */
export function unlessRefused(error: unknown): undefined {
  if (REFUSALS.has(codeOf(error) ?? '')) return undefined
  throw fileError(error)
}

type Done<Result> = (error: Error | null, result: Result) => void

/** `undefined` where the name is refused. */
function call<Result>(
  disk: LocalDisk | undefined,
  inline: () => Result,
  pooled: (done: Done<Result>) => void,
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
  return call(
    disk,
    () => fs.statSync(path, { bigint: true, throwIfNoEntry: false }),
    (done) => fs.stat(path, BIGINT, done),
  )
}

function statDescriptor(fd: number, disk?: LocalDisk): Awaitable<BigIntStats | undefined> {
  return call(
    disk,
    () => fs.fstatSync(fd, BIGINT),
    (done) => fs.fstat(fd, BIGINT, done),
  )
}

export function realPath(path: string, disk?: LocalDisk): Awaitable<string | undefined> {
  return call(
    disk,
    () => fs.realpathSync.native(path),
    (done) => fs.realpath.native(path, done),
  )
}

export function readLink(path: string, disk?: LocalDisk): Awaitable<string | undefined> {
  return call(
    disk,
    () => fs.readlinkSync(path),
    (done) => fs.readlink(path, done),
  )
}

function openDescriptor(path: string, disk?: LocalDisk): Awaitable<number | undefined> {
  return call(
    disk,
    () => fs.openSync(path, READ_FLAGS),
    (done) => fs.open(path, READ_FLAGS, done),
  )
}

/** How many bytes were read. */
function readAt(fd: number, buffer: Buffer, offset: number, disk?: LocalDisk): Awaitable<number | undefined> {
  return call(
    disk,
    () => fs.readSync(fd, buffer, 0, buffer.length, offset),
    (done) => fs.read(fd, buffer, 0, buffer.length, offset, done),
  )
}

/** Nothing was written, so a failure to close loses nothing. */
async function closeDescriptor(fd: number, disk?: LocalDisk): Promise<void> {
  try {
    await call<unknown>(
      disk,
      () => fs.closeSync(fd),
      (done) => fs.close(fd, (error) => done(error, undefined)),
    )
  } catch {}
}

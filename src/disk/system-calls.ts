// Each call is made inline where `disk` is given and quick, and else in the thread pool. They take bare descriptors,
// since a FileHandle costs more than the read of a small file.
import fs, { type BigIntStats } from 'node:fs'
import type { Awaitable } from '../content/types.ts'
import { codeOf, FileFailed, TooManyFiles } from '../errors.ts'
import type { LocalDisk } from './local-disk.ts'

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

export function statDescriptor(fd: number, disk?: LocalDisk): Awaitable<BigIntStats | undefined> {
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

export function openDescriptor(path: string, disk?: LocalDisk): Awaitable<number | undefined> {
  return call(
    disk,
    () => fs.openSync(path, READ_FLAGS),
    (done) => fs.open(path, READ_FLAGS, done),
  )
}

/** How many bytes were read. */
export function readAt(fd: number, buffer: Buffer, offset: number, disk?: LocalDisk): Awaitable<number | undefined> {
  return call(
    disk,
    () => fs.readSync(fd, buffer, 0, buffer.length, offset),
    (done) => fs.read(fd, buffer, 0, buffer.length, offset, done),
  )
}

/** Nothing was written, so a failure to close loses nothing. */
export async function closeDescriptor(fd: number, disk?: LocalDisk): Promise<void> {
  try {
    await call<unknown>(
      disk,
      () => fs.closeSync(fd),
      (done) => fs.close(fd, (error) => done(error, undefined)),
    )
  } catch {}
}

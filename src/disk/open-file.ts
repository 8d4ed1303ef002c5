// Callbacks on bare descriptors, since a FileHandle costs more than the read of a small file.
import fs, { type BigIntStats } from 'node:fs'
import type { PooledBytes } from '../content/fast-path.ts'
import type { Awaitable, Bytes } from '../content/types.ts'
import { codeOf, FileChanged, FileFailed, TooManyFiles } from '../errors.ts'
import { type BufferPool, SMALL_BUFFER } from './buffer-pool.ts'

/** Without O_NONBLOCK, opening a FIFO waits for a writer. */
const READ_FLAGS = fs.constants.O_RDONLY | (fs.constants.O_NONBLOCK ?? 0) | (fs.constants.O_NOCTTY ?? 0)

const SAMPLE_LENGTH = 256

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

function attempt<T>(call: (done: (error: Error | null, result: T) => void) => void): Promise<T | undefined> {
  return new Promise((resolve, reject) =>
    call((error, result) => {
      if (!error) resolve(result)
      else if (REFUSALS.has(codeOf(error) ?? '')) resolve(undefined)
      else reject(fileError(error))
    }),
  )
}

export function statPath(path: string): Promise<BigIntStats | undefined> {
  return attempt((done) => fs.stat(path, { bigint: true }, done))
}

function statDescriptor(fd: number): Promise<BigIntStats | undefined> {
  return attempt((done) => fs.fstat(fd, { bigint: true }, done))
}

/** An open regular file. It closes when its last user has released it and its last read is done. */
export class OpenFile {
  readonly fd: number
  readonly stats: BigIntStats
  /** A time just before `stats` were taken. */
  readonly openedAt: number
  #users = 1
  #sample: { offset: number; bytes: Buffer; final: boolean } | undefined

  private constructor(fd: number, stats: BigIntStats, openedAt: number) {
    this.fd = fd
    this.stats = stats
    this.openedAt = openedAt
  }

  /** `undefined` where `path` is no regular file. The caller is the first user. */
  static async open(path: string): Promise<OpenFile | undefined> {
    const openedAt = Date.now()
    const fd = await attempt<number>((done) => fs.open(path, READ_FLAGS, done))
    if (fd === undefined) return undefined
    let stats: BigIntStats | undefined
    try {
      stats = await statDescriptor(fd)
      return stats?.isFile() ? new OpenFile(fd, stats, openedAt) : undefined
    } finally {
      if (!stats?.isFile()) await close(fd)
    }
  }

  retain(): void {
    this.#users++
  }

  release(): Awaitable<void> {
    if (--this.#users === 0) return close(this.fd)
  }

  /** Bytes in buffers that are never reused. */
  read(offset: number, length: number): Awaitable<Bytes> {
    return length <= SMALL_BUFFER ? this.readFresh(offset, length) : this.#stream(offset, offset + length)
  }

  readFresh(offset: number, length: number): Promise<Buffer> {
    return this.#fill(Buffer.allocUnsafeSlow(length), offset)
  }

  async readPooled(pool: BufferPool, offset: number, length: number): Promise<PooledBytes> {
    const buffer = pool.take(length)
    const release = (): void => pool.release(buffer)
    try {
      return { bytes: await this.#fill(buffer.subarray(0, length), offset), release }
    } catch (error) {
      release()
      throw error
    }
  }

  /** Whether nothing has been written to the file since it was opened. */
  async isUntouched(): Promise<boolean> {
    return (await this.#stat())?.mtimeNs === this.stats.mtimeNs
  }

  /** A log that was appended to passes: it has grown, and still has the bytes that were first read from it. */
  async checkUnchanged(): Promise<void> {
    const now = await this.#stat()
    if (!now || now.mtimeNs === this.stats.mtimeNs) return
    const seen = now.size > this.stats.size ? this.#sample : undefined
    if (!seen?.bytes.equals(await this.readFresh(seen.offset, seen.bytes.length))) throw new FileChanged()
  }

  #stat(): Promise<BigIntStats | undefined> {
    return this.#users === 0 ? Promise.reject(new FileFailed('closed')) : statDescriptor(this.fd)
  }

  /** Keeps the end of the first read that is long enough to reach past a header, which two versions may share. */
  #keepSample(filled: Buffer, offset: number): void {
    if (this.#sample && (this.#sample.final || filled.length < SMALL_BUFFER)) return
    const bytes = Buffer.from(filled.subarray(-SAMPLE_LENGTH))
    this.#sample = { offset: offset + filled.length - bytes.length, bytes, final: filled.length >= SMALL_BUFFER }
  }

  async *#stream(offset: number, end: number): AsyncGenerator<Buffer> {
    for (let position = offset; position < end; position += SMALL_BUFFER) {
      yield await this.readFresh(position, Math.min(SMALL_BUFFER, end - position))
    }
  }

  /** Fills all of `buffer` or fails, so that none of its earlier contents can be sent. */
  #fill(buffer: Buffer, offset: number): Promise<Buffer> {
    // The number of a closed descriptor may by now stand for another file.
    if (this.#users === 0) return Promise.reject(new FileFailed('closed'))
    this.retain()
    return new Promise((resolve, reject) => {
      const readFrom = (filled: number): void =>
        fs.read(this.fd, buffer, filled, buffer.length - filled, offset + filled, (error, count) => {
          const full = filled + count === buffer.length
          if (!error && !full && count > 0) return readFrom(filled + count)
          this.release()
          if (!error && full) this.#keepSample(buffer, offset)
          if (error) reject(fileError(error))
          else if (full) resolve(buffer)
          else reject(new FileChanged())
        })
      readFrom(0)
    })
  }
}

/** Nothing was written, so a failure to close loses nothing. */
function close(fd: number): Promise<void> {
  return new Promise((resolve) => fs.close(fd, () => resolve()))
}

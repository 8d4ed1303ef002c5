// Creates content from memory, from a Blob or from a stream. `Lookahead` reads the start of a stream before the
// response headers are sent.

import { isErrored, Readable } from 'node:stream'
import type { Budget, Lease } from '../../util/budget.ts'
import { ignore, withTimeout } from '../../util/waiting.ts'
import { InvalidSource, Truncated } from '../errors.ts'
import { BufferList, isAsyncIterable, readAll, toBuffer, totalLength } from './bytes.ts'
import type {
  Awaitable,
  ByteStream,
  Bytes,
  Content,
  GivenMetadata,
  Metadata,
  ReadContext,
  StreamContent,
} from './types.ts'

/**
 * Returns content for bytes in memory. The items of an array are served as one body. The bytes are not joined or
 * copied, so do not modify them afterwards. Strings are encoded as UTF-8.
 */
export function bufferContent(
  bytes: string | Uint8Array | readonly (string | Uint8Array)[],
  metadata?: GivenMetadata,
): Content {
  const buffers = (Array.isArray(bytes) ? bytes : [bytes]).map(toBuffer)
  const read = (offset: number, length: number): Bytes => BufferList.of(sliceBuffers(buffers, offset, offset + length))
  read.anyLength = true
  read.memo = {}
  return { ...(metadata as Metadata), size: totalLength(buffers), read }
}

/** Returns views of the bytes between `from` and `to`, counting through `buffers` as if they were joined. */
function sliceBuffers(buffers: Buffer[], from: number, to: number): Buffer[] {
  const slices: Buffer[] = []
  let start = 0
  for (const buffer of buffers) {
    if (start >= to) break
    const part = buffer.subarray(Math.max(from - start, 0), to - start)
    if (part.length > 0) slices.push(part)
    start += buffer.length
  }
  return slices
}

/** Returns content for a Blob. A File also supplies its name and modification date. */
export function blobContent(blob: Blob & Partial<Pick<File, 'name' | 'lastModified'>>): Content {
  return {
    size: blob.size,
    type: blob.type,
    name: blob.name,
    lastModified: blob.lastModified === undefined ? undefined : new Date(blob.lastModified),
    read: async (offset, length) => new Uint8Array(await blob.slice(offset, offset + length).arrayBuffer()),
  }
}

/** The metadata of a stream, which may include its length. */
export interface StreamMetadata extends GivenMetadata {
  /** The length of the stream in bytes, sent as Content-Length. The response fails if the stream has another length. */
  size?: number | null
}

/**
 * Returns content that can only be read from its start. `source` is either an open stream or a function that opens one.
 * The function is not called until the bytes are needed.
 */
export function streamContent(
  source: ByteStream | ((context: ReadContext) => Awaitable<ByteStream>),
  metadata?: StreamMetadata,
): StreamContent {
  if (typeof source !== 'function' && !isStream(source)) {
    throw new InvalidSource('streamContent takes a stream, or a function that returns one')
  }
  const reading = typeof source === 'function' ? { stream: source as StreamContent['stream'] } : takeOver(source)
  return { ...(metadata as Metadata), ...reading, size: undefined, streamSize: metadata?.size ?? undefined }
}

/**
 * Returns whether `value` is a stream rather than content. A Node.js stream is recognised by `pipe`, because both
 * streams and content have a `read` method.
 */
export function isStream(value: unknown): value is ByteStream {
  const { pipe, read, stream }: { pipe?: unknown; read?: unknown; stream?: unknown } = value ?? {}
  return typeof pipe === 'function' || (isAsyncIterable(value) && !read && !stream)
}

/**
 * Takes ownership of an open stream. Throws if the stream has already failed or been consumed. Without this check, a
 * HEAD or 304 response would hide the problem, because such a response never reads the stream.
 */
function takeOver(given: ByteStream): Pick<StreamContent, 'stream' | 'close'> {
  const source = given as Partial<Readable & ReadableStream & AsyncGenerator>
  // Ignore 'error' events, which would crash the process without a listener. Reading the stream throws the same error.
  source.on?.('error', ignore)
  if (isErrored(given as Readable)) throw source.errored ?? new InvalidSource('the stream has already failed')
  if (source.destroyed || source.readableEnded || source.locked) {
    throw new InvalidSource('the stream is already used up')
  }
  const chunks = isAsyncIterable(given) ? given : new Readable().wrap(given as never).on('error', ignore)
  return {
    stream: () => chunks as AsyncIterable<Uint8Array>,
    close() {
      if (source.destroy) {
        source.destroy()
        return
      }
      const closing = source.cancel?.() ?? source.return?.(undefined)
      closing?.catch(ignore)
    },
  }
}

/**
 * Throws if `body` is a truncated upload. If a file exceeds the size limit of @fastify/multipart, the file's stream
 * ends as if it were complete. The only sign is the `truncated` flag.
 */
export function checkNotTruncated(body: unknown): void {
  const upload = body as { truncated?: unknown } | null | undefined
  if (upload?.truncated === true) throw new Truncated()
}

/**
 * A `Lookahead` may buffer this many bytes without counting them against its memory budget. That is enough to detect
 * the media type.
 */
const MAX_UNLEASED_BYTES = 8 * 1024
const LEASE_STEP_BYTES = 64 * 1024

/** Reads the start of a stream before the response begins, and keeps those chunks for the body. */
export class Lookahead {
  /** The chunks that have been read so far. */
  readonly held: Buffer[] = []
  heldBytes = 0
  /** Whether the stream has ended, so that `held` is the entire content. */
  ended = false
  readonly #chunks: AsyncGenerator<Buffer, void>
  readonly #budget: Budget | undefined
  readonly #leases: Lease[] = []
  #leasedBytes = MAX_UNLEASED_BYTES
  /** The read that was still pending when `readPast` timed out. Its chunk comes next. */
  #pendingRead: Promise<IteratorResult<Buffer, void>> | undefined

  /** If `budget` is given, the buffered bytes count against it until `release` is called or `rest` is read. */
  constructor(content: StreamContent, context: ReadContext, budget?: Budget) {
    this.#chunks = readAll(content, context)
    this.#budget = budget
  }

  /**
   * Reads until more than `limit` bytes are buffered or the stream has ended. If reading stops early, returns `'time'`
   * for a timeout or `'budget'` for a full memory budget.
   */
  async readPast(limit: number, timeoutMs = Number.POSITIVE_INFINITY): Promise<'time' | 'budget' | undefined> {
    const deadline = performance.now() + timeoutMs
    while (!this.ended && this.heldBytes <= limit) {
      if (!this.#reserve()) return 'budget'
      const remainingMs = deadline - performance.now()
      if (remainingMs <= 0) return 'time'
      this.#pendingRead ??= this.#chunks.next()
      const next = await (Number.isFinite(remainingMs)
        ? withTimeout(remainingMs, this.#pendingRead)
        : this.#pendingRead)
      if (!next) return 'time'
      this.#pendingRead = undefined
      if (next.value) {
        this.held.push(next.value)
        this.heldBytes += next.value.length
      } else this.ended = true
    }
    return undefined
  }

  /** Yields the rest of the stream, starting after the chunks that `readPast` has buffered in `held`. */
  async *rest(): AsyncGenerator<Buffer[], void> {
    this.release()
    const pending = await this.#pendingRead
    try {
      if (pending?.value) yield [pending.value]
      for await (const chunk of this.#chunks) yield [chunk]
    } finally {
      await this.#chunks.return()
    }
  }

  /** Stops counting the buffered bytes against the memory budget. The chunks themselves stay in `held`. */
  release(): void {
    for (const lease of this.#leases.splice(0)) lease.release()
  }

  /**
   * Reserves enough of the memory budget for the bytes buffered so far, plus `LEASE_STEP_BYTES` for the next ones.
   * Returns `false` if the budget has no room.
   */
  #reserve(): boolean {
    if (!this.#budget || this.heldBytes < this.#leasedBytes) return true
    const amount = this.heldBytes - this.#leasedBytes + LEASE_STEP_BYTES
    const lease = this.#budget.tryTake(amount)
    if (!lease) return false
    this.#leases.push(lease)
    this.#leasedBytes += amount
    return true
  }
}

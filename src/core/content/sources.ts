// Content from memory, from a Blob and from a stream.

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

/** Content from memory. A list is served as one body, without joining or copying; do not change the bytes afterwards. */
export function bufferContent(
  bytes: string | Uint8Array | readonly (string | Uint8Array)[],
  metadata?: GivenMetadata,
): Content {
  const buffers = (Array.isArray(bytes) ? bytes : [bytes]).map(toBuffer)
  const read = (offset: number, length: number): Bytes => BufferList.of(slice(buffers, offset, offset + length))
  read.anyLength = true
  read.memo = {}
  return { ...(metadata as Metadata), size: totalLength(buffers), read }
}

function slice(buffers: Buffer[], from: number, to: number): Buffer[] {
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

/** Content from a Blob, with the name and date of a File. */
export function blobContent(blob: Blob & Partial<Pick<File, 'name' | 'lastModified'>>): Content {
  return {
    size: blob.size,
    type: blob.type,
    name: blob.name,
    lastModified: blob.lastModified === undefined ? undefined : new Date(blob.lastModified),
    read: async (offset, length) => new Uint8Array(await blob.slice(offset, offset + length).arrayBuffer()),
  }
}

export interface StreamMetadata extends GivenMetadata {
  /** Becomes the Content-Length. A stream that gives more or fewer bytes fails the response. */
  size?: number | null
}

/** Content that is read from its start: an open stream, or a function that is called once its bytes are needed. */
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

/** A Node.js stream has a `read` of its own, which is not that of content. */
export function isStream(value: unknown): value is ByteStream {
  const { pipe, read, stream } = Object(value)
  return typeof pipe === 'function' || (isAsyncIterable(value) && !read && !stream)
}

/** Throws for a stream that is already of no use, since a HEAD or a 304 would never find that out. */
function takeOver(given: ByteStream): Pick<StreamContent, 'stream' | 'close'> {
  const source = given as Partial<Readable & ReadableStream & AsyncGenerator>
  // An error that nobody listens for would end the process. Reading the stream throws the same one.
  source.on?.('error', ignore)
  if (isErrored(given as Readable)) throw source.errored ?? new InvalidSource('the stream has already failed')
  if (source.destroyed || source.readableEnded || source.locked)
    throw new InvalidSource('the stream is already used up')
  const chunks = isAsyncIterable(given) ? given : new Readable().wrap(given as never).on('error', ignore)
  return {
    stream: () => chunks as AsyncIterable<Uint8Array>,
    close() {
      if (source.destroy) source.destroy()
      else (source.cancel?.() ?? source.return?.(undefined))?.catch(ignore)
    },
  }
}

/** @fastify/multipart ends a file that is over its limit as if it were whole, and only sets this flag. */
export function checkNotTruncated(body: unknown): void {
  if (Object(body).truncated === true) throw new Truncated()
}

/** A lookahead may hold this much without a lease, which is enough for sniffing. */
const UNCOUNTED_BYTES = 8 * 1024
const LEASE_STEP = 64 * 1024

/** Reads stream content ahead of the response, and keeps what it read for the body. */
export class Lookahead {
  readonly held: Buffer[] = []
  heldBytes = 0
  /** Whether `held` is all there is. */
  ended = false
  readonly #chunks: AsyncGenerator<Buffer, void>
  readonly #budget: Budget | undefined
  readonly #leases: Lease[] = []
  #leasedBytes = UNCOUNTED_BYTES
  /** The chunk that was asked for when a wait ran out of time. */
  #awaited: Promise<IteratorResult<Buffer, void>> | undefined

  /** With a `budget`, what is held counts against it until `release` is called or `rest` is read. */
  constructor(content: StreamContent, context: ReadContext, budget?: Budget) {
    this.#chunks = readAll(content, context)
    this.#budget = budget
  }

  /** Reads until more than `limit` bytes are held or the stream has ended. If it stops before that, it says why. */
  async readPast(limit: number, timeoutMs = Number.POSITIVE_INFINITY): Promise<'time' | 'budget' | undefined> {
    const deadline = performance.now() + timeoutMs
    while (!this.ended && this.heldBytes <= limit) {
      if (!this.#reserve()) return 'budget'
      const leftMs = deadline - performance.now()
      if (leftMs <= 0) return 'time'
      this.#awaited ??= this.#chunks.next()
      const next = await (Number.isFinite(leftMs) ? withTimeout(leftMs, this.#awaited) : this.#awaited)
      if (!next) return 'time'
      this.#awaited = undefined
      if (next.value) {
        this.held.push(next.value)
        this.heldBytes += next.value.length
      } else this.ended = true
    }
    return undefined
  }

  /** What comes after `held`. */
  async *rest(): AsyncGenerator<Buffer[], void> {
    this.release()
    const awaited = await this.#awaited
    try {
      if (awaited?.value) yield [awaited.value]
      for await (const chunk of this.#chunks) yield [chunk]
    } finally {
      await this.#chunks.return()
    }
  }

  release(): void {
    for (const lease of this.#leases.splice(0)) lease.release()
  }

  /** Makes sure that the leases cover what is held, with room for more. */
  #reserve(): boolean {
    if (!this.#budget || this.heldBytes < this.#leasedBytes) return true
    const amount = this.heldBytes - this.#leasedBytes + LEASE_STEP
    const lease = this.#budget.tryTake(amount)
    if (!lease) return false
    this.#leases.push(lease)
    this.#leasedBytes += amount
    return true
  }
}

// Content from memory, from a Blob and from a stream.

import { isErrored, Readable } from 'node:stream'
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
import { ignore } from './waiting.ts'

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

/** Reads stream content ahead of the response, and keeps what it read for the body. */
export class Lookahead {
  readonly held: Buffer[] = []
  heldBytes = 0
  /** Whether `held` is all there is. */
  ended = false
  readonly #chunks: AsyncGenerator<Buffer, void>

  constructor(content: StreamContent, context: ReadContext) {
    this.#chunks = readAll(content, context)
  }

  /** Reads until more than `limit` bytes are held or the stream has ended. */
  async readPast(limit: number): Promise<void> {
    while (!this.ended && this.heldBytes <= limit) {
      const { value } = await this.#chunks.next()
      if (value) {
        this.held.push(value)
        this.heldBytes += value.length
      } else this.ended = true
    }
  }

  /** What comes after `held`. */
  async *rest(): AsyncGenerator<Buffer[], void> {
    for await (const chunk of this.#chunks) yield [chunk]
  }
}

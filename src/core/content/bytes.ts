// Reads bytes from content. Every result that a source returns passes through this file, which checks that the result
// has the right length.

import { Readable } from 'node:stream'
import { isUint8Array } from 'node:util/types'
import { ignore, onAbort, withTimeout } from '../../util/waiting.ts'
import { InvalidSource, WrongLength } from '../errors.ts'
import { isSeekable, isWeakSourceTag } from './description.ts'
import { classifyError } from './failures.ts'
import type { AnyContent, Awaitable, Bytes, Chunks, Content, ReadContext, Span } from './types.ts'

/** The maximum length of one read from a source that may return the whole result in memory. */
export const MAX_READ_BYTES = 1024 * 1024

/** How many times a read is resumed after its stream has failed. */
const MAX_RESUMES = 5
/**
 * After a stream fails, the first attempt to resume the read is immediate. Each later attempt waits this much longer
 * than the previous attempt.
 */
const RESUME_DELAY_STEP_MS = 50

export const EMPTY: Buffer = Buffer.alloc(0)

export function isPromise<T>(value: Awaitable<T>): value is Promise<T> {
  return typeof (value as Promise<T> | undefined)?.then === 'function'
}

export function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return typeof (value as AsyncIterable<unknown> | undefined)?.[Symbol.asyncIterator] === 'function'
}

/** Returns a Buffer over the same memory as `chunk`. A string is encoded as UTF-8. */
export function toBuffer(chunk: unknown): Buffer {
  if (Buffer.isBuffer(chunk)) return chunk
  if (isUint8Array(chunk)) return Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length)
  if (typeof chunk === 'string') return Buffer.from(chunk)
  throw new InvalidSource(`a chunk must be a Uint8Array or a string, not ${chunk === null ? 'null' : typeof chunk}`)
}

export function totalLength(chunks: readonly { length: number }[]): number {
  let total = 0
  for (const chunk of chunks) total += chunk.length
  return total
}

/**
 * Joins `chunks` into newly allocated memory. The copy keeps no larger buffer alive, and the source cannot change it.
 */
export function concatCopy(chunks: readonly Uint8Array[]): Buffer {
  const copy = Buffer.allocUnsafeSlow(totalLength(chunks))
  let filled = 0
  for (const chunk of chunks) {
    copy.set(chunk, filled)
    filled += chunk.length
  }
  return copy
}

/**
 * Wraps several buffers as one result of `read`. The buffers are all in memory already, so the response can send them
 * in one vectored write, which a stream does not allow.
 */
export class BufferList implements AsyncIterable<Buffer> {
  readonly buffers: Buffer[]

  constructor(buffers: Buffer[]) {
    this.buffers = buffers
  }

  /** Returns `buffers` as a result for `read`. A single buffer is returned without a list around it. */
  static of(buffers: Buffer[]): Bytes {
    return buffers.length > 1 ? new BufferList(buffers) : (buffers[0] ?? EMPTY)
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer> {
    yield* this.buffers
  }
}

/**
 * Yields the non-empty chunks of a Blob or an async iterable. If `context.signal` aborts, the source is closed at once,
 * even while this function is waiting for a chunk.
 */
async function* nonEmptyChunks(given: unknown, context: ReadContext): AsyncGenerator<Buffer, void> {
  const source = given instanceof Blob ? given.stream() : given
  if (!isAsyncIterable(source)) throw new InvalidSource('it gave neither a Uint8Array nor an async iterable')
  // Convert a web stream to a Node.js Readable, because `destroy()` can stop a Readable at once. The web stream's own
  // iterator would delay `return()` until the next chunk arrives.
  const iterable =
    source instanceof ReadableStream ? Readable.fromWeb(source, { objectMode: true, highWaterMark: 1 }) : source
  const iterator = iterable[Symbol.asyncIterator]()
  let isOpen = true
  const releaseSource = async (): Promise<void> => {
    if (!isOpen) return
    isOpen = false
    if (iterable instanceof Readable) iterable.on('error', ignore).destroy()
    await iterator.return?.()
  }
  let stopListening = ignore
  let abortReason: unknown
  try {
    stopListening = onAbort(context.signal, (reason) => {
      abortReason = reason
      releaseSource().catch(ignore)
    })
    while (!abortReason) {
      const { done, value } = await iterator.next()
      if (done || abortReason) break
      const chunk = toBuffer(value)
      if (chunk.length > 0) yield chunk
    }
    if (abortReason) throw abortReason
    isOpen = false
  } finally {
    stopListening()
    releaseSource().catch(ignore)
  }
}

/**
 * Returns the buffers of a `read` result that is entirely in memory, or `undefined` if the result is a stream. Throws
 * if the buffers do not add up to `length`.
 */
export function buffersInMemory(bytes: Bytes, length: number): Buffer[] | undefined {
  let buffers: Buffer[]
  if (isUint8Array(bytes)) buffers = [toBuffer(bytes)]
  else if (bytes instanceof BufferList) buffers = bytes.buffers
  else return undefined
  if (totalLength(buffers) !== length) throw new WrongLength(totalLength(buffers), length)
  return buffers
}

/**
 * Yields `chunks`, and throws unless they add up to `length` bytes. The last chunk is held back until the source has
 * ended. Otherwise, if the source turned out to be too long, the client would already have a body that looks complete.
 */
async function* withExactLength(length: number, chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer, void> {
  let count = 0
  let last = EMPTY
  for await (const chunk of chunks) {
    count += chunk.length
    if (count > length) throw new WrongLength(`more than ${length}`, length)
    if (count === length) last = chunk
    else yield chunk
  }
  if (count < length) throw new WrongLength(count, length)
  yield last
}

/** Calls `read` unless the context has been aborted, because the content may already be closed after an abort. */
function readUnlessAborted(content: Content, offset: number, length: number, context: ReadContext): Awaitable<Bytes> {
  context.signal?.throwIfAborted()
  return content.read(offset, length, context)
}

/**
 * Returns whether the content's `read` can be asked for any number of bytes without loading them all into memory. An
 * async generator function is assumed to be safe, because it yields its result in chunks.
 */
export function readsAnyLength({ read }: Content): boolean {
  return read.anyLength ?? Reflect.get(read, Symbol.toStringTag) === 'AsyncGeneratorFunction'
}

/**
 * Returns the number of bytes to request in the first call of `content.read`. The caller wants `length` bytes in all.
 * If `read` might load its whole result into memory, the request is capped at `step` bytes.
 */
export function firstReadLength(content: Content, length: number, step = MAX_READ_BYTES): number {
  return readsAnyLength(content) ? length : Math.min(length, step)
}

interface SpanOptions {
  /** The result of the first call of `read`, if the caller has already made that call. */
  first?: Bytes
  /** The maximum length of one read from a source that returns its results in memory. */
  step?: number
  /**
   * Whether the caller has finished with the yielded buffers by the time it asks for more. If so, each chunk is handed
   * back to the source, which may reuse its memory.
   */
  recycles?: boolean
}

/**
 * Yields the bytes of a span, in batches of buffers that are available together. If the source's stream fails, the read
 * is resumed from the same position, provided that resuming is safe.
 */
export async function* readSpan(
  content: Content,
  { offset, length }: Span,
  context: ReadContext,
  { first, step = MAX_READ_BYTES, recycles }: SpanOptions = {},
): AsyncGenerator<Buffer[], void> {
  const end = offset + length
  let readLength = firstReadLength(content, length, step)
  let position = offset
  let failures = 0
  while (position < end) {
    const bytes = first ?? (await readUnlessAborted(content, position, readLength, context))
    const buffers = buffersInMemory(bytes, readLength)
    first = undefined
    if (buffers) {
      yield buffers
      position += readLength
    } else {
      try {
        for await (const chunk of withExactLength(readLength, nonEmptyChunks(bytes, context))) {
          position += chunk.length
          yield [chunk]
          if (recycles) (bytes as Chunks).recycle?.(chunk)
        }
      } catch (error) {
        failures++
        if (failures > MAX_RESUMES || context.signal?.aborted || !mayResume(content, error)) throw error
        await withTimeout((failures - 1) * RESUME_DELAY_STEP_MS, undefined, context.signal)
      }
    }
    readLength = buffers ? Math.min(end - position, step) : end - position
  }
}

/**
 * Returns whether a failed read may resume where it stopped. That needs a strong entity tag, because otherwise the
 * second read could return bytes of a different version of the content.
 */
function mayResume({ etag }: Content, error: unknown): boolean {
  return Boolean(etag) && !isWeakSourceTag(String(etag)) && !classifyError(error).isFinal
}

/** Reads a short span into one buffer, which may be the source's own memory. */
export async function readBytes(content: Content, span: Span, context: ReadContext): Promise<Buffer> {
  const readLength = firstReadLength(content, span.length)
  const firstResult = await readUnlessAborted(content, span.offset, readLength, context)
  const inMemory = readLength === span.length ? buffersInMemory(firstResult, readLength) : undefined
  const chunks = inMemory ?? []
  if (!inMemory) {
    for await (const batch of readSpan(content, span, context, { first: firstResult })) {
      for (const chunk of batch) chunks.push(chunk)
    }
  }
  return chunks.length > 1 ? Buffer.concat(chunks) : (chunks[0] ?? EMPTY)
}

/** Yields all the bytes of seekable or streamed content. */
export async function* readAll(content: AnyContent, context: ReadContext): AsyncGenerator<Buffer, void> {
  if (!isSeekable(content)) {
    const chunks = nonEmptyChunks(await content.stream(context), context)
    return yield* content.streamSize === undefined ? chunks : withExactLength(content.streamSize, chunks)
  }
  for await (const batch of readSpan(content, { offset: 0, length: content.size }, context)) yield* batch
}

/** Reads `chunks` to the end and returns them as an array. */
export async function collect(chunks: AsyncIterable<Buffer>): Promise<Buffer[]> {
  const all: Buffer[] = []
  for await (const chunk of chunks) all.push(chunk)
  return all
}

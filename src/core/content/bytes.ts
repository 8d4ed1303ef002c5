// The one place where a source's bytes are taken in, so that their number is always checked.

import { Readable } from 'node:stream'
import { isUint8Array } from 'node:util/types'
import { ignore, onAbort, withTimeout } from '../../util/waiting.ts'
import { InvalidSource, WrongLength } from '../errors.ts'
import { isSeekable, isWeakSourceTag } from './description.ts'
import { classifyError } from './failures.ts'
import type { AnyContent, Awaitable, Bytes, Chunks, Content, ReadContext, Span } from './types.ts'

/** The most that is asked at once of a source that may answer from memory. */
export const MAX_READ_BYTES = 1024 * 1024

/** A stream that breaks is asked again so often, each time after so many more milliseconds. */
const MOST_RESUMES = 5
const RESUME_PAUSE = 50

export const EMPTY: Buffer = Buffer.alloc(0)

export function isPromise<T>(value: Awaitable<T>): value is Promise<T> {
  return typeof (value as Promise<T> | undefined)?.then === 'function'
}

export function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return typeof (value as AsyncIterable<unknown> | undefined)?.[Symbol.asyncIterator] === 'function'
}

/** The same memory as a Buffer; a string is encoded as UTF-8. */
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

/** A copy in memory of its own, which pins no larger buffer, and which the source cannot change. */
export function concatCopy(chunks: readonly Uint8Array[]): Buffer {
  const copy = Buffer.allocUnsafeSlow(totalLength(chunks))
  let filled = 0
  for (const chunk of chunks) {
    copy.set(chunk, filled)
    filled += chunk.length
  }
  return copy
}

/** Buffers that are all at hand, and so can go out in one vectored write. */
export class BufferList implements AsyncIterable<Buffer> {
  readonly buffers: Buffer[]

  constructor(buffers: Buffer[]) {
    this.buffers = buffers
  }

  static of(buffers: Buffer[]): Bytes {
    return buffers.length > 1 ? new BufferList(buffers) : (buffers[0] ?? EMPTY)
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer> {
    yield* this.buffers
  }
}

/** The non-empty chunks of `source`. An abort lets go of it at once, even while it is waiting for a chunk. */
async function* chunksOf(given: unknown, context: ReadContext): AsyncGenerator<Buffer, void> {
  const source = given instanceof Blob ? given.stream() : given
  if (!isAsyncIterable(source)) throw new InvalidSource('it gave neither a Uint8Array nor an async iterable')
  // The iterator of a stream puts off return() until the next chunk has come, but destroy() does not wait.
  const iterable =
    source instanceof ReadableStream ? Readable.fromWeb(source, { objectMode: true, highWaterMark: 1 }) : source
  const iterator = iterable[Symbol.asyncIterator]()
  let open = true
  const letGo = async (): Promise<void> => {
    if (!open) return
    open = false
    if (iterable instanceof Readable) iterable.on('error', ignore).destroy()
    await iterator.return?.()
  }
  let stopListening = ignore
  let aborted: unknown
  try {
    stopListening = onAbort(context.signal, (reason) => {
      aborted = reason
      letGo().catch(ignore)
    })
    while (!aborted) {
      const { done, value } = await iterator.next()
      if (done || aborted) break
      const chunk = toBuffer(value)
      if (chunk.length > 0) yield chunk
    }
    if (aborted) throw aborted
    open = false
  } finally {
    stopListening()
    letGo().catch(ignore)
  }
}

/** The buffers of an answer to `read` that needs no waiting, or `undefined` for one that streams. */
export function buffersInMemory(bytes: Bytes, length: number): Buffer[] | undefined {
  const buffers = isUint8Array(bytes) ? [toBuffer(bytes)] : bytes instanceof BufferList ? bytes.buffers : undefined
  if (buffers && totalLength(buffers) !== length) throw new WrongLength(totalLength(buffers), length)
  return buffers
}

/** Holds the last chunk until the source has ended, so that a source with too much to give never completes a body. */
async function* exactly(length: number, chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer, void> {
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

/** Content may be closed once its context is aborted, and is then not to be read again. */
function ask(content: Content, offset: number, length: number, context: ReadContext): Awaitable<Bytes> {
  context.signal?.throwIfAborted()
  return content.read(offset, length, context)
}

/** Whether a long span cannot fill the memory, and so may be asked for at once. */
export function readsAnyLength({ read }: Content): boolean {
  return read.anyLength ?? Reflect.get(read, Symbol.toStringTag) === 'AsyncGeneratorFunction'
}

/** How much of `length` the first call to `read` asks for: all of it only where that cannot fill the memory. */
export function firstReadLength(content: Content, length: number, step = MAX_READ_BYTES): number {
  return readsAnyLength(content) ? length : Math.min(length, step)
}

interface SpanOptions {
  /** The answer to the first call of `read`, where the caller has already made it. */
  first?: Bytes
  /** The most that is asked at once of a source that answers from memory. */
  step?: number
  /** By asking for a batch, the caller gives up the one before, so that the source may refill its buffers. */
  recycles?: boolean
}

/** The bytes of a span, in batches of what is at hand together. */
export async function* readSpan(
  content: Content,
  { offset, length }: Span,
  context: ReadContext,
  { first, step = MAX_READ_BYTES, recycles }: SpanOptions = {},
): AsyncGenerator<Buffer[], void> {
  const end = offset + length
  let asked = firstReadLength(content, length, step)
  for (let [position, breaks] = [offset, 0]; position < end; ) {
    const bytes = first ?? (await ask(content, position, asked, context))
    const buffers = buffersInMemory(bytes, asked)
    first = undefined
    if (buffers) {
      yield buffers
      position += asked
    } else {
      try {
        for await (const chunk of exactly(asked, chunksOf(bytes, context))) {
          position += chunk.length
          yield [chunk]
          if (recycles) (bytes as Chunks).recycle?.(chunk)
        }
      } catch (error) {
        if (++breaks > MOST_RESUMES || context.signal?.aborted || !mayResume(content, error)) throw error
        await withTimeout((breaks - 1) * RESUME_PAUSE, undefined, context.signal)
      }
    }
    asked = buffers ? Math.min(end - position, step) : end - position
  }
}

/** Whether a stream that has failed may be asked for again from where it stopped. */
function mayResume({ etag }: Content, error: unknown): boolean {
  return Boolean(etag) && !isWeakSourceTag(String(etag)) && !classifyError(error).isFinal
}

/** A short span in one buffer. */
export async function readBytes(content: Content, span: Span, context: ReadContext): Promise<Buffer> {
  const asked = firstReadLength(content, span.length)
  const answer = await ask(content, span.offset, asked, context)
  const atHand = asked === span.length ? buffersInMemory(answer, asked) : undefined
  const chunks = atHand ?? []
  if (!atHand)
    for await (const batch of readSpan(content, span, context, { first: answer }))
      for (const chunk of batch) chunks.push(chunk)
  return chunks.length > 1 ? Buffer.concat(chunks) : (chunks[0] ?? EMPTY)
}

/** All the bytes of any content. */
export async function* readAll(content: AnyContent, context: ReadContext): AsyncGenerator<Buffer, void> {
  if (!isSeekable(content)) {
    const chunks = chunksOf(await content.stream(context), context)
    return yield* content.streamSize === undefined ? chunks : exactly(content.streamSize, chunks)
  }
  for await (const batch of readSpan(content, { offset: 0, length: content.size }, context)) yield* batch
}

export async function collect(chunks: AsyncIterable<Buffer>): Promise<Buffer[]> {
  const all: Buffer[] = []
  for await (const chunk of chunks) all.push(chunk)
  return all
}

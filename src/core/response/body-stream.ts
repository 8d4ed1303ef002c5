// The stream that carries a response body to Fastify. If the socket is its only reader, the stream writes the source's
// own buffers to the socket. Any other reader, such as a hook, middleware or HTTP/2, gets copies that it may keep or
// modify.
import type { ServerResponse } from 'node:http'
import { Readable } from 'node:stream'
import { toError } from '../../util/errors.ts'
import { EMPTY, MAX_READ_BYTES, totalLength } from '../content/bytes.ts'
import { cutShort, writesToSocket } from '../fastify/raw-response.ts'
import { endSendHooksWith, hasTrailers, type SendHook } from '../fastify/reply.ts'
import { reserveStepBytes, SMALL_STEP_BYTES } from './allowance.ts'
import type { Exchange } from './exchange.ts'

/**
 * The size of the chunks that are copied for a reader other than the socket, if the memory budget has room for them.
 * Larger chunks would be no faster.
 */
const LARGE_COPY_BYTES = 256 * 1024

/** A response body whose first read has succeeded. */
export interface Body {
  /** The buffers from the first read. */
  first: Buffer[]
  /**
   * Yields the remaining bytes. It is absent if `first` is the whole body. Once `next` is called, the source may
   * overwrite all the buffers that it yielded earlier.
   */
  rest?: AsyncIterator<Buffer[] | Buffer, void>
}

/** Returns an iterator result as a list of buffers, which is empty when the iterator is done. */
export function toBatch({ done, value }: IteratorResult<Buffer[] | Buffer, void>): Buffer[] {
  if (done) return []
  return Array.isArray(value) ? value : [value]
}

export class BodyStream extends Readable {
  readonly #exchange: Exchange
  readonly #rest: Body['rest']
  /** The buffers that have been read from the source but not yet passed on. */
  #batch: Buffer[]
  /** Whether the stream was piped to the socket before anything else had read from it. */
  #isFeedingSocket = false
  #hasBeenRead = false
  #copySize: number | undefined

  constructor(exchange: Exchange, { first, rest }: Body) {
    super()
    this.#exchange = exchange
    this.#batch = first.filter(({ length }) => length > 0)
    this.#rest = rest
    if (!rest) endSendHooksWith(exchange.reply, BodyStream.#unwrapUntouched)
  }

  /**
   * An onSend hook that runs after all the others. If the body is one buffer and no hook has touched the stream, this
   * hook replaces the stream with that buffer, which saves the cost of piping.
   */
  static readonly #unwrapUntouched: SendHook = (_request, _reply, payload, done) => {
    done(null, (payload instanceof BodyStream && payload.#takeWhole()) || payload)
  }

  /** Removes and returns the body as one buffer, or returns `undefined` if the body has to be streamed. */
  #takeWhole(): Buffer | undefined {
    const exchange = this.#exchange
    const isWhole = !this.#rest && this.#batch.length === 1 && totalLength(this.#batch) <= MAX_READ_BYTES
    if (!isWhole || !this.#isUntouched() || this.eventNames().length > 0) return undefined
    // Keep streaming if the reply has trailers. Fastify would pass a buffer payload to the app's trailer functions, but
    // this buffer belongs to the source, and the app must not keep or modify it.
    if (!exchange.scope.isOpen || !writesToSocket(exchange.reply) || hasTrailers(exchange.reply)) return undefined
    exchange.scope.markDrained()
    exchange.tally.countPending(totalLength(this.#batch))
    return this.#batch.pop()
  }

  #isUntouched(): boolean {
    return !this.#hasBeenRead && !this.destroyed && this.readableLength === 0 && this.readableEncoding === null
  }

  /** Decides whether to write directly to the socket. Fastify pipes after the last hook, so the reader is now known. */
  override pipe<Destination extends NodeJS.WritableStream>(
    destination: Destination,
    options?: { end?: boolean },
  ): Destination {
    const { reply } = this.#exchange
    this.#isFeedingSocket = this.#isUntouched() && Object.is(destination, reply.raw) && writesToSocket(reply)
    return super.pipe(destination, options)
  }

  override _read(): void {
    this.#hasBeenRead = true
    this.#flow().catch((thrown) => this.#fail(toError(thrown)))
  }

  /** Writes the whole body to the socket, or pushes one copied chunk if there is another reader. */
  async #flow(): Promise<void> {
    const exchange = this.#exchange
    while (this.#batch.length > 0 || (await this.#readNextBatch())) {
      // Stop once the response is over. The source may have reused the buffers in `#batch` for another response by now.
      if (!exchange.scope.isOpen) return
      // Stop writing directly to the socket if a hook listens for 'data', because the hook would miss those bytes. The
      // pipe adds one 'data' listener itself, so only a second listener counts.
      this.#isFeedingSocket &&= this.listenerCount('data') === 1
      if (!this.#isFeedingSocket) return this.#pushCopy()
      // Write to the response directly instead of pushing to the pipe. The pipe does not report when a buffer may be
      // reused, and would split one vectored write into several writes.
      const batch = totalLength(this.#batch) > MAX_READ_BYTES ? [this.#take(MAX_READ_BYTES)] : this.#batch.splice(0)
      if (!(await writeBatch(exchange.reply.raw, batch))) return
      exchange.tally.countWritten(totalLength(batch))
    }
    exchange.scope.markDrained()
    this.push(null)
  }

  async #readNextBatch(): Promise<boolean> {
    if (this.#rest) this.#batch = [...toBatch(await this.#rest.next())]
    return this.#batch.length > 0
  }

  #pushCopy(): void {
    // Reserve memory for large copies only once the source has produced a large chunk. If every stream reserved that
    // memory up front, idle streams of server-sent events would use up the shared budget.
    if (this.#batch.some(({ length }) => length > SMALL_STEP_BYTES))
      this.#copySize ??= reserveStepBytes(this.#exchange, LARGE_COPY_BYTES)
    const chunk = this.#take(this.#copySize ?? SMALL_STEP_BYTES)
    this.#exchange.tally.countWritten(chunk.length)
    this.push(Buffer.from(chunk))
  }

  /** Removes and returns the next buffer of the batch, or only its first `maxLength` bytes if it is longer. */
  #take(maxLength: number): Buffer {
    const chunk = this.#batch.shift() ?? EMPTY
    if (chunk.length <= maxLength) return chunk
    this.#batch.unshift(chunk.subarray(maxLength))
    return chunk.subarray(0, maxLength)
  }

  #fail(err: Error): void {
    const { reply, scope } = this.#exchange
    if (!scope.isOpen) return
    this.#exchange.tally.noteError(err)
    // If a hook is holding the body back, no headers have been sent and Fastify can still send an error response.
    if (!reply.raw.headersSent) {
      this.destroy(err)
      return
    }
    reply.log.error({ err }, 'content failed after its headers were sent')
    cutShort(reply, err)
  }
}

/**
 * Writes `batch` in one vectored write. The promise resolves when the socket is finished with the buffers. Its value is
 * `false` if the write failed.
 */
function writeBatch(raw: ServerResponse, batch: Buffer[]): Promise<boolean> {
  return new Promise((resolve) => {
    raw.cork()
    batch.forEach((chunk, index) => {
      raw.write(chunk, index === batch.length - 1 ? (error) => resolve(!error) : undefined)
    })
    raw.uncork()
  })
}

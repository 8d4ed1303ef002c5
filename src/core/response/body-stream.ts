// The stream in which a body goes to Fastify. Where the socket is its only reader, the stream writes the source's own
// buffers there. Any other reader, such as a hook, middleware or HTTP/2, gets copies, which it may keep or change.
import type { ServerResponse } from 'node:http'
import { Readable } from 'node:stream'
import { toError } from '../../util/errors.ts'
import { EMPTY, MAX_READ_BYTES, totalLength } from '../content/bytes.ts'
import { cutShort, writesToSocket } from '../fastify/raw-response.ts'
import { endSendHooksWith, hasTrailers, type SendHook } from '../fastify/reply.ts'
import { allowance, SMALL_STEP } from './allowance.ts'
import type { Exchange } from './exchange.ts'

/** The size of a copy, where memory allows. Larger ones would be no faster. */
const LARGE_COPY = 256 * 1024

export interface Body {
  first: Buffer[]
  /** Absent where `first` is all. Asking for more gives up what came before, whose buffers may then be refilled. */
  rest?: AsyncIterator<Buffer[] | Buffer, void>
}

export function toBatch({ done, value }: IteratorResult<Buffer[] | Buffer, void>): Buffer[] {
  return done ? [] : Array.isArray(value) ? value : [value]
}

export class BodyStream extends Readable {
  readonly #exchange: Exchange
  readonly #rest: Body['rest']
  #batch: Buffer[]
  /** Whether the stream was piped to the socket before anybody else had asked for its bytes. */
  #feedsSocket = false
  #hasBeenRead = false
  #copySize: number | undefined

  constructor(exchange: Exchange, { first, rest }: Body) {
    super()
    this.#exchange = exchange
    this.#batch = first.filter(({ length }) => length > 0)
    this.#rest = rest
    if (!rest) endSendHooksWith(exchange.reply, BodyStream.#unwrapUntouched)
  }

  /** Runs after all other onSend hooks. A body of one buffer that none of them has touched need not be piped. */
  static readonly #unwrapUntouched: SendHook = (_request, _reply, payload, done) => {
    done(null, (payload instanceof BodyStream && payload.#takeWhole()) || payload)
  }

  #takeWhole(): Buffer | undefined {
    const exchange = this.#exchange
    const isWhole = !this.#rest && this.#batch.length === 1 && totalLength(this.#batch) <= MAX_READ_BYTES
    if (!isWhole || !this.#isUntouched() || this.eventNames().length > 0) return undefined
    // Fastify shows a Buffer to the functions that make trailers.
    if (!exchange.scope.isOpen || !writesToSocket(exchange.reply) || hasTrailers(exchange.reply)) return undefined
    exchange.scope.markDrained()
    exchange.tally.countPending(totalLength(this.#batch))
    return this.#batch.pop()
  }

  #isUntouched(): boolean {
    return !this.#hasBeenRead && !this.destroyed && this.readableLength === 0 && this.readableEncoding === null
  }

  /** Fastify calls this after the last hook, so only now is it known who reads the body. */
  override pipe<Destination extends NodeJS.WritableStream>(
    destination: Destination,
    options?: { end?: boolean },
  ): Destination {
    const { reply } = this.#exchange
    this.#feedsSocket = this.#isUntouched() && Object.is(destination, reply.raw) && writesToSocket(reply)
    return super.pipe(destination, options)
  }

  override _read(): void {
    this.#hasBeenRead = true
    this.#flow().catch((thrown) => this.#fail(toError(thrown)))
  }

  async #flow(): Promise<void> {
    const exchange = this.#exchange
    while (this.#batch.length > 0 || (await this.#readOn())) {
      // Once the exchange is over, a lent buffer may hold another response's bytes.
      if (!exchange.scope.isOpen) return
      // The pipe is one listener. A second one is a hook that watches the bytes go by.
      this.#feedsSocket &&= this.listenerCount('data') === 1
      if (!this.#feedsSocket) return this.#pushCopy()
      // The pipe is bypassed, since it tells nobody when a buffer is free again, and would split a vectored write.
      const batch = totalLength(this.#batch) > MAX_READ_BYTES ? [this.#take(MAX_READ_BYTES)] : this.#batch.splice(0)
      if (!(await write(exchange.reply.raw, batch))) return
      exchange.tally.countWritten(totalLength(batch))
    }
    exchange.scope.markDrained()
    this.push(null)
  }

  async #readOn(): Promise<boolean> {
    if (this.#rest) this.#batch = [...toBatch(await this.#rest.next())]
    return this.#batch.length > 0
  }

  #pushCopy(): void {
    // Only a large chunk asks for an allowance, or idle event streams would use them all up.
    if (this.#batch.some(({ length }) => length > SMALL_STEP)) this.#copySize ??= allowance(this.#exchange, LARGE_COPY)
    const chunk = this.#take(this.#copySize ?? SMALL_STEP)
    this.#exchange.tally.countWritten(chunk.length)
    this.push(Buffer.from(chunk))
  }

  /** The next buffer of the batch, or its first `maxLength` bytes. */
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
    // A hook may be holding the body back, and then Fastify can still answer with the error.
    if (!reply.raw.headersSent) {
      this.destroy(err)
      return
    }
    reply.log.error({ err }, 'content failed after its headers were sent')
    cutShort(reply, err)
  }
}

/** Resolves when the socket is done with all of `batch`; to `false` if it could not take it. */
function write(raw: ServerResponse, batch: Buffer[]): Promise<boolean> {
  return new Promise((resolve) => {
    raw.cork()
    batch.forEach((chunk, index) => {
      raw.write(chunk, index === batch.length - 1 ? (error) => resolve(!error) : undefined)
    })
    raw.uncork()
  })
}

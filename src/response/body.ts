// Reads a body, and gets it to the client: its first bytes before the headers are set, the rest as the client takes it.

import type { ServerResponse } from 'node:http'
import { Readable } from 'node:stream'
import {
  buffersAtHand,
  EMPTY,
  firstReadLength,
  LONGEST_READ,
  readBytes,
  readSpan,
  totalLength,
} from '../content/bytes.ts'
import { originOf } from '../content/description.ts'
import type { Bytes, Content, Piece, Span } from '../content/types.ts'
import { toError } from '../errors.ts'
import { cutShort } from '../fastify/raw-response.ts'
import type { Exchange } from './exchange.ts'

/** Parts up to this size are gathered, so that many of them share one write. */
const SMALL_PART = 128 * 1024
/** Reading through a gap of this size costs less than another read. */
const CLOSE = 128 * 1024
const GATHERED_BYTES = 256 * 1024

export interface Body {
  first: Buffer[]
  /** Absent where `first` is all. Asking for more gives up what came before, whose buffers may then be refilled. */
  rest?: AsyncIterator<Buffer[] | Buffer, void>
}

/** Makes the first read of a body. */
export async function openBody(content: Content, pieces: Piece[], exchange: Exchange): Promise<Body> {
  const [only] = pieces
  if (!only) return { first: [] }
  let answer: Bytes | undefined
  // Most bodies are one answer to one read, and need none of the machinery below.
  if (!content.read.lend && pieces.length === 1 && !Buffer.isBuffer(only)) {
    const length = firstReadLength(content, only.length)
    answer = await content.read(only.offset, length, exchange.context)
    const first = buffersAtHand(answer, length)
    if (first && length === only.length) return { first }
  }
  const rest = content.read.lend?.(pieces) ?? readPieces(content, pieces, exchange, answer)
  try {
    const first = toBatch(await rest.next())
    return totalLength(first) === totalLength(pieces) ? { first } : { first, rest }
  } finally {
    exchange.defer(() => rest.return?.())
  }
}

function toBatch({ done, value }: IteratorResult<Buffer[] | Buffer, void>): Buffer[] {
  return done ? [] : Array.isArray(value) ? value : [value]
}

async function* readPieces(
  content: Content,
  pieces: Piece[],
  exchange: Exchange,
  answer?: Bytes,
): AsyncGenerator<Buffer[], void> {
  const { context, direct } = exchange
  const gathered: Buffer[] = []
  let held: { offset: number; bytes: Buffer } | undefined
  for (const [index, piece] of pieces.entries()) {
    if (Buffer.isBuffer(piece)) gathered.push(piece)
    else if (pieces.length > 1 && piece.length <= SMALL_PART) {
      if (!held || piece.offset < held.offset || piece.offset + piece.length > held.offset + held.bytes.length) {
        // The bytes between two parts may be among those that cannot be had.
        const span = originOf(content).seeking === 'gaps' ? piece : sharedSpan(piece, pieces.slice(index + 1))
        held = { offset: span.offset, bytes: await readBytes(content, span, context) }
      }
      // A copy, so that what waits to be written holds on to none of the gaps.
      const start = piece.offset - held.offset
      gathered.push(Buffer.from(held.bytes.subarray(start, start + piece.length)))
      if (totalLength(gathered) >= GATHERED_BYTES) yield gathered.splice(0)
    } else {
      const batches = readSpan(content, piece, context, answer, direct)
      for await (const batch of batches) yield gathered.length > 0 ? gathered.splice(0).concat(batch) : batch
    }
  }
  if (gathered.length > 0) yield gathered
}

/** One read for `first` and as many of the small parts after it as lie close. */
function sharedSpan(first: Span, later: Piece[]): Span {
  let [start, end] = [first.offset, first.offset + first.length]
  for (const piece of later) {
    if (Buffer.isBuffer(piece)) continue
    const [from, to] = [Math.min(start, piece.offset), Math.max(end, piece.offset + piece.length)]
    const gap = to - from - (end - start) - piece.length
    if (piece.length > SMALL_PART || gap > CLOSE || to - from > LONGEST_READ) break
    start = from
    end = to
  }
  return { offset: start, length: end - start }
}

/**
 * What `reply.send` takes: a Buffer where the body is one, and else a stream.
 * Only the socket gets the source's own memory. Hooks and middleware get copies, which they may keep or change.
 */
export function toPayload(exchange: Exchange, body: Body): Buffer | Readable {
  const { reply, direct, hooked } = exchange
  const [only = EMPTY] = body.first
  // @fastify/etag would tag a Buffer with the hash of just this range.
  const isMistakable = hooked && reply.statusCode === 206 && !reply.hasHeader('etag')
  if (body.rest || body.first.length > 1 || isMistakable || (!direct && only.length > 8 * LONGEST_READ)) {
    return new BodyStream(exchange, body)
  }
  exchange.drained = true
  // Fastify would turn a view of shared memory into JSON.
  return direct && only.buffer instanceof ArrayBuffer ? only : Buffer.from(only)
}

/**
 * Where nothing but the socket listens, this stream writes there itself: a pipe tells nobody when a buffer is free
 * again, and would split a vectored write.
 */
class BodyStream extends Readable {
  readonly #exchange: Exchange
  readonly #rest: Body['rest']
  #batch: Buffer[]

  constructor(exchange: Exchange, { first, rest }: Body) {
    super()
    this.#exchange = exchange
    this.#batch = first.filter(({ length }) => length > 0)
    this.#rest = rest
  }

  override _read(): void {
    this.#flow().catch((thrown) => this.#fail(toError(thrown)))
  }

  async #flow(): Promise<void> {
    const exchange = this.#exchange
    while (this.#batch.length > 0 || (await this.#readOn())) {
      if (!exchange.direct) return this.#pushCopy()
      if (!(await write(exchange.reply.raw, this.#batch.splice(0)))) return
    }
    exchange.drained = true
    this.push(null)
  }

  async #readOn(): Promise<boolean> {
    if (this.#rest) this.#batch = [...toBatch(await this.#rest.next())]
    return this.#batch.length > 0
  }

  #pushCopy(): void {
    const chunk = this.#batch.shift() ?? EMPTY
    // Once the exchange is over, a lent buffer may hold another response's bytes.
    if (!this.#exchange.open) return
    if (chunk.length > LONGEST_READ) this.#batch.unshift(chunk.subarray(LONGEST_READ))
    this.push(Buffer.from(chunk.subarray(0, LONGEST_READ)))
  }

  #fail(err: Error): void {
    const { reply, open } = this.#exchange
    if (!open) return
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

// Reads a body, and gets it to the client: its first bytes before the headers are set, the rest as the client takes it.

import type { ServerResponse } from 'node:http'
import { Readable } from 'node:stream'
import { buffersAtHand, EMPTY, firstReadLength, LONGEST_READ, readSpan, totalLength } from '../content/bytes.ts'
import { readParts } from '../content/parts.ts'
import type { Bytes, Content, Piece, Span } from '../content/types.ts'
import { toError } from '../errors.ts'
import { cutShort, isHeadWatched } from '../fastify/raw-response.ts'
import { hasTrailers } from '../fastify/reply.ts'
import type { Exchange } from './exchange.ts'

/** So many bytes of a response's parts are read together. A larger part streams. */
const HELD_PARTS = 1024 * 1024
/** Small parts share one write, up to this size. */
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
  const rest = content.read.lend?.(pieces, exchange.context) ?? readPieces(content, pieces, exchange, answer)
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
  let parts: Buffer[] = []
  for (const [index, piece] of pieces.entries()) {
    if (Buffer.isBuffer(piece)) gathered.push(piece)
    else if (pieces.length > 1 && piece.length <= HELD_PARTS) {
      if (parts.length === 0) parts = await readParts(content, partsToHold(pieces.slice(index)), context)
      gathered.push(parts.shift() as Buffer)
      if (totalLength(gathered) >= GATHERED_BYTES) yield gathered.splice(0)
    } else {
      const batches = readSpan(content, piece, context, answer, direct)
      for await (const batch of batches) yield gathered.length > 0 ? gathered.splice(0).concat(batch) : batch
    }
  }
  if (gathered.length > 0) yield gathered
}

/** The first spans of `pieces`, as many as may be in memory together. */
function partsToHold(pieces: Piece[]): Span[] {
  const spans: Span[] = []
  let held = 0
  for (const piece of pieces) {
    if (Buffer.isBuffer(piece)) continue
    held += piece.length
    if (held > HELD_PARTS) break
    spans.push(piece)
  }
  return spans
}

/** Only the socket gets the source's own memory. Hooks and middleware get copies, which they may keep or change. */
export function sendBody(exchange: Exchange, body: Body | undefined): void {
  const { reply, direct, hooked, tally } = exchange
  const first = body?.first ?? []
  const length = totalLength(first)
  const atOnce = direct && !hasTrailers(reply) && !isHeadWatched(reply)
  // @fastify/etag would tag a Buffer with the hash of just this range.
  const isMistakable = hooked && reply.statusCode === 206 && !reply.hasHeader('etag')
  const isShort = !body?.rest && length <= (direct ? 1 : 8) * LONGEST_READ
  if (body && (!isShort || isMistakable || (first.length > 1 && !atOnce))) {
    exchange.send(new BodyStream(exchange, body))
    return
  }
  if (body) exchange.drained = true
  tally.pending = length
  if (atOnce) exchange.sendBuffers(first)
  else exchange.send(body && Buffer.from(first[0] ?? EMPTY))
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
      const batch = totalLength(this.#batch) > LONGEST_READ ? [this.#take()] : this.#batch.splice(0)
      if (!(await write(exchange.reply.raw, batch))) return
      exchange.tally.written += totalLength(batch)
    }
    exchange.drained = true
    this.push(null)
  }

  async #readOn(): Promise<boolean> {
    if (this.#rest) this.#batch = [...toBatch(await this.#rest.next())]
    return this.#batch.length > 0
  }

  #pushCopy(): void {
    const chunk = this.#take()
    // Once the exchange is over, a lent buffer may hold another response's bytes.
    if (!this.#exchange.open) return
    this.#exchange.tally.written += chunk.length
    this.push(Buffer.from(chunk))
  }

  /** The next buffer of the batch, or the start of a long one. */
  #take(): Buffer {
    const chunk = this.#batch.shift() ?? EMPTY
    if (chunk.length > LONGEST_READ) this.#batch.unshift(chunk.subarray(LONGEST_READ))
    return chunk.subarray(0, LONGEST_READ)
  }

  #fail(err: Error): void {
    const { reply, open } = this.#exchange
    if (!open) return
    this.#exchange.tally.error = err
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

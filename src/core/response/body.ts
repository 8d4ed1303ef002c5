// Reads a body, and gets it to the client: its first bytes before the headers are set, the rest as the client takes it.
import { Budget } from '../../util/budget.ts'
import {
  buffersInMemory,
  EMPTY,
  firstReadLength,
  MAX_READ_BYTES,
  readSpan,
  readsAnyLength,
  totalLength,
} from '../content/bytes.ts'
import { readParts } from '../content/parts.ts'
import type { Bytes, Content, Piece, Span } from '../content/types.ts'
import { isHeadWatched } from '../fastify/raw-response.ts'
import { hasTrailers } from '../fastify/reply.ts'
import { allowance, SMALL_STEP } from './allowance.ts'
import { type Body, BodyStream, toBatch } from './body-stream.ts'
import { isCompressibleType } from './compressor.ts'
import type { Exchange } from './exchange.ts'

/** Small parts share one write, up to this size. */
const GATHERED_BYTES = 256 * 1024
/** A copy of this size costs no more than a stream. */
const CHEAP_COPY = 8 * 1024
/** The largest body that hooks and HTTP/2 get as one Buffer. */
const MAX_WHOLE_COPY = 8 * 1024 * 1024
/** The memory that the description of one piece takes, beside its bytes. */
const PIECE_OVERHEAD = 128

/** The headers of the parts of multi-range responses, which are all made before the first is sent. */
const framings = new Budget('requests for many ranges', 32 * 1024 * 1024)

/** Makes the first read of a body. */
export async function openBody(content: Content, pieces: Piece[], exchange: Exchange): Promise<Body> {
  const [only] = pieces
  if (!only) return { first: [] }
  if (pieces.length > 1) reserveFraming(pieces, exchange)
  const { lend } = content.read
  // Parts are gathered in memory, and a source may answer each read with a new buffer, unless it says otherwise.
  const holdsSteps = !lend && (pieces.length > 1 || !readsAnyLength(content))
  const step = holdsSteps ? allowance(exchange, Math.min(totalLength(pieces), MAX_READ_BYTES)) : MAX_READ_BYTES
  let answer: Bytes | undefined
  // Most bodies are one answer to one read, and need none of the machinery below.
  if (!lend && pieces.length === 1 && !Buffer.isBuffer(only)) {
    const length = firstReadLength(content, only.length, step)
    answer = await content.read(only.offset, length, exchange.scope.context)
    const first = buffersInMemory(answer, length)
    if (first && length === only.length) return { first }
  }
  const rest =
    content.read.lend?.(pieces, exchange.scope.context) ?? readPieces(content, pieces, exchange, step, answer)
  try {
    const first = toBatch(await rest.next())
    return totalLength(first) === totalLength(pieces) ? { first } : { first, rest }
  } finally {
    exchange.scope.defer(() => rest.return?.())
  }
}

/** Refuses at once where there is no room, since a request that waited would hold its framing meanwhile. */
function reserveFraming(pieces: Piece[], exchange: Exchange): void {
  const size = totalLength(pieces.filter(Buffer.isBuffer)) + pieces.length * PIECE_OVERHEAD
  if (size <= SMALL_STEP) return
  const lease = framings.tryTake(size)
  if (!lease) throw framings.refusal()
  exchange.scope.defer(lease.release)
}

/** Parts are read together up to `step` bytes. A larger part streams. */
async function* readPieces(
  content: Content,
  pieces: Piece[],
  { scope: { context } }: Exchange,
  step: number,
  first?: Bytes,
): AsyncGenerator<Buffer[], void> {
  const gathered: Buffer[] = []
  let parts: Buffer[] = []
  for (const [index, piece] of pieces.entries()) {
    if (Buffer.isBuffer(piece)) gathered.push(piece)
    else if (pieces.length > 1 && piece.length <= step) {
      if (parts.length === 0) parts = await readParts(content, partsToHold(pieces.slice(index), step), context)
      gathered.push(parts.shift() as Buffer)
      if (totalLength(gathered) >= Math.min(GATHERED_BYTES, step)) yield gathered.splice(0)
    } else {
      const batches = readSpan(content, piece, context, { first, step, recycles: true })
      for await (const batch of batches) yield gathered.length > 0 ? gathered.splice(0).concat(batch) : batch
    }
  }
  if (gathered.length > 0) yield gathered
}

/** The first spans of `pieces`, as many as fit into `maxBytes`. */
function partsToHold(pieces: Piece[], maxBytes: number): Span[] {
  const spans: Span[] = []
  let held = 0
  for (const piece of pieces) {
    if (Buffer.isBuffer(piece)) continue
    held += piece.length
    if (held > maxBytes) break
    spans.push(piece)
  }
  return spans
}

/** Only the socket gets the source's own memory. Hooks and middleware get copies, which they may keep or change. */
export function sendBody(exchange: Exchange, body: Body | undefined): void {
  const { reply, sender, tally } = exchange
  const first = body?.first ?? []
  const length = totalLength(first)
  const atOnce = sender.isDirect && !hasTrailers(reply) && !isHeadWatched(reply)
  if (body && (body.rest || (atOnce ? length > MAX_READ_BYTES : !goesAsOneCopy(exchange, first)))) {
    exchange.sender.send(new BodyStream(exchange, body))
    return
  }
  if (body) exchange.scope.markDrained()
  tally.countPending(length)
  if (atOnce) exchange.sender.sendBuffers(first)
  else exchange.sender.send(body && Buffer.from(first[0] ?? EMPTY))
}

/** Whether a body that is all at hand goes to Fastify as a Buffer. A stream saves the copy unless a hook reads it. */
function goesAsOneCopy(exchange: Exchange, buffers: Buffer[]): boolean {
  const { reply } = exchange
  const { hasHooks } = exchange.sender
  const length = totalLength(buffers)
  if (buffers.length > 1 || length > MAX_WHOLE_COPY) return false
  const isRange = reply.statusCode === 206
  const isTagged = reply.hasHeader('etag')
  // @fastify/etag would tag a Buffer with the hash of just this range.
  if (hasHooks && isRange && !isTagged) return false
  if (length <= CHEAP_COPY) return true
  // Hooks that edit text, and @fastify/etag where there is no tag yet, act only on a Buffer.
  const isWanted = !hasHooks || !isTagged || (!isRange && isCompressibleType(String(reply.getHeader('content-type'))))
  return isWanted && allowance(exchange, length) === length
}

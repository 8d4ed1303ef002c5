// Reads a response body and sends it. The first bytes are read before the headers are set, and the rest is read as fast
// as the client accepts it.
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
import { reserveStepBytes, SMALL_STEP_BYTES } from './allowance.ts'
import { type Body, BodyStream, toBatch } from './body-stream.ts'
import { isCompressibleType } from './compressor.ts'
import type { Exchange } from './exchange.ts'

/** The small parts of a multi-range response are gathered into one write until they reach this size. */
const MAX_GATHERED_BYTES = 256 * 1024
/** A body up to this size may be copied into a Buffer, because the copy costs no more than creating a stream. */
const MAX_CHEAP_COPY_BYTES = 8 * 1024
/** The largest body that is passed to Fastify as one Buffer (for hooks or HTTP/2). A larger body is streamed. */
const MAX_WHOLE_COPY_BYTES = 8 * 1024 * 1024
/** Each piece of a body (a range or a part header) is an object that takes this much memory besides its bytes. */
const PIECE_OVERHEAD_BYTES = 128

/**
 * Limits the memory that the part headers of all multi-range responses in the process may use. The limit is needed
 * because a response builds all of its part headers before it sends the first.
 */
const framingMemory = new Budget('requests for many ranges', 32 * 1024 * 1024)

/** Makes the first read of a body, and returns those bytes along with an iterator over the rest. */
export async function openBody(content: Content, pieces: Piece[], exchange: Exchange): Promise<Body> {
  const [firstPiece] = pieces
  if (!firstPiece) return { first: [] }
  if (pieces.length > 1) reserveFraming(pieces, exchange)
  const { lend } = content.read
  // Reserve memory if this response will hold buffers of its own. It does so when it gathers several ranges into one
  // write, and when the source may return each read as one new buffer. A source with a `lend` method reuses its own
  // buffers, so it never needs a reservation.
  const holdsSteps = !lend && (pieces.length > 1 || !readsAnyLength(content))
  const step = holdsSteps ? reserveStepBytes(exchange, Math.min(totalLength(pieces), MAX_READ_BYTES)) : MAX_READ_BYTES
  let firstResult: Bytes | undefined
  // Most bodies are the result of a single read, and need no iterator.
  if (!lend && pieces.length === 1 && !Buffer.isBuffer(firstPiece)) {
    const length = firstReadLength(content, firstPiece.length, step)
    firstResult = await content.read(firstPiece.offset, length, exchange.scope.context)
    const first = buffersInMemory(firstResult, length)
    if (first && length === firstPiece.length) return { first }
  }
  const rest =
    content.read.lend?.(pieces, exchange.scope.context) ?? readPieces(content, pieces, exchange, step, firstResult)
  try {
    const first = toBatch(await rest.next())
    return totalLength(first) === totalLength(pieces) ? { first } : { first, rest }
  } finally {
    exchange.scope.defer(() => rest.return?.())
  }
}

/**
 * Reserves memory for the boundaries and part headers of a multi-range response. Throws a 503 if the budget has no
 * room. Waiting for room would save nothing, because the headers are already built and would stay in memory.
 */
function reserveFraming(pieces: Piece[], exchange: Exchange): void {
  const size = totalLength(pieces.filter(Buffer.isBuffer)) + pieces.length * PIECE_OVERHEAD_BYTES
  if (size <= SMALL_STEP_BYTES) return
  const lease = framingMemory.tryTake(size)
  if (!lease) throw framingMemory.refusal()
  exchange.scope.defer(lease.release)
}

/**
 * Yields the bytes of `pieces`, which are ranges of the content and the multipart headers between them. Small ranges
 * are read together, up to `step` bytes at a time. A larger range is streamed. If the caller has already made the first
 * read, it passes the result as `first`.
 */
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
      if (totalLength(gathered) >= Math.min(MAX_GATHERED_BYTES, step)) yield gathered.splice(0)
    } else {
      const batches = readSpan(content, piece, context, { first, step, recycles: true })
      for await (const batch of batches) yield gathered.length > 0 ? gathered.splice(0).concat(batch) : batch
    }
  }
  if (gathered.length > 0) yield gathered
}

/** Returns as many of the leading spans in `pieces` as fit into `maxBytes`. */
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

/**
 * Sends `body`, or only the headers if there is no body. The buffers that the source returned are passed uncopied only
 * to the socket. Hooks and middleware get copies, because they might keep or modify the bytes.
 */
export function sendBody(exchange: Exchange, body: Body | undefined): void {
  const { reply, sender, tally } = exchange
  const first = body?.first ?? []
  const length = totalLength(first)
  const canWriteDirectly = sender.isDirect && !hasTrailers(reply) && !isHeadWatched(reply)
  if (body && (body.rest || (canWriteDirectly ? length > MAX_READ_BYTES : !shouldSendAsBuffer(exchange, first)))) {
    exchange.sender.send(new BodyStream(exchange, body))
    return
  }
  if (body) exchange.scope.markDrained()
  tally.countPending(length)
  if (canWriteDirectly) exchange.sender.sendBuffers(first)
  else exchange.sender.send(body && Buffer.from(first[0] ?? EMPTY))
}

/**
 * Returns whether a body that is entirely in memory should go to Fastify as a copied Buffer. The alternative is a
 * stream, whose bytes are copied only if a hook reads them.
 */
function shouldSendAsBuffer(exchange: Exchange, buffers: Buffer[]): boolean {
  const { reply } = exchange
  const { hasHooks } = exchange.sender
  const length = totalLength(buffers)
  if (buffers.length > 1 || length > MAX_WHOLE_COPY_BYTES) return false
  const isRange = reply.statusCode === 206
  const isTagged = reply.hasHeader('etag')
  // A range without an ETag is streamed. Given a Buffer, @fastify/etag would hash only that range and send the hash as
  // the ETag of the whole content.
  if (hasHooks && isRange && !isTagged) return false
  if (length <= MAX_CHEAP_COPY_BYTES) return true
  // If the app has hooks, prefer a Buffer only where a hook is likely to need one. Hooks that edit text skip streams,
  // so a complete (not partial) text body needs a Buffer. @fastify/etag also skips streams, so a body without an ETag
  // needs a Buffer too.
  const isWanted = !hasHooks || !isTagged || (!isRange && isCompressibleType(String(reply.getHeader('content-type'))))
  return isWanted && reserveStepBytes(exchange, length) === length
}

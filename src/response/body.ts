// Reads a body: its first bytes before the headers are set, the rest as the client takes it.

import { buffersAtHand, firstReadLength, readBytes, readSpan, totalLength } from '../content/bytes.ts'
import { fastPathOf } from '../content/fast-path.ts'
import type { Bytes, Content } from '../content/types.ts'
import type { Piece } from '../http/multipart.ts'
import { BufferFiller } from './buffer-filler.ts'
import type { Exchange } from './exchange.ts'

/** Parts up to this size are gathered, so that many of them share one write. */
const SMALL_PART = 32 * 1024
const GATHERED_BYTES = 256 * 1024

export interface Body {
  first: Buffer[]
  /** Absent where `first` is all. Asking for a batch gives up the one before, whose buffers may then be refilled. */
  rest?: AsyncIterator<Buffer[], void>
}

/** Makes the first read of a body. */
export async function openBody(content: Content, pieces: Piece[], exchange: Exchange): Promise<Body> {
  const [only] = pieces
  if (!only) return { first: [] }
  const fastPath = fastPathOf(content)
  if (fastPath?.readInto) return new BufferFiller(fastPath, pieces, exchange).open()

  let answer: Bytes | undefined
  // Most bodies are one answer to one read, and need none of the machinery below.
  if (pieces.length === 1 && !Buffer.isBuffer(only)) {
    const length = firstReadLength(content, only.length)
    answer = await content.read(only.offset, length, exchange.context)
    const first = buffersAtHand(answer, length)
    if (first && length === only.length) return { first }
  }
  const rest = readPieces(content, pieces, exchange, answer)
  const first = (await rest.next().finally(() => exchange.disposables.defer(() => rest.return()))).value ?? []
  return totalLength(first) === totalLength(pieces) ? { first } : { first, rest }
}

async function* readPieces(
  content: Content,
  pieces: Piece[],
  exchange: Exchange,
  answer?: Bytes,
): AsyncGenerator<Buffer[], void> {
  const gathered: Buffer[] = []
  for (const piece of pieces) {
    if (Buffer.isBuffer(piece)) gathered.push(piece)
    else if (pieces.length > 1 && piece.length <= SMALL_PART) {
      gathered.push(await readBytes(content, piece, exchange.context))
      if (totalLength(gathered) >= GATHERED_BYTES) yield gathered.splice(0)
    } else {
      const batches = readSpan(content, piece, exchange.context, answer, exchange.direct)
      for await (const batch of batches) yield gathered.length > 0 ? gathered.splice(0).concat(batch) : batch
    }
  }
  if (gathered.length > 0) yield gathered
}

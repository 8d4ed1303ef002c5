// Reads a body: its first bytes before the headers are set, the rest as the client takes it.

import { buffersAtHand, firstReadLength, readBytes, readSpan, totalLength } from '../content/bytes.ts'
import { type FastPath, fastPathOf } from '../content/fast-path.ts'
import type { Bytes, Content, Span } from '../content/types.ts'
import { SMALL_BUFFER, sharedPool } from '../disk/buffer-pool.ts'
import type { Piece } from '../http/multipart.ts'
import type { Exchange } from './exchange.ts'

/** Parts up to this size are gathered, so that many of them share one write. */
const SMALL_PART = 32 * 1024
const GATHERED_BYTES = 256 * 1024

export interface Body {
  first: Buffer[]
  /** Absent where `first` is all. Asking for a batch gives up the one before, whose buffers may then be refilled. */
  rest?: AsyncGenerator<Buffer[], void>
}

/** Makes the first read of a body. */
export async function openBody(content: Content, pieces: Piece[], exchange: Exchange): Promise<Body> {
  const [only] = pieces
  if (!only) return { first: [] }
  let answer: Bytes | undefined
  // Most bodies are one answer to one read, and need none of the machinery below.
  if (pieces.length === 1 && !Buffer.isBuffer(only)) {
    const readPooled = pooledReadOf(content, exchange)
    if (!readPooled) {
      const length = firstReadLength(content, only.length)
      answer = await content.read(only.offset, length, exchange.context)
      const first = buffersAtHand(answer, length)
      if (first && length === only.length) return { first: joinFragments(content, first, exchange) }
    } else if (only.length <= SMALL_BUFFER) {
      const pooled = await readPooled(only.offset, only.length)
      exchange.disposables.defer(pooled.release)
      return { first: [pooled.bytes] }
    }
  }
  const rest = verified(content, pieces, readPieces(content, pieces, exchange, answer))
  const first = (await rest.next().finally(() => exchange.disposables.defer(() => rest.return()))).value ?? []
  return totalLength(first) === totalLength(pieces) ? { first } : { first, rest }
}

/** Copying a few fragments into a reused buffer costs less than the stream that a list of them needs. */
function joinFragments(content: Content, fragments: Buffer[], exchange: Exchange): Buffer[] {
  if (fragments.length === 1 || !exchange.direct || !fastPathOf(content)?.fragmented) return fragments
  const length = totalLength(fragments)
  const buffer = sharedPool.take(length)
  exchange.disposables.defer(() => sharedPool.release(buffer))
  if (length > buffer.length) return fragments
  fragments.reduce((filled, fragment) => filled + fragment.copy(buffer, filled), 0)
  return [buffer.subarray(0, length)]
}

function pooledReadOf(content: Content, { direct }: Exchange): FastPath['readPooled'] {
  return direct ? fastPathOf(content)?.readPooled : undefined
}

async function* readPieces(
  content: Content,
  pieces: Piece[],
  exchange: Exchange,
  answer?: Bytes,
): AsyncGenerator<Buffer[], void> {
  const readPooled = pooledReadOf(content, exchange)
  const gathered: Buffer[] = []
  for (const piece of pieces) {
    if (Buffer.isBuffer(piece)) gathered.push(piece)
    else if (pieces.length > 1 && piece.length <= SMALL_PART) {
      gathered.push(await readBytes(content, piece, exchange.context))
      if (totalLength(gathered) >= GATHERED_BYTES) yield gathered.splice(0)
    } else {
      const batches = readPooled ? readFromPool(readPooled, piece) : readSpan(content, piece, exchange.context, answer)
      for await (const batch of batches) yield gathered.length > 0 ? gathered.splice(0).concat(batch) : batch
    }
  }
  if (gathered.length > 0) yield gathered
}

async function* readFromPool(
  readPooled: NonNullable<FastPath['readPooled']>,
  { offset, length }: Span,
): AsyncGenerator<Buffer[], void> {
  for (let done = 0; done < length; ) {
    const pooled = await readPooled(offset + done, length - done)
    done += pooled.bytes.length
    try {
      yield [pooled.bytes]
    } finally {
      pooled.release()
    }
  }
}

/** A body of several reads is completed only if the source was not rewritten between them. */
async function* verified(
  content: Content,
  pieces: Piece[],
  batches: AsyncIterable<Buffer[]>,
): AsyncGenerator<Buffer[], void> {
  const total = totalLength(pieces)
  let left = total
  for await (const batch of batches) {
    const oneRead = left === total && pieces.length === 1
    left -= totalLength(batch)
    if (left === 0 && !oneRead) await fastPathOf(content)?.checkUnchanged?.()
    yield batch
  }
}

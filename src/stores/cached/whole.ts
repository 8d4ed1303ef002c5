// Reads an object in one piece, for the cache to keep. That is the only way to keep one that has no strong validator or
// no length. An object that turns out to be too large or too slow is passed on with nothing lost.

import { concatCopy, readBytes } from '../../core/content/bytes.ts'
import { isSeekable, metadataOf, originOf, withOrigin } from '../../core/content/description.ts'
import { Lookahead } from '../../core/content/sources.ts'
import type { AnyContent, StreamContent } from '../../core/content/types.ts'
import { Budget, type Lease } from '../../util/budget.ts'
import { ABORT_REASON, onAbort } from '../../util/waiting.ts'
import { closeQuietly } from './fill.ts'

/** How long an answer of unknown length is read to see whether it is small. Its client is waiting meanwhile. */
const TIME_TO_END_MS = 500

/** The bytes that are being read ahead of their clients. An object that finds no room is served, and not kept. */
const readAhead = new Budget('objects that are read whole', 64 * 1024 * 1024)

/** All the bytes of `content`, which is then closed. If they are not to be had within `limit`, content that has them all. */
export async function readWhole(content: AnyContent, limit: number, signal: AbortSignal): Promise<Buffer | AnyContent> {
  const size = content.size ?? limit
  const lease = size <= limit && readAhead.tryTake(size)
  if (!lease) return content
  try {
    const chunks = isSeekable(content)
      ? [await readBytes(content, { offset: 0, length: size }, { signal })]
      : await readIfShort(content, limit, lease, signal)
    signal.throwIfAborted()
    if (!Array.isArray(chunks)) return chunks
    lease.release()
    closeQuietly(content)
    return concatCopy(chunks)
  } catch (error) {
    lease.release()
    closeQuietly(content)
    throw error
  }
}

/** The chunks of a stream that ends soon. Any other is passed on, and keeps `lease` until what was read has been taken. */
async function readIfShort(
  content: StreamContent,
  limit: number,
  lease: Lease,
  signal: AbortSignal,
): Promise<Buffer[] | AnyContent> {
  const reading = new AbortController()
  const stopListening = onAbort(signal, (reason) => reading.abort(reason))
  const ahead = new Lookahead(content, reading)
  try {
    await ahead.readPast(limit, TIME_TO_END_MS)
  } finally {
    stopListening()
  }
  if (ahead.ended && ahead.heldBytes <= limit) return ahead.held
  const passedOn: StreamContent = {
    ...metadataOf(content),
    streamSize: content.streamSize,
    async *stream() {
      yield* ahead.held.splice(0)
      lease.release()
      for await (const batch of ahead.rest()) yield* batch
    },
    close() {
      lease.release()
      reading.abort(ABORT_REASON)
      return content.close?.()
    },
  }
  return withOrigin(passedOn, originOf(content))
}

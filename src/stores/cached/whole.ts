// Reads an object in one piece, which is the only way to cache an object that has no strong validator or no known
// length. An object that turns out to be too large or too slow is passed on to the client with no bytes lost.

import { concatCopy, readBytes } from '../../core/content/bytes.ts'
import { isSeekable, metadataOf, originOf, withOrigin } from '../../core/content/description.ts'
import { Lookahead } from '../../core/content/sources.ts'
import type { AnyContent, StreamContent } from '../../core/content/types.ts'
import { Budget, type Lease } from '../../util/budget.ts'
import { ABORT_REASON, onAbort } from '../../util/waiting.ts'
import { closeQuietly } from './fill.ts'

/**
 * How long the cache buffers a response of unknown length, to find out whether the response is small. The client waits
 * during this time.
 */
const MAX_BUFFERING_MS = 500

/**
 * Limits the bytes that the whole process buffers while it reads objects in one piece. An object that does not fit
 * within the limit is served but not cached.
 */
const bufferingBudget = new Budget('objects that are read whole', 64 * 1024 * 1024)

/**
 * Reads `content` into one Buffer and closes it. Gives up if the content exceeds `maxBytes`, arrives too slowly or does
 * not fit in `bufferingBudget`. It then returns a content object that is still open and yields all the bytes from the
 * start.
 */
export async function readWhole(
  content: AnyContent,
  maxBytes: number,
  signal: AbortSignal,
): Promise<Buffer | AnyContent> {
  const size = content.size ?? maxBytes
  const lease = size <= maxBytes && bufferingBudget.tryTake(size)
  if (!lease) return content
  try {
    const chunks = isSeekable(content)
      ? [await readBytes(content, { offset: 0, length: size }, { signal })]
      : await readIfShort(content, maxBytes, lease, signal)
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

/**
 * Returns the chunks of a stream that ends quickly and within `maxBytes`. For any other stream, returns content that
 * replays the buffered chunks and then continues. After the replay, that content releases `lease`, which is the memory
 * reserved for buffering.
 */
async function readIfShort(
  content: StreamContent,
  maxBytes: number,
  lease: Lease,
  signal: AbortSignal,
): Promise<Buffer[] | AnyContent> {
  const controller = new AbortController()
  const stopListening = onAbort(signal, (reason) => controller.abort(reason))
  const lookahead = new Lookahead(content, controller)
  try {
    await lookahead.readPast(maxBytes, MAX_BUFFERING_MS)
  } finally {
    stopListening()
  }
  if (lookahead.ended && lookahead.heldBytes <= maxBytes) return lookahead.held
  const replay: StreamContent = {
    ...metadataOf(content),
    streamSize: content.streamSize,
    async *stream() {
      yield* lookahead.held.splice(0)
      lease.release()
      for await (const batch of lookahead.rest()) yield* batch
    },
    close() {
      lease.release()
      controller.abort(ABORT_REASON)
      return content.close?.()
    },
  }
  return withOrigin(replay, originOf(content))
}

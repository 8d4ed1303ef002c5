// Reads the parts of a multi-range request. Parts that lie close together share one read, and a remote source gets
// several reads in parallel.
import { Budget } from '../../util/budget.ts'
import { loadAhead } from '../../util/waiting.ts'
import { readSpan, totalLength } from './bytes.ts'
import { originOf } from './description.ts'
import type { Content, ReadContext, Span } from './types.ts'

/** The maximum length of a read that several parts share. */
export const MAX_SHARED_READ_BYTES = 4 * 1024 * 1024
/**
 * Two ranges may share one read if at most this many bytes lie between them. Reading and discarding that many bytes
 * costs less than making a second read.
 */
const MAX_GAP_BYTES = 256 * 1024

/**
 * When one read covers several requested ranges, the bytes between the ranges are read and discarded. This budget
 * limits how many such bytes the whole process reads at once. Backpressure from clients cannot limit those bytes,
 * because they are never sent.
 */
const gapsInFlight = new Budget('requests for many ranges', 256 * 1024 * 1024)

interface Part extends Span {
  bytes: Buffer
}

/** Describes one read from the source, and lists the requested ranges (`parts`) that are copied out of it. */
interface SharedRead extends Span {
  parts: Part[]
}

/** Returns the bytes of each of `spans`. The spans may be in any order, but must not overlap. */
export async function readParts(content: Content, spans: Span[], context: ReadContext): Promise<Buffer[]> {
  const parts = spans.map(({ offset, length }) => ({ offset, length, bytes: Buffer.allocUnsafe(length) }))
  // With `seeking: 'gaps'`, the source may lack the bytes between the requested parts. In that case, two parts share a
  // read only if there is no gap between them.
  const reads = shareReads(parts, originOf(content).seeking === 'gaps' ? 0 : MAX_GAP_BYTES)
  const { parallel } = content.read
  if (parallel && reads.length > 1) {
    const load = (read: SharedRead, signal: AbortSignal): Promise<void> => fillParts(content, read, { signal })
    try {
      // Remove each read from `reads` when it finishes. If one fails, `reads` then holds only those still to be done.
      for await (const _ of loadAhead([...reads], parallel, load, context.signal)) reads.shift()
    } catch {
      // Ignore the error and do the remaining reads one by one, because the origin may have refused parallel requests.
      // If the error had another cause, the loop below will throw it again.
    }
  }
  for (const read of reads) await fillParts(content, read, context)
  return parts.map(({ bytes }) => bytes)
}

/**
 * Groups nearby `parts` into shared reads, in order of offset. A shared read is limited to `MAX_SHARED_READ_BYTES`. A
 * longer one would gain nothing, because the source would split it up, and it would delay the other reads.
 */
function shareReads(parts: Part[], maxGapBytes: number): SharedRead[] {
  const reads: SharedRead[] = []
  for (const part of parts.toSorted((a, b) => a.offset - b.offset)) {
    const read = reads.at(-1)
    const end = part.offset + part.length
    if (read && part.offset - read.offset - read.length <= maxGapBytes && end - read.offset <= MAX_SHARED_READ_BYTES) {
      read.length = end - read.offset
      read.parts.push(part)
    } else reads.push({ offset: part.offset, length: part.length, parts: [part] })
  }
  return reads
}

/**
 * Reads the bytes of `read.parts` into their buffers. A single read covers them all, unless the process is already
 * reading too many unwanted bytes between parts (`gapsInFlight`). In that case each part is read separately.
 */
async function fillParts(content: Content, read: SharedRead, context: ReadContext): Promise<void> {
  const lease = gapsInFlight.tryTake(read.length - totalLength(read.parts))
  const reads = lease ? [read] : read.parts.map((part) => ({ ...part, parts: [part] }))
  try {
    for (const each of reads) await copyParts(content, each, context)
  } finally {
    lease?.release()
  }
}

/** Makes one read, and copies each chunk into the parts that it overlaps. */
async function copyParts(content: Content, read: SharedRead, context: ReadContext): Promise<void> {
  let position = read.offset
  for await (const batch of readSpan(content, read, context)) {
    for (const chunk of batch) {
      for (const { offset, bytes } of read.parts) {
        // This is where the part starts within the chunk. It is negative if the part started in an earlier chunk.
        const lead = offset - position
        if (lead < chunk.length && -lead < bytes.length) chunk.copy(bytes, Math.max(-lead, 0), Math.max(lead, 0))
      }
      position += chunk.length
    }
  }
}

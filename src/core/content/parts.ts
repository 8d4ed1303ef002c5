// Reads the scattered parts that one request asks for. Those that lie close share a read, and a distant source gets
// several reads at once.
import { Budget } from '../../util/budget.ts'
import { loadAhead } from '../../util/waiting.ts'
import { readSpan, totalLength } from './bytes.ts'
import { originOf } from './description.ts'
import type { Content, ReadContext, Span } from './types.ts'

/** The longest read that several parts may share. */
export const MAX_SHARED_READ_BYTES = 4 * 1024 * 1024
/** Reading through a gap of this size costs less than another read. */
const CLOSE = 256 * 1024

/** The bytes between parts that are being read only to be dropped. No client's pace holds that work back. */
const gapsInFlight = new Budget('requests for many ranges', 256 * 1024 * 1024)

interface Part extends Span {
  bytes: Buffer
}

/** One read, and the parts that it fills. */
interface SharedRead extends Span {
  parts: Part[]
}

/** The bytes of each of `spans`, which may come in any order but do not overlap. */
export async function readParts(content: Content, spans: Span[], context: ReadContext): Promise<Buffer[]> {
  const parts = spans.map(({ offset, length }) => ({ offset, length, bytes: Buffer.allocUnsafe(length) }))
  // The bytes between two parts may be among those that cannot be had.
  const reads = shareReads(parts, originOf(content).seeking === 'gaps' ? 0 : CLOSE)
  const { parallel } = content.read
  if (parallel && reads.length > 1) {
    const load = (read: SharedRead, signal: AbortSignal): Promise<void> => fill(content, read, { signal })
    try {
      for await (const _ of loadAhead([...reads], parallel, load, context.signal)) reads.shift()
    } catch {
      // The origin may take only one request at a time. Any other failure comes again below.
    }
  }
  for (const read of reads) await fill(content, read, context)
  return parts.map(({ bytes }) => bytes)
}

/** The reads for `parts`, in ascending order. None is long enough to be split again, or to hold up the others. */
function shareReads(parts: Part[], widestGap: number): SharedRead[] {
  const reads: SharedRead[] = []
  for (const part of parts.toSorted((one, other) => one.offset - other.offset)) {
    const read = reads.at(-1)
    const end = part.offset + part.length
    if (read && part.offset - read.offset - read.length <= widestGap && end - read.offset <= MAX_SHARED_READ_BYTES) {
      read.length = end - read.offset
      read.parts.push(part)
    } else reads.push({ offset: part.offset, length: part.length, parts: [part] })
  }
  return reads
}

/** Makes one shared read, or a read for each of its parts while the process is reading through too many gaps. */
async function fill(content: Content, read: SharedRead, context: ReadContext): Promise<void> {
  const lease = gapsInFlight.tryTake(read.length - totalLength(read.parts))
  const reads = lease ? [read] : read.parts.map((part) => ({ ...part, parts: [part] }))
  try {
    for (const each of reads) await copyParts(content, each, context)
  } finally {
    lease?.release()
  }
}

async function copyParts(content: Content, read: SharedRead, context: ReadContext): Promise<void> {
  let position = read.offset
  for await (const batch of readSpan(content, read, context)) {
    for (const chunk of batch) {
      for (const { offset, bytes } of read.parts) {
        const lead = offset - position
        if (lead < chunk.length && -lead < bytes.length) chunk.copy(bytes, Math.max(-lead, 0), Math.max(lead, 0))
      }
      position += chunk.length
    }
  }
}

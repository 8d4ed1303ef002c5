// Generates any byte range of a ZIP file whose layout is known. The file consists of the members, the central directory
// and the end records, in that order.
import { collect } from '../core/content/bytes.ts'
import type { Span } from '../core/content/types.ts'
import { Budget, type Lease } from '../util/budget.ts'
import { loadAhead, nextTurn, onAbort } from '../util/waiting.ts'
import { MAX_SMALL_ENTRY_BYTES, type PackedEntry, spanEnd } from './packed-entry.ts'
import { dataDescriptor, directoryHeader, localHeader } from './records.ts'

/** How many small entries of one download are read ahead of its client. */
const READ_AHEAD_ENTRIES = 8
const MAX_READ_AHEAD_BYTES = 64 * 1024 * 1024
/** The approximate memory that an entry takes besides its bytes while it is read ahead. */
const READ_AHEAD_OVERHEAD_BYTES = 4096
/** Small chunks are joined into buffers of at most this size, to avoid a separate write for each small chunk. */
const JOINED_CHUNK_BYTES = 64 * 1024
/** The central directory is generated in batches of this many headers. */
const HEADERS_PER_BATCH = 256

/**
 * Limits the memory that all ZIP downloads in the process use for reading entries ahead of their clients. When the
 * limit is reached, a download is not refused, but reads each entry only when its client is ready for it.
 */
const readAheadBudget = new Budget('ZIP downloads', MAX_READ_AHEAD_BYTES)

/** The finished layout of a ZIP file. */
export interface Archive {
  entries: PackedEntry[]
  /** The offset of the central directory. */
  directoryAt: number
  /** The offset of the end records. */
  endAt: number
  /** The bytes of the end records. */
  end: Buffer
}

/**
 * Yields the bytes of `span`. If `mayReuseBuffers` is set, a chunk may be overwritten once the next chunk is requested.
 */
export function readArchive(
  archive: Archive,
  span: Span,
  signal: AbortSignal,
  mayReuseBuffers: boolean,
): AsyncGenerator<Buffer, void> {
  async function* batches(): AsyncGenerator<Buffer[], void> {
    const { entries, directoryAt, endAt, end } = archive
    yield* generateMembers(entries, overlap(0, directoryAt, span), signal, mayReuseBuffers)
    yield* generateDirectory(entries, overlap(directoryAt, endAt - directoryAt, span), signal)
    yield [sliceToSpan(end, endAt, span)]
  }
  return joinSmallChunks(batches())
}

/**
 * Yields the part of the archive's first section that `span` covers. That section holds each entry's header and data.
 * Small entries are read ahead, as long as `readAheadBudget` has room for them.
 */
async function* generateMembers(
  entries: PackedEntry[],
  span: Span,
  signal: AbortSignal,
  mayReuseBuffers: boolean,
): AsyncGenerator<Buffer[], void> {
  // The memory reserved for each entry that is read ahead, in the order of the entries. An entry that is not read ahead
  // has `undefined`.
  const leases: (Lease | undefined)[] = []
  const releaseAll = (): void => {
    for (const lease of leases.splice(0)) lease?.release()
  }
  // Read a small entry ahead, but open a large entry only when it is about to be sent. A large entry that was opened
  // early would occupy a connection to its source while the earlier entries are sent.
  const load = async (entry: PackedEntry, readAheadSignal: AbortSignal): Promise<Buffer[] | AsyncIterable<Buffer>> => {
    const lease = tryReadAheadLease(entry)
    leases.push(lease)
    return lease
      ? collect(generateMember(entry, span, readAheadSignal, false))
      : generateMember(entry, span, signal, mayReuseBuffers)
  }
  const stopListening = onAbort(signal, releaseAll)
  try {
    for await (const chunks of loadAhead(entriesIn(entries, 'offset', span), READ_AHEAD_ENTRIES, load, signal)) {
      if (Array.isArray(chunks)) yield chunks
      else for await (const chunk of chunks) yield [chunk]
      leases.shift()?.release()
    }
  } finally {
    stopListening()
    releaseAll()
  }
}

/** Yields the part of one entry's local header, data and data descriptor that `span` covers. */
async function* generateMember(
  entry: PackedEntry,
  span: Span,
  signal: AbortSignal,
  mayReuseBuffers: boolean,
): AsyncGenerator<Buffer, void> {
  const header = localHeader(entry)
  const bytesAt = entry.offset + header.length
  const bytes = overlap(bytesAt, entry.size, span)
  const needsCrc = spanEnd(span) > bytesAt + entry.size
  yield sliceToSpan(header, entry.offset, span)
  if (bytes.length > 0) yield* entry.read(bytes, needsCrc, signal, mayReuseBuffers)
  else if (needsCrc) await entry.findCrc32(signal)
  if (needsCrc) yield sliceToSpan(dataDescriptor(entry, entry.crc32 as number), bytesAt + entry.size, span)
}

/** Yields the part of the central directory that `span` covers. The span counts from the start of the directory. */
async function* generateDirectory(
  entries: PackedEntry[],
  span: Span,
  signal: AbortSignal,
): AsyncGenerator<Buffer[], void> {
  const batch: PackedEntry[] = []
  const flush = async (): Promise<Buffer[]> => {
    await findCrcs(batch, signal)
    const flushed = batch.splice(0)
    return flushed.map((entry) => {
      const header = directoryHeader(entry, entry.crc32 as number)
      return sliceToSpan(header, entry.directoryOffset, span)
    })
  }
  for (const entry of entriesIn(entries, 'directoryOffset', span)) {
    batch.push(entry)
    if (batch.length === HEADERS_PER_BATCH) yield await flush()
  }
  yield await flush()
}

/**
 * Computes the CRCs that are still unknown. Small entries are read concurrently, and large entries one after another.
 */
async function findCrcs(entries: PackedEntry[], signal: AbortSignal): Promise<void> {
  const unknown = entries.filter(({ crc32 }) => crc32 === undefined)
  const load = async (entry: PackedEntry, readAheadSignal: AbortSignal): Promise<PackedEntry> => {
    const lease = tryReadAheadLease(entry)
    if (lease) await entry.findCrc32(readAheadSignal).finally(lease.release)
    return entry
  }
  for await (const entry of loadAhead(unknown, READ_AHEAD_ENTRIES, load, signal)) await entry.findCrc32(signal)
}

/** Reserves memory to read `entry` ahead. Returns `undefined` if the entry is large or the budget is spent. */
function tryReadAheadLease(entry: PackedEntry): Lease | undefined {
  return entry.size <= MAX_SMALL_ENTRY_BYTES
    ? readAheadBudget.tryTake(entry.size + READ_AHEAD_OVERHEAD_BYTES)
    : undefined
}

/**
 * Yields the entries that overlap `span`. `field` says which position of an entry is compared with the span: that of
 * its local header and data (`offset`), or that of its central directory header (`directoryOffset`).
 */
function* entriesIn(entries: PackedEntry[], field: 'offset' | 'directoryOffset', span: Span): Generator<PackedEntry> {
  if (span.length === 0) return
  // Find the last entry that starts at or before the span, by binary search.
  let first = 0
  let past = entries.length
  while (past - first > 1) {
    const middle = (first + past) >>> 1
    if ((entries[middle] as PackedEntry)[field] <= span.offset) first = middle
    else past = middle
  }
  for (let index = first; index < entries.length; index++) {
    const entry = entries[index] as PackedEntry
    if (entry[field] >= spanEnd(span)) return
    yield entry
  }
}

/** Returns the part of the `length` bytes at `offset` that `span` covers, as a span relative to `offset`. */
function overlap(offset: number, length: number, span: Span): Span {
  const skipped = Math.max(span.offset - offset, 0)
  return { offset: skipped, length: Math.max(Math.min(spanEnd(span) - offset, length) - skipped, 0) }
}

/** Returns the part of `bytes` that `span` covers, given that `bytes` start at `offset`. */
function sliceToSpan(bytes: Buffer, offset: number, span: Span): Buffer {
  const covered = overlap(offset, bytes.length, span)
  return covered.length === bytes.length ? bytes : bytes.subarray(covered.offset, spanEnd(covered))
}

/**
 * Joins small chunks into larger buffers. Each chunk is copied immediately, because its source may reuse the buffer.
 */
async function* joinSmallChunks(batches: AsyncIterable<Buffer[]>): AsyncGenerator<Buffer, void> {
  let joined: Buffer | undefined
  let filled = 0
  for await (const batch of batches) {
    for (const chunk of batch) {
      if (joined && filled + chunk.length > JOINED_CHUNK_BYTES) {
        yield joined.subarray(0, filled)
        joined = undefined
        filled = 0
        // Yield to the event loop. With entries in memory and a fast client, this loop would otherwise starve other
        // requests.
        await nextTurn()
      }
      if (chunk.length >= JOINED_CHUNK_BYTES) yield chunk
      else if (chunk.length > 0) {
        joined ??= Buffer.alloc(JOINED_CHUNK_BYTES)
        joined.set(chunk, filled)
        filled += chunk.length
      }
    }
  }
  if (joined) yield joined.subarray(0, filled)
}

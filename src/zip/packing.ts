// Produces any range of the bytes of a ZIP file that has been laid out: members, then the directory, then the end records.

import { collect } from '../core/content/bytes.ts'
import type { Span } from '../core/content/types.ts'
import { Budget, type Lease } from '../util/budget.ts'
import { loadAhead, nextTurn, onAbort } from '../util/waiting.ts'
import { endOf, type PackedEntry, SMALL_ENTRY } from './packed-entry.ts'
import { descriptor, directoryHeader, localHeader } from './records.ts'

/** How many small entries of one download are read ahead of its client. */
const READ_AHEAD = 8
const MAX_READ_AHEAD_BYTES = 64 * 1024 * 1024
/** What an entry that is read ahead costs beside its bytes. */
const READ_AHEAD_OVERHEAD = 4096
/** Smaller chunks are joined up to this size, since each costs a write. */
const GATHERED_BYTES = 64 * 1024
/** The directory is written in batches of so many headers. */
const HEADERS_PER_BATCH = 256

/** A download that finds no room here is not refused. It reads each entry only when its client is ready for it. */
const readAhead = new Budget('ZIP downloads', MAX_READ_AHEAD_BYTES)

export interface Archive {
  entries: PackedEntry[]
  directoryAt: number
  endAt: number
  /** The end records. */
  end: Buffer
}

/** The bytes of `span`. With `lends`, a chunk may be refilled once the next is asked for. */
export function readArchive(
  archive: Archive,
  span: Span,
  signal: AbortSignal,
  lends: boolean,
): AsyncGenerator<Buffer, void> {
  async function* batches(): AsyncGenerator<Buffer[], void> {
    const { entries, directoryAt, endAt, end } = archive
    yield* readMembers(entries, overlap(0, directoryAt, span), signal, lends)
    yield* readDirectory(entries, overlap(directoryAt, endAt - directoryAt, span), signal)
    yield [within(end, endAt, span)]
  }
  return gather(batches())
}

async function* readMembers(
  entries: PackedEntry[],
  span: Span,
  signal: AbortSignal,
  lends: boolean,
): AsyncGenerator<Buffer[], void> {
  const leases: (Lease | undefined)[] = []
  const releaseAll = (): void => {
    for (const lease of leases.splice(0)) lease?.release()
  }
  // A large entry is opened only in its turn, or it would hold a connection while it waits.
  const load = async (entry: PackedEntry, ahead: AbortSignal): Promise<Buffer[] | AsyncIterable<Buffer>> => {
    const lease = entry.size <= SMALL_ENTRY ? readAhead.tryTake(entry.size + READ_AHEAD_OVERHEAD) : undefined
    leases.push(lease)
    return lease ? collect(readMember(entry, span, ahead, false)) : readMember(entry, span, signal, lends)
  }
  const stopListening = onAbort(signal, releaseAll)
  try {
    for await (const chunks of loadAhead(entriesIn(entries, 'offset', span), READ_AHEAD, load, signal)) {
      if (Array.isArray(chunks)) yield chunks
      else for await (const chunk of chunks) yield [chunk]
      leases.shift()?.release()
    }
  } finally {
    stopListening()
    releaseAll()
  }
}

/** What `span` has of one entry's local header, bytes and descriptor. */
async function* readMember(
  entry: PackedEntry,
  span: Span,
  signal: AbortSignal,
  lends: boolean,
): AsyncGenerator<Buffer, void> {
  const header = localHeader(entry)
  const bytesAt = entry.offset + header.length
  const bytes = overlap(bytesAt, entry.size, span)
  const withCrc = endOf(span) > bytesAt + entry.size
  yield within(header, entry.offset, span)
  if (bytes.length > 0) yield* entry.read(bytes, withCrc, signal, lends)
  else if (withCrc) await entry.findCrc32(signal)
  if (withCrc) yield within(descriptor(entry, entry.crc32 as number), bytesAt + entry.size, span)
}

/** `span` counts from the start of the directory. */
async function* readDirectory(entries: PackedEntry[], span: Span, signal: AbortSignal): AsyncGenerator<Buffer[], void> {
  const batch: PackedEntry[] = []
  const flush = async (): Promise<Buffer[]> => {
    await findCrcs(batch, signal)
    return batch
      .splice(0)
      .map((entry) => within(directoryHeader(entry, entry.crc32 as number), entry.directoryOffset, span))
  }
  for (const entry of entriesIn(entries, 'directoryOffset', span)) {
    if (batch.push(entry) === HEADERS_PER_BATCH) yield await flush()
  }
  yield await flush()
}

/** Small entries are read side by side, and large ones one after another. */
async function findCrcs(entries: PackedEntry[], signal: AbortSignal): Promise<void> {
  const unknown = entries.filter(({ crc32 }) => crc32 === undefined)
  const load = async (entry: PackedEntry, ahead: AbortSignal): Promise<PackedEntry> => {
    const lease = entry.size <= SMALL_ENTRY && readAhead.tryTake(entry.size + READ_AHEAD_OVERHEAD)
    if (lease) await entry.findCrc32(ahead).finally(lease.release)
    return entry
  }
  for await (const entry of loadAhead(unknown, READ_AHEAD, load, signal)) await entry.findCrc32(signal)
}

/** The entries whose members, or whose headers in the directory, have a byte in `span`. */
function* entriesIn(entries: PackedEntry[], place: 'offset' | 'directoryOffset', span: Span): Generator<PackedEntry> {
  if (span.length === 0) return
  let [first, past] = [0, entries.length]
  while (past - first > 1) {
    const middle = (first + past) >>> 1
    if ((entries[middle] as PackedEntry)[place] <= span.offset) first = middle
    else past = middle
  }
  for (let entry = entries[first]; entry && entry[place] < endOf(span); entry = entries[++first]) yield entry
}

/** What `span` has of the `length` bytes at `offset`, counted from the first of those. */
function overlap(offset: number, length: number, span: Span): Span {
  const skipped = Math.max(span.offset - offset, 0)
  return { offset: skipped, length: Math.max(Math.min(endOf(span) - offset, length) - skipped, 0) }
}

/** What `span` has of `bytes`, which lie at `offset`. */
function within(bytes: Buffer, offset: number, span: Span): Buffer {
  const wanted = overlap(offset, bytes.length, span)
  return wanted.length === bytes.length ? bytes : bytes.subarray(wanted.offset, endOf(wanted))
}

/** Joins small chunks. They are copied at once, since they may be only lent. */
async function* gather(batches: AsyncIterable<Buffer[]>): AsyncGenerator<Buffer, void> {
  let gathered: Buffer | undefined
  let filled = 0
  for await (const batch of batches) {
    for (const chunk of batch) {
      if (gathered && filled + chunk.length > GATHERED_BYTES) {
        yield gathered.subarray(0, filled)
        gathered = undefined
        filled = 0
        // Entries in memory and a fast client would never let anyone else in.
        await nextTurn()
      }
      if (chunk.length >= GATHERED_BYTES) yield chunk
      else if (chunk.length > 0) {
        gathered ??= Buffer.alloc(GATHERED_BYTES)
        gathered.set(chunk, filled)
        filled += chunk.length
      }
    }
  }
  if (gathered) yield gathered.subarray(0, filled)
}

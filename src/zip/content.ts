// A ZIP file as seekable content. Its members are stored, so the place of every byte follows from their names and sizes.
import { createHash } from 'node:crypto'
import { collect, joined, totalLength } from '../content/bytes.ts'
import type { Content, GivenMetadata, Metadata, Read, Span } from '../content/types.ts'
import { loadAhead, nextTurn } from '../content/waiting.ts'
import { InvalidSource } from '../errors.ts'
import type { ChecksumSource } from './checksums.ts'
import { checkEntry, endOf, Member, versionOf, type ZipEntry } from './entries.ts'
import { descriptor, directoryHeader, endRecords, localHeader, type Placed } from './records.ts'

/** So many entries are read ahead of the client, of those that have at most so many bytes. */
const AHEAD = 8
const SMALL_ENTRY = 512 * 1024
/** Chunks are joined up to this size, since each costs a write. */
const GATHERED = 64 * 1024

/** One stretch of the archive: a member with its local header and descriptor, or its header in the directory. */
interface Part extends Span {
  member: Member
  placed: Placed
  /** The length of the local header. Absent in the directory. */
  lead?: number
}

/** A ZIP of `entries`, in their order. Throws for an entry that would make a bad archive. */
export function zipContent(entries: Iterable<ZipEntry>, metadata?: GivenMetadata): Content {
  if (typeof entries?.[Symbol.iterator] !== 'function') throw new InvalidSource('zipContent takes a list of entries')
  const layout = new Layout()
  for (const entry of entries) layout.add(entry)
  return layout.toContent(metadata)
}

/** An archive in the making. */
export class Layout {
  readonly #names = new Set<string>()
  readonly #members: Part[] = []
  readonly #directory: Part[] = []
  #versions: ReturnType<typeof createHash> | undefined = createHash('sha256')

  /** `source` is what the entry's CRC is remembered by. */
  add(entry: ZipEntry, source: ChecksumSource = entry): void {
    checkEntry(entry, this.#names)
    const { size, lastModified, crc32 } = entry
    const version = versionOf(entry)
    const member = new Member(entry, version, source)
    const placed = {
      name: Buffer.from(entry.name),
      size,
      modifiedAt: lastModified?.getTime(),
      crc32: size === 0 || typeof crc32 === 'number' ? member.crc32 : undefined,
      offset: lengthOf(this.#members),
    }
    const lead = localHeader(placed).length
    const length = lead + size + descriptor(placed, 0).length
    this.#members.push({ member, placed, offset: placed.offset, length, lead })
    const { length: listed } = directoryHeader(placed, 0)
    this.#directory.push({ member, placed, offset: lengthOf(this.#directory), length: listed })
    this.#versions = version ? this.#versions?.update(`${version}${placed.crc32}`) : undefined
  }

  toContent(metadata?: GivenMetadata): Content {
    const start = lengthOf(this.#members)
    const end = endRecords(this.#members.length, start, lengthOf(this.#directory))
    for (const part of this.#directory) part.offset += start
    const parts = this.#members.concat(this.#directory)
    const read: Read = (offset, length, { signal }) => gather(readParts(parts, end, { offset, length }, signal, false))
    read.anyLength = true
    read.lend = async function* (pieces, { signal }) {
      for (const piece of pieces) {
        if (Buffer.isBuffer(piece)) yield piece
        else yield* gather(readParts(parts, end, piece, signal, true))
      }
    }
    return {
      ...(metadata as Metadata),
      type: metadata?.type ?? 'application/zip',
      etag: metadata?.etag ?? this.#versions?.digest('base64url').slice(0, 27).replace(/.*/, '"$&"'),
      size: lengthOf(parts) + end.length,
      read,
    }
  }
}

function lengthOf(parts: Part[]): number {
  const last = parts.at(-1)
  return last ? endOf(last) : 0
}

async function* readParts(
  parts: Part[],
  end: Buffer,
  span: Span,
  signal: AbortSignal,
  lends: boolean,
): AsyncGenerator<Buffer, void> {
  const wanted = parts.filter((part) => overlap(part, span).length > 0)
  // A large entry is opened only in its turn, or it would hold a connection while it waits.
  const load = async (part: Part, ahead: AbortSignal): Promise<Buffer[] | AsyncIterable<Buffer>> => {
    const isLarge = part.placed.size > SMALL_ENTRY
    const chunks = readPart(part, overlap(part, span), isLarge ? signal : ahead, lends && isLarge)
    return isLarge ? chunks : collect(chunks)
  }
  // The directory is not read ahead of the members, whose bytes give it their CRCs.
  for (const inDirectory of [false, true]) {
    const section = wanted.filter(({ lead }) => (lead === undefined) === inDirectory)
    for await (const chunks of loadAhead(section, AHEAD, load, signal)) yield* chunks
  }
  yield within(end, lengthOf(parts), span)
}

/** `span` counts from the start of the part. */
async function* readPart(part: Part, span: Span, signal: AbortSignal, lends: boolean): AsyncGenerator<Buffer, void> {
  const { member, placed, lead = 0 } = part
  const body = { offset: lead, length: part.lead === undefined ? 0 : placed.size }
  const withCrc = endOf(span) > endOf(body)
  if (span.offset < lead) yield within(localHeader(placed), 0, span)
  yield* member.read(overlap(body, span), withCrc, signal, lends)
  if (!withCrc) return
  const trailer = part.lead === undefined ? directoryHeader : descriptor
  yield within(trailer(placed, member.crc32 ?? 0), endOf(body), span)
}

/** What `span` has of `whole`, counted from the start of that. */
function overlap(whole: Span, span: Span): Span {
  const offset = Math.max(span.offset - whole.offset, 0)
  return { offset, length: Math.max(Math.min(endOf(span) - whole.offset, whole.length) - offset, 0) }
}

/** What `span` has of `bytes`, which lie at `offset`. */
function within(bytes: Buffer, offset: number, span: Span): Buffer {
  const wanted = overlap({ offset, length: bytes.length }, span)
  return bytes.subarray(wanted.offset, endOf(wanted))
}

/** Small chunks are copied, since they may be only lent. */
async function* gather(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer, void> {
  const held: Buffer[] = []
  let heldBytes = 0
  for await (const chunk of chunks) {
    const isSmall = chunk.length < GATHERED
    if (isSmall) held.push(Buffer.from(chunk))
    heldBytes += chunk.length
    if (heldBytes < GATHERED) continue
    heldBytes = 0
    if (held.length > 0) yield joined(held.splice(0))
    if (!isSmall) yield chunk
    // Entries in memory and a fast client would never let anyone else in.
    else await nextTurn()
  }
  if (totalLength(held) > 0) yield joined(held)
}

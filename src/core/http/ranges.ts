// Parses and formats Range and Content-Range, and frames multipart/byteranges bodies (RFC 9110 section 14).
import { randomUUID } from 'node:crypto'
import type { Piece, ReadHint, Span } from '../content/types.ts'

/** The maximum number of ranges in one request. It allows for electron-updater, which requests up to 1000. */
export const MAX_RANGES = 1024

const BYTES_UNIT = /^bytes=/i
/** Matches one element of the list of ranges. An element may be empty. */
const ELEMENT = /\s*(?:(\d*)-(\d*)\s*)?(?:,|$)/y
const CONTENT_RANGE = /^bytes[ =](\d{1,16})-(\d{1,16})\/(\d{1,16}|\*)$/i

/** Returns the ranges in a Range header (RFC 9110 section 14.1.2), or `undefined` for bad syntax or another unit. */
export function parseRange(header: string | undefined): ReadHint[] | undefined {
  if (header === undefined || !BYTES_UNIT.test(header)) return undefined
  const ranges: ReadHint[] = []
  ELEMENT.lastIndex = 'bytes='.length
  while (ELEMENT.lastIndex < header.length) {
    const element = ELEMENT.exec(header)
    if (!element) return undefined
    if (element[1] === undefined) continue
    const range = parseRangeSpec(element[1], element[2])
    if (!range) return undefined
    ranges.push(range)
  }
  return ranges.length > 0 ? ranges : undefined
}

/** Parses the two sides of `first-last`. A suffix range such as `-500` becomes a negative offset. */
function parseRangeSpec(first: string, last: string | undefined): ReadHint | undefined {
  if (!first && !last) return undefined
  if (!first) return toPosition(last) === 0 ? { offset: 0, length: 0 } : { offset: -toPosition(last) }
  const offset = toPosition(first)
  if (!last) return { offset }
  const length = toPosition(last) - offset + 1
  return length > 0 ? { offset, length } : undefined
}

/**
 * Parses a byte position. A number that is too large to be exact is capped. The capped position still lies past the end
 * of any content.
 */
function toPosition(digits: string | undefined): number {
  return Math.min(Number(digits), Number.MAX_SAFE_INTEGER - 1)
}

/** Returns the part of a range that lies within content of `size` bytes, or `undefined` if no part does. */
export function toSpan({ offset, length = Number.POSITIVE_INFINITY }: ReadHint, size: number): Span | undefined {
  const start = offset < 0 ? Math.max(size + offset, 0) : offset
  const available = Math.min(length, size - start)
  return available > 0 ? { offset: start, length: available } : undefined
}

/**
 * Merges overlapping spans, and keeps the order in which the client requested them. A merged span goes where the first
 * of its members was. Spans that only touch stay separate.
 */
export function mergeOverlaps(spans: Span[]): Span[] {
  if (spans.length < 2) return spans
  const merged: (Span & { rank: number })[] = []
  const byOffset = spans.map((span, rank) => ({ ...span, rank })).sort((a, b) => a.offset - b.offset)
  for (const span of byOffset) {
    const previous = merged.at(-1)
    if (previous && span.offset < previous.offset + previous.length) {
      previous.length = Math.max(previous.length, span.offset + span.length - previous.offset)
      previous.rank = Math.min(previous.rank, span.rank)
    } else merged.push(span)
  }
  return merged.sort((a, b) => a.rank - b.rank).map(({ offset, length }) => ({ offset, length }))
}

/** Returns the value of a Range header that requests one range. */
export function formatRange({ offset, length }: ReadHint): string {
  if (offset < 0) return `bytes=${offset}`
  return `bytes=${offset}-${length === undefined ? '' : offset + length - 1}`
}

export function formatContentRange({ offset, length }: Span, size: number): string {
  return `bytes ${offset}-${offset + length - 1}/${size}`
}

/** Parses Content-Range (RFC 9110 section 14.4). `size` is `undefined` if the sender did not know the total size. */
export function parseContentRange(header: string | undefined): (Span & { size?: number }) | undefined {
  const [, first, last, total] = CONTENT_RANGE.exec(header ?? '') ?? []
  if (total === undefined) return undefined
  const size = total === '*' ? undefined : Number(total)
  const offset = Number(first)
  const end = Number(last) + 1
  const isValid = offset < end && end <= (size ?? end) && Number.isSafeInteger(size ?? end)
  return isValid ? { offset, length: end - offset, size } : undefined
}

/**
 * Matches the headers that hold a digest of one response's body. They must not be copied to a response with a different
 * body, such as another range.
 */
export const DIGEST_OF_BODY = /^content-(md5|digest)$/

/** The pieces of a response body, and the Content-Type that goes with them. */
export interface Multipart {
  contentType: string
  pieces: Piece[]
}

/**
 * Frames `spans` as multipart/byteranges (RFC 9110 section 14.6). The boundary is random, so content cannot be crafted
 * to contain it. The CRLF before the first boundary is optional, but without it zsync requests the same ranges forever.
 */
export function frameParts(spans: Span[], size: number, type: string): Multipart {
  const boundary = randomUUID()
  const pieces = spans.flatMap((span) => {
    const fields = `Content-Type: ${type}\r\nContent-Range: ${formatContentRange(span, size)}\r\n`
    return [Buffer.from(`\r\n--${boundary}\r\n${fields}\r\n`, 'latin1'), span]
  })
  pieces.push(Buffer.from(`\r\n--${boundary}--\r\n`))
  return { contentType: `multipart/byteranges; boundary=${boundary}`, pieces }
}

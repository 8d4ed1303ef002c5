import { randomUUID } from 'node:crypto'
import type { Piece, ReadHint, Span } from '../content/types.ts'

/** electron-updater asks for up to 1000 ranges at once. */
export const MAX_RANGES = 1024

const BYTES_UNIT = /^bytes=/i
/** One element of the list, which may be empty. */
const ELEMENT = /\s*(?:(\d*)-(\d*)\s*)?(?:,|$)/y
const CONTENT_RANGE = /^bytes[ =](\d{1,16})-(\d{1,16})\/(\d{1,16}|\*)$/i

/** The ranges of a Range header (RFC 9110 section 14.1.2), or `undefined` for bad syntax and other units. */
export function parseRange(header: string | undefined): ReadHint[] | undefined {
  if (header === undefined || !BYTES_UNIT.test(header)) return undefined
  const ranges: ReadHint[] = []
  ELEMENT.lastIndex = 'bytes='.length
  while (ELEMENT.lastIndex < header.length) {
    const element = ELEMENT.exec(header)
    if (!element) return undefined
    if (element[1] === undefined) continue
    const range = parseSpec(element[1], element[2])
    if (!range) return undefined
    ranges.push(range)
  }
  return ranges.length > 0 ? ranges : undefined
}

function parseSpec(first: string, last: string | undefined): ReadHint | undefined {
  if (!first && !last) return undefined
  if (!first) return toPosition(last) === 0 ? { offset: 0, length: 0 } : { offset: -toPosition(last) }
  const offset = toPosition(first)
  if (!last) return { offset }
  const length = toPosition(last) - offset + 1
  return length > 0 ? { offset, length } : undefined
}

/** A number too large to count exactly lies past the end of any content. */
function toPosition(digits: string | undefined): number {
  return Math.min(Number(digits), Number.MAX_SAFE_INTEGER - 1)
}

/** The part of `range` that content of `size` bytes has, or `undefined` if it has none. */
export function toSpan({ offset, length = Number.POSITIVE_INFINITY }: ReadHint, size: number): Span | undefined {
  const start = offset < 0 ? Math.max(size + offset, 0) : offset
  const available = Math.min(length, size - start)
  return available > 0 ? { offset: start, length: available } : undefined
}

/** Joins spans that share bytes, each in the place of the earliest asked. Spans that only touch stay apart. */
export function mergeOverlaps(spans: Span[]): Span[] {
  if (spans.length < 2) return spans
  const merged: (Span & { rank: number })[] = []
  for (const span of spans.map((span, rank) => ({ ...span, rank })).sort((a, b) => a.offset - b.offset)) {
    const previous = merged.at(-1)
    if (previous && span.offset < previous.offset + previous.length) {
      previous.length = Math.max(previous.length, span.offset + span.length - previous.offset)
      previous.rank = Math.min(previous.rank, span.rank)
    } else merged.push(span)
  }
  return merged.sort((a, b) => a.rank - b.rank).map(({ offset, length }) => ({ offset, length }))
}

export function formatRange({ offset, length }: ReadHint): string {
  if (offset < 0) return `bytes=${offset}`
  return `bytes=${offset}-${length === undefined ? '' : offset + length - 1}`
}

export function formatContentRange({ offset, length }: Span, size: number): string {
  return `bytes ${offset}-${offset + length - 1}/${size}`
}

/** RFC 9110 section 14.4. `size` is absent where the sender does not know it. */
export function parseContentRange(header: string | undefined): (Span & { size?: number }) | undefined {
  const [, first, last, total] = CONTENT_RANGE.exec(header ?? '') ?? []
  if (total === undefined) return undefined
  const size = total === '*' ? undefined : Number(total)
  const [offset, end] = [Number(first), Number(last) + 1]
  const valid = offset < end && end <= (size ?? end) && Number.isSafeInteger(size ?? end)
  return valid ? { offset, length: end - offset, size } : undefined
}

/** These headers are true only of the bytes of the one response that they came with. */
export const DIGEST_OF_BODY = /^content-(md5|digest)$/

export interface Multipart {
  contentType: string
  pieces: Piece[]
}

/**
 * Frames `spans` as multipart/byteranges (RFC 9110 section 14.6). No content can foresee the random boundary.
 * The CRLF before the first boundary is optional, but zsync asks for the same ranges for ever without it.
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

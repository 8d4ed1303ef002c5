// Uses a request's conditional headers and Range header to choose the kind of response. The response may carry the
// whole content, one range or several parts. It may also be a 304, 412 or 416.
import type { IncomingHttpHeaders } from 'node:http'
import type { ReadHint, Span } from '../content/types.ts'
import { checkConditions, ifRange, type Unmet, type Validators } from './conditions.ts'
import { MAX_RANGES, mergeOverlaps, parseRange, toSpan } from './ranges.ts'

/** Says which bytes the body holds. `size` is the size of the whole content. */
export type BodyPlan =
  { kind: 'whole' } | { kind: 'range'; span: Span; size: number } | { kind: 'parts'; spans: Span[]; size: number }

/** A 412 or a 416 response. */
export type Refusal = { kind: 'precondition-failed' } | { kind: 'unsatisfiable'; size: number; reason: string }

export type Plan = BodyPlan | Unmet | Refusal

/** The properties of a representation that the plan depends on. */
export interface Subject extends Validators {
  /** The size in bytes. It is `undefined` for a stream, which does not support ranges. */
  size: number | undefined
  encoding: string | undefined
  /** Whether the content can only be read in ascending order. */
  forwardOnly: boolean
}

export const WHOLE: Plan = { kind: 'whole' }

/** Returns the plan for the response to a GET or HEAD request with these headers. */
export function planResponse(headers: IncomingHttpHeaders, subject: Subject): Plan {
  return checkConditions(headers, subject) ?? planRanges(headers, subject)
}

function planRanges(headers: IncomingHttpHeaders, subject: Subject): Plan {
  const { size } = subject
  const ranges = parseRange(headers.range)
  // Ignore Range for empty content. Some proxies fetch every file in ranges (slices), and they break if an empty file
  // gets a 416.
  if (!ranges || !size || !ifRange(headers['if-range'], subject)) return WHOLE
  if (ranges.length > MAX_RANGES) {
    return { kind: 'unsatisfiable', size, reason: `A request may ask for at most ${MAX_RANGES} ranges` }
  }
  const spans = mergeOverlaps(ranges.map((range) => toSpan(range, size)).filter((span) => span !== undefined))
  const [span] = spans
  if (!span) return { kind: 'unsatisfiable', size, reason: `No range lies within the ${size} bytes of the content` }
  if (spans.length === 1) return { kind: 'range', span, size }
  // Encoded content is sent whole, because clients would apply its Content-Encoding to the multipart framing too.
  if (subject.encoding || (subject.forwardOnly && !isAscending(spans))) return WHOLE
  return { kind: 'parts', spans, size }
}

function isAscending(spans: Span[]): boolean {
  return spans.every(({ offset }, index) => offset >= (spans[index - 1]?.offset ?? 0))
}

/**
 * Predicts which bytes a request will read, so that a remote store can fetch them while opening the content. If the
 * response may need no body, or the request has several ranges, the result has a length of 0. A length of 0 tells the
 * store to fetch only the metadata.
 */
export function readHint(method: string, headers: IncomingHttpHeaders): ReadHint {
  const ranges = parseRange(headers.range) ?? [{ offset: 0 }]
  const mayNeedNoBody = method === 'HEAD' || headers['if-none-match'] || headers['if-modified-since']
  const [range] = ranges
  if (range && ranges.length === 1 && !mayNeedNoBody) return range
  return { offset: 0, length: 0 }
}

import type { IncomingHttpHeaders } from 'node:http'
import type { ReadHint, Span } from '../content/types.ts'
import { checkConditions, ifRange, type Unmet, type Validators } from './conditions.ts'
import { MAX_RANGES, mergeOverlaps, parseRange, toSpan } from './ranges.ts'

export type BodyPlan =
  { kind: 'whole' } | { kind: 'range'; span: Span; size: number } | { kind: 'parts'; spans: Span[]; size: number }

export type Refusal = { kind: 'precondition-failed' } | { kind: 'unsatisfiable'; size: number; reason: string }

export type Plan = BodyPlan | Unmet | Refusal

export interface Subject extends Validators {
  /** Absent for a stream, which has no ranges. */
  size: number | undefined
  encoding: string | undefined
  forwardOnly: boolean
}

export const WHOLE: Plan = { kind: 'whole' }

/** What to answer to a GET or HEAD with these headers. */
export function planResponse(headers: IncomingHttpHeaders, subject: Subject): Plan {
  return checkConditions(headers, subject) ?? planRanges(headers, subject)
}

function planRanges(headers: IncomingHttpHeaders, subject: Subject): Plan {
  const { size } = subject
  const ranges = parseRange(headers.range)
  // Empty content is sent whole, since slicing proxies break on a 416 for it.
  if (!ranges || !size || !ifRange(headers['if-range'], subject)) return WHOLE
  if (ranges.length > MAX_RANGES) {
    return { kind: 'unsatisfiable', size, reason: `A request may ask for at most ${MAX_RANGES} ranges` }
  }
  const spans = mergeOverlaps(ranges.map((range) => toSpan(range, size)).filter((span) => span !== undefined))
  const [span] = spans
  if (!span) return { kind: 'unsatisfiable', size, reason: `No range lies within the ${size} bytes of the content` }
  if (spans.length === 1) return { kind: 'range', span, size }
  // Clients would apply a Content-Encoding to the multipart framing.
  if (subject.encoding || (subject.forwardOnly && !ascending(spans))) return WHOLE
  return { kind: 'parts', spans, size }
}

function ascending(spans: Span[]): boolean {
  return spans.every(({ offset }, index) => offset >= (spans[index - 1]?.offset ?? 0))
}

/** What a request will probably read, judged before the content is known. */
export function readHint(method: string, headers: IncomingHttpHeaders): ReadHint {
  const ranges = parseRange(headers.range) ?? [{ offset: 0 }]
  const mayNeedNoBody = method === 'HEAD' || headers['if-none-match'] || headers['if-modified-since']
  return (!mayNeedNoBody && ranges.length === 1 && ranges[0]) || { offset: 0, length: 0 }
}

// The way of a request: open -> conditions -> type -> plan -> first read -> headers, once -> body -> close.

import { Cancellation } from '../content/abort.ts'
import { totalLength } from '../content/bytes.ts'
import { isSeekable } from '../content/description.ts'
import { fastPathOf } from '../content/fast-path.ts'
import { Lookahead } from '../content/stream.ts'
import type { Content, StreamContent } from '../content/types.ts'
import { codeOf } from '../errors.ts'
import { frameParts, type Multipart } from '../http/multipart.ts'
import { type BodyPlan, type Plan, planResponse, WHOLE } from '../http/plan.ts'
import type { ResolvedType } from '../media-type/choose.ts'
import { UNSEEN } from '../media-type/findings.ts'
import { rememberedType, sniffType, typeFrom, typeOfEncoded } from '../media-type/resolve.ts'
import { SNIFF_WINDOW, sniffStream } from '../media-type/sniff.ts'
import { openBody } from './body.ts'
import type { Exchange } from './exchange.ts'
import { type Representation, represent, type Selection } from './representation.ts'
import { type Answer, redirect, respond } from './respond.ts'
import { mayBeSvgz, representSvgz } from './svgz.ts'

/** A stream that ends within this gets a Content-Length, and one that fails within it a clean error. */
const HELD_BACK = 64 * 1024

const CHANGED = new Set<unknown>(['FST_CONTENT_FILE_CHANGED', 'FST_CONTENT_ORIGIN_CHANGED'])

/** What a request resolves to. The content is open, and owned by the exchange. */
export type Resolution = Selection | { kind: 'redirect'; status?: number; location: string } | { kind: 'not-found' }

export const NOT_FOUND: Resolution = { kind: 'not-found' }

/** Never rejects. Where content changes before its first byte is out, `resolve` is tried up to `retries` more times. */
export async function deliver(exchange: Exchange, resolve: () => Promise<Resolution>, retries = 0): Promise<void> {
  const { reply } = exchange
  const { statusCode } = reply
  try {
    const resolution = await resolve()
    if (!exchange.open) return
    if (resolution.kind === 'not-found') return exchange.notFound()
    if (resolution.kind === 'redirect') return redirect(exchange, resolution.status ?? 301, resolution.location)

    if (resolution.status) reply.code(resolution.status)
    let representation = represent(resolution, reply)
    if (mayBeSvgz(representation)) representation = await representSvgz(exchange, resolution, representation)
    const answer = await prepareAnswer(exchange, resolution, representation)
    if (exchange.open) respond(exchange, resolution, representation, answer)
  } catch (error) {
    if (retries === 0 || !exchange.open || !CHANGED.has(codeOf(error))) return exchange.fail(error)
    reply.code(statusCode)
    return deliver(exchange, resolve, retries - 1)
  }
}

/** Reads all that must have succeeded before the headers are set. */
async function prepareAnswer(
  exchange: Exchange,
  selection: Selection,
  representation: Representation,
): Promise<Answer> {
  const plan = planFor(exchange, representation)
  if (plan.kind === 'precondition-failed' || plan.kind === 'unsatisfiable') return plan

  const { content, naming } = representation
  const sniffCache = fastPathOf(selection.content)?.sniffCache ?? selection.sniffCache
  let type = representation.type ?? rememberedType(sniffCache, naming)
  if (plan.kind === 'not-modified') return { kind: plan.kind, type }

  if (!type && isSeekable(selection.content)) {
    const sniffing = sniffType(selection.content, naming, exchange.context, sniffCache)
    const optional = selection.content.mayHaveGaps && plan.kind !== 'whole'
    type = await (optional ? sniffing.catch(() => typeFrom(UNSEEN, naming)) : sniffing)
    Cancellation.throwIfAborted(exchange.context)
  }
  if (!isSeekable(content)) return readStream(exchange, content, representation, type)

  type ??= typeOfEncoded(naming)
  const { contentType, pieces } = layOut(content, plan, type)
  const body = wantsBody(exchange) ? await openBody(content, pieces, exchange) : undefined
  return { kind: 'content', plan, type, contentType, length: totalLength(pieces), body }
}

function planFor({ reply }: Exchange, representation: Representation): Plan {
  const { method, headers } = reply.request
  if (reply.statusCode !== 200 || (method !== 'GET' && method !== 'HEAD')) return WHOLE
  return planResponse(headers, representation)
}

function wantsBody({ reply }: Exchange): boolean {
  return reply.request.method !== 'HEAD' && reply.statusCode !== 204 && reply.statusCode !== 304
}

function layOut({ size }: Content, plan: BodyPlan, { header }: ResolvedType): Multipart {
  if (plan.kind === 'parts') return frameParts(plan.spans, size, header)
  if (plan.kind === 'range') return { contentType: header, pieces: [plan.span] }
  return { contentType: header, pieces: size === 0 ? [] : [{ offset: 0, length: size }] }
}

async function readStream(
  exchange: Exchange,
  content: StreamContent,
  { naming, encoding }: Representation,
  known: ResolvedType | undefined,
): Promise<Answer> {
  const ahead = new Lookahead(content, exchange.context)
  let type = known ?? (encoding ? typeOfEncoded(naming) : undefined)
  if (wantsBody(exchange)) await ahead.readPast(HELD_BACK)
  else if (!type) await ahead.readPast(SNIFF_WINDOW)
  type ??= typeFrom(await sniffStream(ahead.held, ahead.heldBytes), naming)
  // Many small chunks are cheaper to copy than to frame one by one.
  const first = ahead.held.length > 1 ? [Buffer.concat(ahead.held)] : ahead.held
  return {
    kind: 'content',
    plan: { kind: 'whole' },
    type,
    contentType: type.header,
    length: ahead.ended ? ahead.heldBytes : undefined,
    body: wantsBody(exchange) ? { first, rest: ahead.ended ? undefined : ahead.rest() } : undefined,
  }
}

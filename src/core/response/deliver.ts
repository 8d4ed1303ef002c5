// The way of a request: open -> conditions -> type -> plan -> first read -> headers, once -> body -> close.

import { STATUS_CODES } from 'node:http'
import type { FastifyReply } from 'fastify'
import { toError } from '../../util/errors.ts'
import { totalLength } from '../content/bytes.ts'
import { isSeekable, originOf } from '../content/description.ts'
import { classifyError } from '../content/failures.ts'
import type { Content } from '../content/types.ts'
import { passOnPromptly } from '../fastify/raw-response.ts'
import { cacheStatusFor } from '../http/cache-status.ts'
import { type BodyPlan, planResponse, type Refusal, WHOLE } from '../http/plan.ts'
import { frameParts, type Multipart } from '../http/ranges.ts'
import type { ResolvedType } from '../media-type/choose.ts'
import { NOT_SNIFFED } from '../media-type/findings.ts'
import { rememberedType, sniffType, typeFrom, typeOfEncoded } from '../media-type/resolve.ts'
import { openBody, sendBody } from './body.ts'
import type { Body } from './body-stream.ts'
import { compressed, mayCompress } from './compression.ts'
import { ConnectionBudget } from './connection-budget.ts'
import { type Exchange, takesRanges } from './exchange.ts'
import { addVary, guardAgainstHooks, removeContentHeaders, type Shape, setContentHeaders } from './headers.ts'
import { mayBeSvgz, type Representation, represent, type Selection } from './representation.ts'
import { openStream } from './streams.ts'

/** For content that is replaced just as it is being opened. */
export const MAX_REOPENS = 2

/** Reaching a range of content that only reads forward costs all the bytes before it, so a connection gets few at once. */
const slowSeeks = new ConnectionBudget('ranges', 4)

/** What a request resolves to. The content is open, and owned by the exchange. */
export type Resolution = Selection | { kind: 'redirect'; status?: number; location: string } | { kind: 'not-found' }

export const NOT_FOUND: Resolution = { kind: 'not-found' }

/** A plan with all that was read to carry it out. A HEAD has no body. */
type Answer = Refusal | (Shape & { body?: Body; isLive?: boolean })

/** Never rejects. Where content changes before its first byte is out, `resolve` is tried up to `retries` more times. */
export async function deliver(exchange: Exchange, resolve: () => Promise<Resolution>, retries = 0): Promise<void> {
  const { reply } = exchange
  const { statusCode } = reply
  try {
    const resolution = await resolve()
    if (!exchange.scope.isOpen) return resolution.kind === 'content' ? exchange.tally.reportWhenOver() : undefined
    if (resolution.kind === 'not-found') return exchange.sender.notFound()
    if (resolution.kind === 'redirect') return redirect(exchange, resolution.status ?? 301, resolution.location)

    if (resolution.status) reply.code(resolution.status)
    let representation = represent(resolution, reply)
    // An .svgz file is the one case in which the bytes decide the Content-Encoding, which the plan depends on.
    if (mayBeSvgz(resolution, representation)) {
      const encoding = (await typeOfBytes(exchange, resolution, representation))?.encoding
      if (encoding) representation = represent({ ...resolution, options: { ...resolution.options, encoding } }, reply)
    }
    if (mayCompress(resolution, representation)) {
      const plain = representation
      representation = await compressed(exchange, resolution, plain, () => typeOfBytes(exchange, resolution, plain))
    }
    const answer = await prepareAnswer(exchange, resolution, representation)
    exchange.tally.reportWhenOver()
    if (exchange.scope.isOpen) respond(exchange, resolution, representation, answer)
  } catch (error) {
    const { kind, isDenial } = classifyError(error)
    if (retries > 0 && exchange.scope.isOpen && kind === 'changed') {
      reply.code(statusCode)
      return deliver(exchange, resolve, retries - 1)
    }
    if (exchange.scope.isOpen) exchange.tally.noteError(toError(error))
    if (!isDenial) exchange.tally.reportWhenOver()
    exchange.sender.fail(error)
  }
}

/** Reads all that must have succeeded before the headers are set. */
async function prepareAnswer(
  exchange: Exchange,
  selection: Selection,
  representation: Representation,
): Promise<Answer> {
  const { reply } = exchange
  const plan = takesRanges(reply) ? planResponse(reply.request.headers, representation) : WHOLE
  if (plan.kind === 'precondition-failed' || plan.kind === 'unsatisfiable') return plan

  const { content, naming, memo } = representation
  let type = representation.type ?? rememberedType(memo, naming)
  if (plan.kind === 'not-modified') return { kind: plan.kind, type }

  if (!type) {
    const sniffing = typeOfBytes(exchange, selection, representation)
    const optional = originOf(selection.content).seeking === 'gaps' && plan.kind !== 'whole'
    type = await (optional ? sniffing.catch(() => typeFrom(NOT_SNIFFED, naming)) : sniffing)
    if (!exchange.scope.isOpen) exchange.scope.signal.throwIfAborted()
  }
  if (!isSeekable(content)) {
    const wanted = { known: type, wantsBody: wantsBody(exchange) }
    const stream = await openStream(exchange, selection, { ...representation, content }, wanted)
    return { kind: 'content', plan: { kind: 'whole' }, contentType: stream.type.header, ...stream }
  }

  type ??= typeOfEncoded(naming)
  const { contentType, pieces } = layOut(content, plan, type)
  const turn =
    representation.forwardOnly && plan.kind !== 'whole'
      ? await slowSeeks.take(reply.request, exchange.scope)
      : undefined
  const body = wantsBody(exchange) ? await openBody(content, pieces, exchange) : undefined
  turn?.release()
  return { kind: 'content', plan, type, contentType, length: totalLength(pieces), body }
}

/** Sniffs the original, even where a precompressed copy goes out. A stream is sniffed later, as it is read. */
async function typeOfBytes(
  exchange: Exchange,
  { content }: Selection,
  { naming, memo }: Representation,
): Promise<ResolvedType | undefined> {
  if (!isSeekable(content)) return undefined
  return rememberedType(memo, naming) ?? sniffType(content, naming, exchange.scope.context, memo)
}

function wantsBody({ reply }: Exchange): boolean {
  return reply.request.method !== 'HEAD' && reply.statusCode !== 204 && reply.statusCode !== 304
}

function layOut({ size }: Content, plan: BodyPlan, { header }: ResolvedType): Multipart {
  if (plan.kind === 'parts') return frameParts(plan.spans, size, header)
  if (plan.kind === 'range') return { contentType: header, pieces: [plan.span] }
  return { contentType: header, pieces: size === 0 ? [] : [{ offset: 0, length: size }] }
}

/** The one place where a response is written. */
function respond(exchange: Exchange, selection: Selection, representation: Representation, answer: Answer): void {
  const { reply } = exchange
  exchange.sender.beginAnswer()
  exchange.tally.noteAnswered()
  reply.header('x-content-type-options', 'nosniff')
  const { cacheStatus } = originOf(selection.copy?.content ?? selection.content)
  if (representation.variesByEncoding) addVary(reply, 'Accept-Encoding')
  if (answer.kind === 'precondition-failed' || answer.kind === 'unsatisfiable') {
    if (cacheStatus) reply.header('cache-status', cacheStatus)
    exchange.sender.send(refuse(reply, answer))
    return
  }
  const restoreSandbox = setContentHeaders(reply, selection, representation, answer)
  if (cacheStatus) reply.header('cache-status', cacheStatusFor(cacheStatus, reply.statusCode))
  if (!exchange.sender.isDirect) guardAgainstHooks(reply, () => exchange.scope.isOpen, restoreSandbox)
  if (answer.isLive && answer.body?.rest) passOnPromptly(reply, () => exchange.scope.isOpen)
  sendBody(exchange, answer.body)
}

function redirect(exchange: Exchange, status: number, location: string): void {
  exchange.sender.beginAnswer()
  exchange.reply.code(status).header('location', location).header('x-content-type-options', 'nosniff')
  exchange.sender.send()
}

/** Sends 412 and 416 in the shape of Fastify's errors, but past the error handler, which might change their status. */
function refuse(reply: FastifyReply, refusal: Refusal): Buffer {
  const [statusCode, code, message] =
    refusal.kind === 'unsatisfiable'
      ? [416, 'FST_CONTENT_RANGE_NOT_SATISFIABLE', refusal.reason]
      : [412, 'FST_CONTENT_PRECONDITION_FAILED', 'The content is not the version that the request requires']
  removeContentHeaders(reply)
  if (refusal.kind === 'unsatisfiable') reply.header('content-range', `bytes */${refusal.size}`)
  const payload = Buffer.from(JSON.stringify({ statusCode, code, error: STATUS_CODES[statusCode], message }))
  reply.code(statusCode).type('application/json; charset=utf-8').header('content-length', String(payload.length))
  return payload
}

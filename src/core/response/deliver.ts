// Builds and sends the response for a resolved request. The steps are: open the content, evaluate conditions and
// ranges, choose the media type, make the first read, set the headers once, send the body, and close the content.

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
import { cachedType, sniffType, typeFromFindings, typeOfEncoded } from '../media-type/resolve.ts'
import { openBody, sendBody } from './body.ts'
import type { Body } from './body-stream.ts'
import { mayCompress, negotiateCompression } from './compression.ts'
import { ConnectionBudget } from './connection-budget.ts'
import { type Exchange, takesRanges } from './exchange.ts'
import { addVary, guardAgainstHooks, removeContentHeaders, type Shape, setContentHeaders } from './headers.ts'
import { mayBeSvgz, type Representation, represent, type Selection } from './representation.ts'
import { openStream } from './streams.ts'

/** How many times a key is reopened if its content is replaced during the attempt to open it. */
export const MAX_REOPENS = 2

/**
 * Limits each connection's concurrent range requests for content that can only be read forwards. Such requests are
 * costly, because reaching a range means reading all the bytes before it.
 */
const slowSeeks = new ConnectionBudget('ranges', 4)

/**
 * What a request resolves to: content, a redirect or nothing. If it is content, the content is already open, and the
 * exchange's scope owns it.
 */
export type Resolution = Selection | { kind: 'redirect'; status?: number; location: string } | { kind: 'not-found' }

export const NOT_FOUND: Resolution = { kind: 'not-found' }

/**
 * The decision on how to respond, with everything that had to be read before the headers are set. A HEAD response has
 * no `body`.
 */
type PreparedResponse = Refusal | (Shape & { body?: Body; isLive?: boolean })

/**
 * Calls `resolve` and sends the response for its result. If the content changes before the first byte is sent,
 * `resolve` is called up to `retries` more times. It is also called again if the content cannot be read and another
 * store can take over. The promise never rejects; failures go to the error handler.
 */
export async function deliver(exchange: Exchange, resolve: () => Promise<Resolution>, retries = 0): Promise<void> {
  const { reply } = exchange
  const { statusCode } = reply
  let failOver: Selection['failOver']
  try {
    const resolution = await resolve()
    if (!exchange.scope.isOpen) {
      if (resolution.kind === 'content') exchange.tally.reportWhenOver()
      return
    }
    if (resolution.kind === 'not-found') return exchange.sender.notFound()
    if (resolution.kind === 'redirect') return redirect(exchange, resolution.status ?? 301, resolution.location)

    if (resolution.status) reply.code(resolution.status)
    let representation = represent(resolution, reply)
    failOver = resolution.failOver
    // Sniff an .svgz file early. It is the only case where the bytes decide Content-Encoding, and the encoding must be
    // known before conditions and ranges are evaluated.
    if (mayBeSvgz(resolution, representation)) {
      const encoding = (await typeOfBytes(exchange, resolution, representation))?.encoding
      if (encoding) representation = represent({ ...resolution, options: { ...resolution.options, encoding } }, reply)
    }
    if (mayCompress(resolution, representation)) {
      const plain = representation
      representation = await negotiateCompression(exchange, resolution, plain, () =>
        typeOfBytes(exchange, resolution, plain),
      )
    }
    const prepared = await prepareResponse(exchange, resolution, representation)
    failOver = undefined
    exchange.tally.reportWhenOver()
    if (exchange.scope.isOpen) respond(exchange, resolution, representation, prepared)
  } catch (error) {
    const { kind, isDenial } = classifyError(error)
    const isReopened = retries > 0 && kind === 'changed'
    const isTakenOver = failOver && exchange.scope.isOpen && (await failOver(error))
    if ((isReopened || isTakenOver) && exchange.scope.isOpen) {
      reply.code(statusCode)
      return deliver(exchange, resolve, isReopened ? retries - 1 : retries)
    }
    if (exchange.scope.isOpen) exchange.tally.noteError(toError(error))
    if (!isDenial) exchange.tally.reportWhenOver()
    exchange.sender.fail(error)
  }
}

/** Plans the response, and makes every read that must succeed before the headers are set. */
async function prepareResponse(
  exchange: Exchange,
  selection: Selection,
  representation: Representation,
): Promise<PreparedResponse> {
  const { reply } = exchange
  const plan = takesRanges(reply) ? planResponse(reply.request.headers, representation) : WHOLE
  if (plan.kind === 'precondition-failed' || plan.kind === 'unsatisfiable') return plan

  const { content, naming, memo } = representation
  let type = representation.type ?? cachedType(memo, naming)
  if (plan.kind === 'not-modified') return { kind: plan.kind, type }

  if (!type) {
    const sniffing = typeOfBytes(exchange, selection, representation)
    // Content with gaps cannot supply some of its byte ranges, and the bytes needed for sniffing may lie in a gap. So
    // for a range request, ignore a failure to sniff, and choose the media type without the bytes.
    const isSniffingOptional = originOf(selection.content).seeking === 'gaps' && plan.kind !== 'whole'
    type = await (isSniffingOptional ? sniffing.catch(() => typeFromFindings(NOT_SNIFFED, naming)) : sniffing)
    if (!exchange.scope.isOpen) exchange.scope.signal.throwIfAborted()
  }
  if (!isSeekable(content)) {
    const wanted = { known: type, wantsBody: wantsBody(exchange) }
    const stream = await openStream(exchange, selection, { ...representation, content }, wanted)
    return { kind: 'content', plan: { kind: 'whole' }, contentType: stream.type.header, ...stream }
  }

  type ??= typeOfEncoded(naming)
  const { contentType, pieces } = layOutBody(content, plan, type)
  const seekLease =
    representation.forwardOnly && plan.kind !== 'whole'
      ? await slowSeeks.take(reply.request, exchange.scope)
      : undefined
  const body = wantsBody(exchange) ? await openBody(content, pieces, exchange) : undefined
  seekLease?.release()
  return { kind: 'content', plan, type, contentType, length: totalLength(pieces), body }
}

/**
 * Returns the media type that sniffing finds in the content's bytes. If a precompressed copy (such as `a.js.br`) will
 * be sent, the original file (`a.js`) is still the one that is sniffed. Returns `undefined` for a stream, because a
 * stream is sniffed later, while it is being read.
 */
async function typeOfBytes(
  exchange: Exchange,
  { content }: Selection,
  { naming, memo }: Representation,
): Promise<ResolvedType | undefined> {
  if (!isSeekable(content)) return undefined
  return cachedType(memo, naming) ?? sniffType(content, naming, exchange.scope.context, memo)
}

function wantsBody({ reply }: Exchange): boolean {
  return reply.request.method !== 'HEAD' && reply.statusCode !== 204 && reply.statusCode !== 304
}

/** Returns the pieces that make up the body, and its Content-Type. */
function layOutBody({ size }: Content, plan: BodyPlan, { header }: ResolvedType): Multipart {
  if (plan.kind === 'parts') return frameParts(plan.spans, size, header)
  if (plan.kind === 'range') return { contentType: header, pieces: [plan.span] }
  return { contentType: header, pieces: size === 0 ? [] : [{ offset: 0, length: size }] }
}

/** Sets the headers and sends the body. This is the only place where a response for content is written. */
function respond(
  exchange: Exchange,
  selection: Selection,
  representation: Representation,
  prepared: PreparedResponse,
): void {
  const { reply } = exchange
  exchange.sender.beginResponse()
  exchange.tally.noteResponseBegun()
  reply.header('x-content-type-options', 'nosniff')
  const { cacheStatus } = originOf(selection.copy?.content ?? selection.content)
  if (representation.variesByEncoding) addVary(reply, 'Accept-Encoding')
  if (prepared.kind === 'precondition-failed' || prepared.kind === 'unsatisfiable') {
    if (cacheStatus) reply.header('cache-status', cacheStatus)
    exchange.sender.send(prepareRefusal(reply, prepared))
    return
  }
  const restoreSandbox = setContentHeaders(reply, selection, representation, prepared)
  if (cacheStatus) reply.header('cache-status', cacheStatusFor(cacheStatus, reply.statusCode))
  if (!exchange.sender.isDirect) guardAgainstHooks(reply, () => exchange.scope.isOpen, restoreSandbox)
  if (prepared.isLive && prepared.body?.rest) passOnPromptly(reply, () => exchange.scope.isOpen)
  sendBody(exchange, prepared.body)
}

function redirect(exchange: Exchange, status: number, location: string): void {
  exchange.sender.beginResponse()
  exchange.reply.code(status).header('location', location).header('x-content-type-options', 'nosniff')
  exchange.sender.send()
}

/**
 * Sets the status and headers of a 412 or 416 response, and returns its body. The body has the format of Fastify's
 * errors, but bypasses the error handler, which might change the status.
 */
function prepareRefusal(reply: FastifyReply, refusal: Refusal): Buffer {
  const { statusCode, code, message } =
    refusal.kind === 'unsatisfiable'
      ? { statusCode: 416, code: 'FST_CONTENT_RANGE_NOT_SATISFIABLE', message: refusal.reason }
      : {
          statusCode: 412,
          code: 'FST_CONTENT_PRECONDITION_FAILED',
          message: 'The content is not the version that the request requires',
        }
  removeContentHeaders(reply)
  if (refusal.kind === 'unsatisfiable') reply.header('content-range', `bytes */${refusal.size}`)
  const payload = Buffer.from(JSON.stringify({ statusCode, code, error: STATUS_CODES[statusCode], message }))
  reply.code(statusCode).type('application/json; charset=utf-8').header('content-length', String(payload.length))
  return payload
}

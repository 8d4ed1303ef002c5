// The one place where a response is written.

import { STATUS_CODES } from 'node:http'
import type { FastifyReply } from 'fastify'
import { EMPTY } from '../content/bytes.ts'
import { writeInBatch } from '../fastify/batch.ts'
import { hasTrailers } from '../fastify/private-fields.ts'
import { removeHeader } from '../fastify/raw-response.ts'
import { formatHttpDate } from '../http/dates.ts'
import type { BodyPlan, Refusal } from '../http/plan.ts'
import { formatContentRange } from '../http/ranges.ts'
import { asStored, type ResolvedType } from '../media-type/choose.ts'
import type { Body } from './body.ts'
import { BodyStream } from './body-stream.ts'
import { type Exchange, removeContentHeaders } from './exchange.ts'
import { addVary, applySandbox, guardAgainstHooks } from './guards.ts'
import type { Representation, Selection } from './representation.ts'

/** A plan with all that was read to carry it out. */
export type Answer =
  | Refusal
  /** The type is there only if it was known without reading. */
  | { kind: 'not-modified'; type: ResolvedType | undefined }
  | ContentAnswer

export interface ContentAnswer {
  kind: 'content'
  plan: BodyPlan
  type: ResolvedType
  /** That of the type, or of the multipart framing around it. */
  contentType: string
  length: number | undefined
  /** Absent for HEAD. */
  body: Body | undefined
}

export function respond(
  exchange: Exchange,
  selection: Selection,
  representation: Representation,
  answer: Answer,
): void {
  const { reply } = exchange
  reply.header('x-content-type-options', 'nosniff')
  const { cacheStatus } = selection.variant?.content ?? selection.content
  if (cacheStatus) reply.header('cache-status', cacheStatus)
  if (representation.variesByEncoding) addVary(reply, 'Accept-Encoding')
  if (answer.kind === 'precondition-failed' || answer.kind === 'unsatisfiable') {
    exchange.send(refuse(reply, answer))
    return
  }

  // Under an error status the content is a page about the error, and not what the URL stands for.
  if (reply.statusCode < 400) setValidators(reply, representation, answer)
  reply.header('cache-control', representation.cacheControl)
  if (answer.kind === 'content') setContentHeaders(reply, representation, answer)
  else removeHeader(reply.code(304), 'content-type')
  if (selection.ignoresRanges) removeHeader(reply, 'accept-ranges')

  const type = selection.onHeaders ? callSetHeaders(reply, answer, selection.onHeaders) : answer.type
  const sandbox = selection.settings.sandbox ?? (selection.content.untrusted ? 'always' : 'sniffed')
  applySandbox(reply, sandbox, type)
  if (!exchange.direct) guardAgainstHooks(exchange, () => applySandbox(reply, sandbox, type))
  send(exchange, answer)
}

export function redirect(exchange: Exchange, status: number, location: string): void {
  exchange.reply.code(status).header('location', location).header('x-content-type-options', 'nosniff')
  exchange.send()
}

function setValidators(reply: FastifyReply, { etag, modifiedAt, age }: Representation, { kind }: Answer): void {
  if (etag) reply.header('etag', etag)
  if (modifiedAt !== undefined && (kind === 'content' || !etag))
    reply.header('last-modified', formatHttpDate(modifiedAt))
  if (age !== undefined) reply.header('age', String(age))
}

function setContentHeaders(reply: FastifyReply, representation: Representation, answer: ContentAnswer): void {
  const { size, encoding, disposition, digest } = representation
  const { plan, contentType, length, type } = answer
  reply.log.debug({ type: type.header, step: type.step }, 'content type chosen')
  if (reply.statusCode === 200) reply.header('accept-ranges', size === undefined ? 'none' : 'bytes')
  if (plan.kind !== 'whole') reply.code(206)
  if (plan.kind === 'range') reply.header('content-range', formatContentRange(plan.span, plan.size))
  reply.header('content-type', contentType)
  if (length === undefined || reply.statusCode === 204 || hasTrailers(reply)) removeHeader(reply, 'content-length')
  else reply.header('content-length', String(length))
  if (encoding) reply.header('content-encoding', encoding)
  // A stream's first bytes come too late for negotiating, and only they show that it is an .svgz.
  else if (type.encoding && size === undefined && !disposition) reply.header('content-encoding', type.encoding)
  if (disposition) reply.header('content-disposition', disposition)
  if (digest) reply.header('repr-digest', digest)
}

/** Gives the type that stands afterwards. */
function callSetHeaders(
  reply: FastifyReply,
  answer: Exclude<Answer, Refusal>,
  setHeaders: () => void,
): ResolvedType | undefined {
  const vary = reply.getHeader('vary')
  setHeaders()
  addVary(reply, vary)
  if (answer.kind !== 'content') return answer.type
  // Without its own type, nobody could take a multipart body apart.
  if (answer.plan.kind === 'parts') reply.header('content-type', answer.contentType)
  const contentType = String(reply.getHeader('content-type'))
  return contentType === answer.contentType ? answer.type : asStored(contentType)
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

function send(exchange: Exchange, answer: Exclude<Answer, Refusal>): void {
  const { reply } = exchange
  const batched = exchange.direct && !hasTrailers(reply)
  const body = answer.kind === 'content' ? answer.body : undefined
  if (body && (body.rest || (body.first.length > 1 && !batched) || isMistakable(exchange))) {
    exchange.send(new BodyStream(exchange, body))
    return
  }
  if (body) exchange.drained = true
  const payload = body && unshared(body.first.at(-1) ?? EMPTY)
  if (batched) writeInBatch(reply, body?.first ?? [], () => exchange.send(payload))
  else exchange.send(payload)
}

/** @fastify/etag would tag a Buffer with the hash of just this range. */
function isMistakable({ hooked, reply }: Exchange): boolean {
  return hooked && reply.statusCode === 206 && !reply.hasHeader('etag')
}

/** Fastify would turn a view of shared memory into JSON. */
function unshared(buffer: Buffer): Buffer {
  return buffer.buffer instanceof ArrayBuffer ? buffer : Buffer.from(buffer)
}

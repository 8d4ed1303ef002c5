// How the gateway answers a failure: browsers get a page, and other clients JSON.

import { STATUS_CODES } from 'node:http'
import { unescape as percentDecode } from 'node:querystring'
import type { FastifyError, FastifyReply, FastifyRequest } from 'fastify'
import { prefersHtml, withVary } from '../../http/negotiation.ts'
import { pathOf, withoutSignature } from '../../http/url.ts'
import { escapeHtml, renderPage } from '../../page.ts'
import { describeError } from '../arguments.ts'
import { SourceUnavailable } from './outage.ts'
import { type Request, TRACE } from './trace.ts'

const LONGEST_SHOWN = 300

export function answerUnrouted(request: FastifyRequest, reply: FastifyReply): void {
  const reads = request.method === 'GET' || request.method === 'HEAD'
  const [statusCode, message] = reads
    ? [404, 'There is nothing at this path']
    : [405, 'This gateway only serves GET and HEAD']
  if (!reads) reply.header('allow', 'GET, HEAD')
  answer(request, reply, { statusCode, error: STATUS_CODES[statusCode], message })
}

export function answerError(
  err: FastifyError & { headers?: object },
  request: FastifyRequest,
  reply: FastifyReply,
): void {
  const statusCode = [err.statusCode, reply.statusCode].find((status = 0) => status >= 400 && status <= 599) ?? 500
  // Only the path, since a query may hold a token.
  const path = withoutSignature(pathOf(request.url))
  // The outage of a source has been logged once, for all of its requests.
  if (statusCode >= 500 && !(err instanceof SourceUnavailable))
    request.log.error({ err, method: request.method, path }, 'request failed')
  const trace = (request.raw as Request)[TRACE]
  if (trace) trace.error ??= withoutSignature(describeError(err))
  reply.headers({ ...err.headers, 'x-request-id': request.id })
  answer(request, reply, { statusCode, code: err.code, error: STATUS_CODES[statusCode], message: err.message })
}

interface Failure {
  statusCode: number
  code?: string
  error: string | undefined
  message: string
}

function answer(request: FastifyRequest, reply: FastifyReply, failure: Failure): void {
  const vary = withVary(reply.getHeader('vary')?.toString(), 'Accept')
  reply.code(failure.statusCode).headers({ 'x-content-type-options': 'nosniff', vary })
  if (prefersHtml(request.headers.accept)) reply.type('text/html; charset=utf-8').send(toPage(request, failure))
  else reply.send(failure)
}

function toPage(request: FastifyRequest, { statusCode, error = 'Error', message }: Failure): string {
  const [said, path] = [message, percentDecode(pathOf(request.url))].map((text) =>
    escapeHtml(String(text).slice(0, LONGEST_SHOWN)),
  )
  const body = `<h1>${statusCode}<span>/</span>${error}</h1>\n<p>${said}</p>\n<p><code><bdi dir="ltr">${path}</bdi></code></p>`
  return renderPage(`${statusCode} ${error}`, body)
}

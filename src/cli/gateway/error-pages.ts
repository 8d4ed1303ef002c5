// How the gateway answers a failure: browsers get a page, and other clients JSON.

import { type ServerResponse, STATUS_CODES } from 'node:http'
import type { Socket } from 'node:net'
import { unescape as percentDecode } from 'node:querystring'
import type { FastifyError, FastifyReply, FastifyRequest } from 'fastify'
import { prefersHtml, withVary } from '../../core/http/negotiation.ts'
import { pathOf, withoutSignature } from '../../core/http/url.ts'
import { escapeHtml, renderPage } from '../../util/page.ts'
import { describeError } from '../arguments.ts'
import { type Request, TRACE } from '../observe/trace.ts'
import { SourceUnavailable } from '../sources/outage.ts'

const LONGEST_SHOWN = 300
const OVERLOAD_LOG_INTERVAL_MS = 10_000
/** How long a connection stays open after its request could not be read, so that the answer reaches the client. */
const LINGER_MS = 1000
const UNREADABLE = new Map<unknown, [statusCode: number, message: string]>([
  ['ERR_HTTP_REQUEST_TIMEOUT', [408, 'Client Timeout']],
  ['HPE_HEADER_OVERFLOW', [431, 'Exceeded maximum allowed HTTP header size']],
])

/**
 * Answers an HTTP/1.1 request that is malformed, too large or too slow. Fastify's own handler gives the same answers,
 * but destroys the socket at once, which over TLS often loses them. Every site's app calls this for the same error.
 */
export function answerUnreadable(
  { code }: { code?: string },
  socket: Socket & { _httpMessage?: ServerResponse | null },
): void {
  const isOfRequest = UNREADABLE.has(code) || code?.startsWith('HPE_')
  if (!isOfRequest || socket._httpMessage?.headersSent) socket.destroy()
  if (!socket.writable) return
  const [statusCode, message] = UNREADABLE.get(code) ?? [400, 'Client Error']
  const error = STATUS_CODES[statusCode]
  const body = JSON.stringify({ error, message, statusCode })
  const headers = `Connection: close\r\nContent-Length: ${body.length}\r\nContent-Type: application/json`
  socket.end(`HTTP/1.1 ${statusCode} ${error}\r\n${headers}\r\n\r\n${body}`)
  // The rest of a request that was too slow must not be read and carried out after all.
  if (statusCode === 408) socket.destroySoon()
  setTimeout(() => socket.destroy(), LINGER_MS).unref()
}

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
  if (err.code === 'FST_CONTENT_OVERLOADED') warnOfOverload(request, err.message)
  // The outage of a source has been logged once, for all of its requests.
  else if (statusCode >= 500 && !(err instanceof SourceUnavailable)) {
    request.log.error({ err, method: request.method, path }, 'request failed')
  }
  const trace = (request.raw as Request)[TRACE]
  if (trace) trace.error ??= withoutSignature(describeError(err))
  reply.headers({ ...err.headers, 'x-request-id': request.id })
  answer(request, reply, { statusCode, code: err.code, error: STATUS_CODES[statusCode], message: err.message })
}

let overloadLoggedAt = Number.NEGATIVE_INFINITY

/** One client can cause thousands of these refusals, so they get a line now and then. The access log has them all. */
function warnOfOverload({ log }: FastifyRequest, message: string): void {
  if (performance.now() - overloadLoggedAt < OVERLOAD_LOG_INTERVAL_MS) return
  overloadLoggedAt = performance.now()
  log.warn(`${message}, and answers some requests with 503`)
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

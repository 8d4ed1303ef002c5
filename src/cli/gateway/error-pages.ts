// The gateway's error responses. Browsers get an HTML page, and other clients get JSON.
import { type ServerResponse, STATUS_CODES } from 'node:http'
import type { Socket } from 'node:net'
import { unescape as percentDecode } from 'node:querystring'
import type { FastifyError, FastifyReply, FastifyRequest } from 'fastify'
import { prefersHtml, withVary } from '../../core/http/negotiation.ts'
import { pathOf, withoutSignature } from '../../core/http/url.ts'
import { tidyUrl } from '../../site/urls.ts'
import { escapeHtml, renderPage } from '../../util/page.ts'
import { describeError } from '../arguments.ts'
import { isUnder } from '../config/routing.ts'
import { type Request, type Response, TRACE } from '../observe/trace.ts'
import { SourceUnavailable } from '../sources/outage.ts'

/** The most characters of a message or a path that an error page shows. */
const MAX_SHOWN_CHARS = 300
const OVERLOAD_LOG_INTERVAL_MS = 10_000
/** How long a connection stays open after a client error, so that the error response reaches the client. */
const LINGER_MS = 1000
/** The responses to client errors, by the error code of Node.js. Any other parser error gets 400. */
const CLIENT_ERRORS = new Map<unknown, [statusCode: number, message: string]>([
  ['ERR_HTTP_REQUEST_TIMEOUT', [408, 'Client Timeout']],
  ['HPE_HEADER_OVERFLOW', [431, 'Exceeded maximum allowed HTTP header size']],
])

/**
 * Responds to an HTTP/1.1 request that is malformed, too large or too slow. It replaces Fastify's handler, which sends
 * the same responses but destroys the socket at once, so that over TLS they are often lost.
 *
 * One error causes one call per site, because the sites share a server. Only the first call responds, since it ends the
 * socket.
 */
export function handleClientError(
  { code }: { code?: string },
  socket: Socket & { _httpMessage?: ServerResponse | null },
): void {
  const isBadRequest = CLIENT_ERRORS.has(code) || code?.startsWith('HPE_')
  if (!isBadRequest || socket._httpMessage?.headersSent) socket.destroy()
  if (!socket.writable) return
  const [statusCode, message] = CLIENT_ERRORS.get(code) ?? [400, 'Client Error']
  const error = STATUS_CODES[statusCode]
  const body = JSON.stringify({ error, message, statusCode })
  const headers = `Connection: close\r\nContent-Length: ${body.length}\r\nContent-Type: application/json`
  socket.end(`HTTP/1.1 ${statusCode} ${error}\r\n${headers}\r\n\r\n${body}`)
  // After a 408, close the socket as soon as the response is sent. Otherwise the rest of the slow request could still
  // arrive and be executed.
  if (statusCode === 408) socket.destroySoon()
  setTimeout(() => socket.destroy(), LINGER_MS).unref()
}

/** Responds with a JSON error to a request that reaches no site, and so has no Fastify reply. */
export function sendRawError(request: Request, response: Response, statusCode: number, message: string): void {
  const trace = request[TRACE]
  if (trace) trace.error = message
  const body = JSON.stringify({ statusCode, error: STATUS_CODES[statusCode], message })
  response.writeHead(statusCode, { 'content-type': 'application/json; charset=utf-8' }).end(body)
}

export function sendMisdirected(request: Request, response: Response): void {
  sendRawError(request, response, 421, 'No site has this host')
}

/**
 * Returns the not-found handler of the site under the prefix `mount`. It responds to GET and HEAD with 404, and to other
 * methods with 405. A URL that missed the prefix only by its spelling, as `//media/a` misses `/media`, is redirected.
 */
export function unroutedHandler(mount: string): (request: FastifyRequest, reply: FastifyReply) => void {
  const isMounted = (url: string): boolean => isUnder(percentDecode(pathOf(url).replace(/%2f/gi, '%252F')), mount)
  return (request, reply) => {
    const isRead = request.method === 'GET' || request.method === 'HEAD'
    const tidy = isRead && !isMounted(request.url) && tidyUrl(request)
    if (tidy && isMounted(tidy)) {
      reply.redirect(tidy, 301)
      return
    }
    const statusCode = isRead ? 404 : 405
    const message = isRead ? 'There is nothing at this path' : 'This gateway only serves GET and HEAD'
    if (!isRead) reply.header('allow', 'GET, HEAD')
    sendErrorBody(request, reply, { statusCode, error: STATUS_CODES[statusCode], message })
  }
}

/** Logs the error of a request, records it for the access log, and sends the error response. */
export function handleRequestError(
  err: FastifyError & { headers?: object },
  request: FastifyRequest,
  reply: FastifyReply,
): void {
  const statusCode = [err.statusCode, reply.statusCode].find((status = 0) => status >= 400 && status <= 599) ?? 500
  // Log only the path, because the query may hold a token.
  const path = withoutSignature(pathOf(request.url))
  // The outage of a source is logged once when it begins, and not again for each request.
  const isOutage = err instanceof SourceUnavailable
  if (err.code === 'FST_CONTENT_OVERLOADED') {
    warnOfOverload(request, err.message)
  } else if (statusCode >= 500 && !isOutage) {
    request.log.error({ err, method: request.method, path }, 'request failed')
  }
  const trace = (request.raw as Request)[TRACE]
  if (trace) trace.error ??= withoutSignature(describeError(err))
  reply.headers({ ...err.headers, 'x-request-id': request.id })
  sendErrorBody(request, reply, { statusCode, code: err.code, error: STATUS_CODES[statusCode], message: err.message })
}

/**
 * The time of the last overload warning. All sites share this timestamp, because the resource limits that cause an
 * overload apply to the whole process.
 */
let overloadLoggedAt = Number.NEGATIVE_INFINITY

/**
 * Logs overload at most once per interval, since one client can cause thousands of 503s. The access log still records
 * every 503.
 */
function warnOfOverload({ log }: FastifyRequest, message: string): void {
  if (performance.now() - overloadLoggedAt < OVERLOAD_LOG_INTERVAL_MS) return
  overloadLoggedAt = performance.now()
  log.warn(`${message}, and answers some requests with 503`)
}

/** The JSON body of an error response. */
interface ErrorBody {
  statusCode: number
  code?: string
  error: string | undefined
  message: string
}

function sendErrorBody(request: FastifyRequest, reply: FastifyReply, failure: ErrorBody): void {
  const vary = withVary(reply.getHeader('vary')?.toString(), 'Accept')
  reply.code(failure.statusCode).headers({ 'x-content-type-options': 'nosniff', vary })
  if (prefersHtml(request.headers.accept))
    reply.type('text/html; charset=utf-8').send(renderErrorPage(request, failure))
  else reply.send(failure)
}

function renderErrorPage(request: FastifyRequest, { statusCode, error = 'Error', message }: ErrorBody): string {
  const toShownHtml = (text: string): string => escapeHtml(String(text).slice(0, MAX_SHOWN_CHARS))
  const messageHtml = toShownHtml(message)
  const pathHtml = toShownHtml(percentDecode(pathOf(request.url)))
  const body = `<h1>${statusCode}<span>/</span>${error}</h1>\n<p>${messageHtml}</p>\n<p><code><bdi dir="ltr">${pathHtml}</bdi></code></p>`
  // A visitor can quote the id to the operator, who finds the cause under that id in the error log.
  const idHtml = statusCode >= 500 ? `\n<p>Request ID: <code>${toShownHtml(request.id)}</code></p>` : ''
  return renderPage(`${statusCode} ${error}`, body + idHtml)
}

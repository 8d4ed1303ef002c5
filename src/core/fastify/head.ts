// Makes the headers of a reply fit to be sent, whoever has set them: a rule, an origin, a hook or a handler.
//
// Node.js throws when it is asked to write a head that its protocol forbids. For a streamed body it does so in the
// stream's first write, where nothing catches the error, and so the process would end.
import { Http2ServerResponse } from 'node:http2'
import type { FastifyReply } from 'fastify'
import { formatDisposition, parseDisposition } from '../http/disposition.ts'
import { removeHeader, setHeaderLate } from './raw-response.ts'
import { hasTrailers } from './reply.ts'

/** These are about one HTTP/1.1 connection, and HTTP/2 forbids them (RFC 9113 section 8.2.2). */
const CONNECTION_SPECIFIC = /^(connection|http2-settings|keep-alive|proxy-connection|te|transfer-encoding|upgrade)$/

export function makeHeadSendable(reply: FastifyReply): void {
  if (reply.raw.headersSent) return
  // These two announce a chunked body, which is ours to decide on.
  for (const name of ['trailer', 'transfer-encoding']) {
    if (reply.hasHeader(name) && !hasTrailers(reply)) removeHeader(reply, name)
  }

  const disposition = reply.getHeader('content-disposition')
  if (disposition !== undefined && /[^\x00-\x7f]/.test(String(disposition))) {
    const { kind, filename } = parseDisposition(String(disposition))
    setHeaderLate(reply, 'content-disposition', formatDisposition(kind, filename))
  }

  if (!(reply.raw instanceof Http2ServerResponse)) return
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    if (CONNECTION_SPECIFIC.test(name)) removeHeader(reply, name)
    // Node.js refuses a list for many names. One line with commas means the same, but for cookies.
    else if (Array.isArray(value) && name !== 'set-cookie') setHeaderLate(reply, name, value.join(', '))
  }
}

// Makes the headers of a reply valid for its protocol, whether a rule, an origin, a hook or a handler set them. Node.js
// throws when it writes a forbidden header. If the body is streamed, the error is thrown in the stream's first write.
// Nothing catches it there, so the process would crash.
import { Http2ServerResponse } from 'node:http2'
import type { FastifyReply } from 'fastify'
import { formatDisposition, parseDisposition } from '../http/disposition.ts'
import { removeHeader, setHeaderLate } from './raw-response.ts'
import { hasTrailers } from './reply.ts'

/** Matches the headers that apply to one HTTP/1.1 connection, which HTTP/2 forbids (RFC 9113 section 8.2.2). */
const CONNECTION_SPECIFIC = /^(connection|http2-settings|keep-alive|proxy-connection|te|transfer-encoding|upgrade)$/

/** Removes or rewrites the headers that Node.js would refuse to send. */
export function makeHeadSendable(reply: FastifyReply): void {
  if (reply.raw.headersSent) return
  // Remove Trailer and Transfer-Encoding, which both announce a chunked body, because the plugin decides for itself
  // whether to send chunks or a Content-Length. Keep both headers if the reply really has trailers.
  for (const name of ['trailer', 'transfer-encoding']) {
    if (reply.hasHeader(name) && !hasTrailers(reply)) removeHeader(reply, name)
  }

  // A filename with raw non-ASCII characters is encoded as RFC 6266 requires.
  const disposition = reply.getHeader('content-disposition')
  if (disposition !== undefined && /[^\x00-\x7f]/.test(String(disposition))) {
    const { kind, filename } = parseDisposition(String(disposition))
    setHeaderLate(reply, 'content-disposition', formatDisposition(kind, filename))
  }

  if (!(reply.raw instanceof Http2ServerResponse)) return
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    if (CONNECTION_SPECIFIC.test(name)) removeHeader(reply, name)
    // Node.js rejects an array for many header names. A comma-separated value is equivalent, except for Set-Cookie.
    else if (Array.isArray(value) && name !== 'set-cookie') setHeaderLate(reply, name, value.join(', '))
  }
}

// Sets the headers of a response, once. If two of these steps set the same header, the later step wins:
//
//   1. The app's hooks and handler set their headers.
//   2. The headers that every response gets are set. Even a redirect or an error gets them.
//   3. The headers that describe the content are set. representation.ts has already applied the handler's values.
//   4. The `setHeaders` callback runs.
//   5. The safeguards are applied: the sandbox, and `private` on a response for one user. If onSend hooks have made a
//      header untrue, that header is corrected.
//
// Headers passed on from an origin only fill the gaps that steps 1 and 2 leave. Values of Vary accumulate. An origin's
// Content-Security-Policy and the sandbox policy are also added to any existing policy.

import type { FastifyReply } from 'fastify'
import {
  beforeHead,
  hasMiddleware,
  NO_COMPRESSION_MARKER,
  removeHeader,
  setHeaderLate,
} from '../fastify/raw-response.ts'
import { hasTrailers } from '../fastify/reply.ts'
import { forOneUser, grantsLifetime, privateWithin } from '../http/cache-control.ts'
import { formatHttpDate } from '../http/dates.ts'
import { isWeak, parseTagList, weaken } from '../http/entity-tags.ts'
import { withVary } from '../http/negotiation.ts'
import type { BodyPlan } from '../http/plan.ts'
import { DIGEST_OF_BODY, formatContentRange } from '../http/ranges.ts'
import { asStoredType, type ResolvedType } from '../media-type/choose.ts'
import { isInert } from '../media-type/kinds.ts'
import type { Settings } from './options.ts'
import { type Representation, type Selection, sandboxModeOf } from './representation.ts'

const CSP_HEADER = 'content-security-policy'

const CONTENT_HEADERS = [
  'accept-ranges',
  'age',
  'content-disposition',
  'content-encoding',
  'content-length',
  'content-range',
  'content-type',
  'etag',
  'expires',
  'last-modified',
  'repr-digest',
]

/** What the headers say about the body, including the body that a HEAD response omits. */
export interface BodyShape {
  kind: 'content'
  plan: BodyPlan
  type: ResolvedType
  /** The Content-Type to send: either the media type, or multipart/byteranges for several parts. */
  contentType: string
  length: number | undefined
}

/** Describes a response with content, or a 304. A 304 has a `type` only if the type was known without reading. */
export type Shape = BodyShape | { kind: 'not-modified'; type: ResolvedType | undefined }

/** Adds `fields`, a comma-separated list, to the reply's Vary header. */
export function addVary(reply: FastifyReply, fields: unknown): void {
  if (fields === undefined) return
  const members = String(fields)
    .split(',')
    .map((field) => field.trim())
  const current = [reply.getHeader('vary') ?? []].flat().join(', ')
  setHeaderLate(reply, 'vary', members.reduce(withVary, current))
}

/** Removes the headers that describe the content or grant it a lifetime. An error response must not carry them. */
export function removeContentHeaders(reply: FastifyReply): void {
  for (const name of CONTENT_HEADERS) removeHeader(reply, name)
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    if (grantsLifetime(name, value)) removeHeader(reply, name)
  }
}

/** Sets the headers that a response gets whether it is content, a redirect or an error. */
export function setAlwaysHeaders(reply: FastifyReply, headers: Map<string, string>): void {
  for (const [name, value] of headers) {
    if (name === 'vary') addVary(reply, value)
    else reply.header(name, value)
  }
}

/**
 * Sets the headers that describe the content, calls the app's `setHeaders`, and applies the safeguards: the sandbox,
 * and `private` on a response for one user. Returns a function that applies the safeguards again after hooks have run.
 */
export function setContentHeaders(
  reply: FastifyReply,
  selection: Selection,
  representation: Representation,
  shape: Shape,
): () => void {
  const { etag, modifiedAt, age, cacheControl, expires, originHeaders } = representation
  if (originHeaders) {
    const isAsStored = shape.kind === 'content' && shape.plan.kind === 'whole' && !representation.variesByEncoding
    setPassedHeaders(reply, originHeaders, isAsStored)
  }
  // An error page gets no validators, Age or Expires, because it is not a representation of the requested URL.
  if (reply.statusCode < 400) {
    if (etag) reply.header('etag', etag)
    if (modifiedAt !== undefined && (shape.kind === 'content' || !etag)) {
      reply.header('last-modified', formatHttpDate(modifiedAt))
    }
    if (age !== undefined) reply.header('age', String(age))
    if (expires) reply.header('expires', expires)
  }
  if (cacheControl) reply.header('cache-control', cacheControl)
  if (shape.kind === 'content') describeBody(reply, representation, shape)
  else removeHeader(reply.code(304), 'content-type')
  if (selection.ignoresRanges) removeHeader(reply, 'accept-ranges')

  const type = selection.onHeaders ? callSetHeaders(reply, shape, selection.onHeaders) : shape.type
  const mode = sandboxModeOf(selection)
  const applySafeguards = (): void => {
    applySandbox(reply, mode, type)
    if (selection.privateUntil) keepPrivate(reply, cacheControl, selection.privateUntil)
    else keepFromSharedCaches(reply, representation)
  }
  applySafeguards()
  return applySafeguards
}

/**
 * Keeps shared caches from storing a response that needs a signed link or a password. This applies even if `setHeaders`
 * or a hook has allowed shared caching.
 */
function keepPrivate(reply: FastifyReply, cacheControl: string | undefined, untilMs: number): void {
  const current = reply.getHeader('cache-control')
  if (current !== cacheControl) {
    setHeaderLate(reply, 'cache-control', privateWithin(current?.toString(), untilMs - Date.now()))
  }
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    if (name !== 'cache-control' && grantsLifetime(name, value)) removeHeader(reply, name)
  }
}

/**
 * Makes the response private if the request has an Authorization header or the response sets a cookie. A Cache-Control
 * that the app chose itself is left alone.
 */
function keepFromSharedCaches(reply: FastifyReply, representation: Representation): void {
  const { cacheControl, isCacheControlStated, originHeaders = {} } = representation
  if (isCacheControlStated) return
  if (reply.request.headers.authorization === undefined && !reply.hasHeader('set-cookie')) return
  // If `setHeaders` or a hook has changed Cache-Control, the app chose that value too, so leave it alone.
  if (reply.getHeader('cache-control') !== cacheControl) return
  setHeaderLate(reply, 'cache-control', forOneUser(cacheControl))
  for (const [name, value] of Object.entries(originHeaders)) {
    if (grantsLifetime(name, value) && reply.getHeader(name) === value) removeHeader(reply, name)
  }
}

/**
 * Sets the headers passed on from an origin. The origin's body digests are set only if `isAsStored` is true, which
 * means that the body is exactly the origin's bytes.
 */
function setPassedHeaders(reply: FastifyReply, headers: Record<string, string>, isAsStored: boolean): void {
  for (const [name, value] of Object.entries(headers)) {
    if (name === 'vary') addVary(reply, value)
    else if (name === CSP_HEADER) addPolicy(reply, value)
    else if (!reply.hasHeader(name) && (isAsStored || !DIGEST_OF_BODY.test(name))) reply.header(name, value)
  }
}

/** Sets the status of a partial response, and the headers that describe the body. */
function describeBody(reply: FastifyReply, representation: Representation, shape: BodyShape): void {
  const { size, encoding, disposition, digest } = representation
  const { plan, contentType, length, type } = shape
  reply.log.debug({ type: type.header, step: type.step }, 'content type chosen')
  if (reply.statusCode === 200) reply.header('accept-ranges', size === undefined ? 'none' : 'bytes')
  if (plan.kind !== 'whole') reply.code(206)
  if (plan.kind === 'range') reply.header('content-range', formatContentRange(plan.span, plan.size))
  reply.header('content-type', contentType)
  if (length === undefined || reply.statusCode === 204 || hasTrailers(reply)) removeHeader(reply, 'content-length')
  else reply.header('content-length', String(length))
  if (encoding) reply.header('content-encoding', encoding)
  // Label a streamed .svgz file as gzip, whatever the client accepts. The file is recognized only by its first bytes,
  // and those arrive too late for negotiating the encoding.
  else if (type.encoding && size === undefined && !disposition) reply.header('content-encoding', type.encoding)
  if (disposition) reply.header('content-disposition', disposition)
  if (digest) reply.header('repr-digest', digest)
}

/** Calls the app's `setHeaders`, and returns the media type that is in effect afterwards. */
function callSetHeaders(
  reply: FastifyReply,
  shape: Shape,
  setHeaders: (reply: FastifyReply) => void,
): ResolvedType | undefined {
  const vary = reply.getHeader('vary')
  setHeaders(reply)
  addVary(reply, vary)
  if (shape.kind !== 'content') return shape.type
  // Restore the multipart Content-Type in case `setHeaders` replaced it. Clients need its boundary to split the body.
  if (shape.plan.kind === 'parts') reply.header('content-type', shape.contentType)
  const contentType = String(reply.getHeader('content-type'))
  return contentType === shape.contentType ? shape.type : asStoredType(contentType)
}

/** Adds the `sandbox` policy if `mode` calls for it on this media type. */
function applySandbox(reply: FastifyReply, mode: Settings['sandbox'], type: ResolvedType | undefined): void {
  if (mode === 'never') return
  // Without the media type, a 304 cannot tell whether the cached response was sandboxed. The headers of a 304 replace
  // the cached headers, so a policy without `sandbox` would lift a cached sandbox. Therefore send no policy at all.
  if (!type) {
    removeHeader(reply, CSP_HEADER)
    return
  }
  const needsSandbox = mode === 'always' ? !isInert(type.header) : type.active && !type.declared
  if (needsSandbox) addPolicy(reply, 'sandbox')
}

/** Appends a policy to Content-Security-Policy. Commas separate policies, and a browser enforces all of them. */
function addPolicy(reply: FastifyReply, policy: string): void {
  const policies = [reply.getHeader(CSP_HEADER) ?? []].flat().map(String)
  if (policies.some((each) => each === policy || each.endsWith(`, ${policy}`))) return
  setHeaderLate(reply, CSP_HEADER, [...policies, policy].join(', '))
}

/**
 * Arranges to correct the headers after hooks and middleware have run. If a hook or middleware compresses the body,
 * headers such as ETag and Accept-Ranges no longer describe the bytes that are sent.
 */
export function guardAgainstHooks(reply: FastifyReply, isStillOurs: () => boolean, applySafeguards: () => void): void {
  const { request, statusCode } = reply
  const [encoding, length, etag, vary] = ['content-encoding', 'content-length', 'etag', 'vary'].map((name) =>
    reply.getHeader(name),
  )
  // A range must not be compressed, because Content-Range counts the uncompressed bytes. Set a temporary
  // Content-Encoding, so that compression hooks take the body for encoded and skip it.
  const isPlainRange = statusCode === 206 && !encoding && request.headers['accept-encoding'] !== undefined
  if (isPlainRange) reply.header('content-encoding', NO_COMPRESSION_MARKER)
  beforeHead(reply, () => {
    if (!isStillOurs()) return
    if (reply.getHeader('content-encoding') === NO_COMPRESSION_MARKER) removeHeader(reply, 'content-encoding')
    // Add `no-transform` to keep Express-style middleware from compressing the range. The temporary Content-Encoding
    // cannot stop such middleware, which runs only after the line above has removed that header.
    if (isPlainRange && hasMiddleware(reply)) {
      setHeaderLate(reply, 'cache-control', [reply.getHeader('cache-control') ?? [], 'no-transform'].flat().join(', '))
    }
    applySafeguards()
    addVary(reply, vary)
    // Restore Content-Length, because Fastify's automatic HEAD route sets it to 0.
    if (request.method === 'HEAD') setHeaderLate(reply, 'content-length', length)
    // If a hook compressed the body, remove the headers that invite the client to resume the download, because ranges
    // refer to the uncompressed bytes.
    if (reply.getHeader('content-encoding') !== encoding) {
      for (const name of ['accept-ranges', 'last-modified', 'repr-digest']) removeHeader(reply, name)
      if (etag) setHeaderLate(reply, 'etag', weaken(String(etag)))
    }
    // A client that sends only weak ETags may have cached a body that a hook compressed. Give that client a weak ETag
    // in the 304, because the strong ETag stands for the uncompressed bytes.
    const clientTags = statusCode === 304 ? parseTagList(request.headers['if-none-match'] ?? '') : []
    if (etag && clientTags.length > 0 && clientTags.every(isWeak)) setHeaderLate(reply, 'etag', weaken(String(etag)))
  })
}

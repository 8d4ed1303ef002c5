// Sets the headers of a response, once. Where two of these steps name one header, the later wins:
//
//   1. what the app's hooks and handler have set
//   2. the headers that any answer gets, a redirect or an error too
//   3. what describes the content, for which representation.ts has already weighed the handler's word
//   4. the `setHeaders` callback
//   5. the safeguards (the sandbox, and `private` for one user's answer), and what must be put right after onSend hooks
//
// An origin's further headers only fill the gaps that steps 1 and 2 leave. Vary adds up, and so does the
// Content-Security-Policy of an origin and of the sandbox.

import type { FastifyReply } from 'fastify'
import { originOf } from '../content/description.ts'
import { beforeHead, hasMiddleware, LEAVE_AS_IT_IS, removeHeader, setHeaderLate } from '../fastify/raw-response.ts'
import { hasTrailers } from '../fastify/reply.ts'
import { forOneUser, grantsLifetime, privateWithin } from '../http/cache-control.ts'
import { formatHttpDate } from '../http/dates.ts'
import { isWeak, parseTagList, weaken } from '../http/entity-tags.ts'
import { withVary } from '../http/negotiation.ts'
import type { BodyPlan } from '../http/plan.ts'
import { DIGEST_OF_BODY, formatContentRange } from '../http/ranges.ts'
import { asStored, type ResolvedType } from '../media-type/choose.ts'
import { isInert } from '../media-type/kinds.ts'
import type { Settings } from './options.ts'
import type { Representation, Selection } from './representation.ts'

const POLICY = 'content-security-policy'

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

/** What the headers say of a body, or of the one that a HEAD leaves out. */
export interface BodyShape {
  kind: 'content'
  plan: BodyPlan
  type: ResolvedType
  /** That of the type, or of the multipart framing around it. */
  contentType: string
  length: number | undefined
}

/** The type of a 304 is there only if it was known without reading. */
export type Shape = BodyShape | { kind: 'not-modified'; type: ResolvedType | undefined }

/** Adds `fields`, a list with commas, to the reply's Vary. */
export function addVary(reply: FastifyReply, fields: unknown): void {
  if (fields === undefined) return
  const members = String(fields)
    .split(',')
    .map((field) => field.trim())
  setHeaderLate(reply, 'vary', members.reduce(withVary, [reply.getHeader('vary') ?? []].flat().join(', ')))
}

/** Takes back what a handler or the plugin has said about the content, which an error response must not repeat. */
export function removeContentHeaders(reply: FastifyReply): void {
  for (const name of CONTENT_HEADERS) removeHeader(reply, name)
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    if (grantsLifetime(name, value)) removeHeader(reply, name)
  }
}

/** Step 2. */
export function setAlwaysHeaders(reply: FastifyReply, headers: Map<string, string>): void {
  for (const [name, value] of headers) {
    if (name === 'vary') addVary(reply, value)
    else reply.header(name, value)
  }
}

/** Steps 3 to 5. Gives the function that applies the safeguards again, after hooks have run. */
export function setContentHeaders(
  reply: FastifyReply,
  selection: Selection,
  representation: Representation,
  shape: Shape,
): () => void {
  const { etag, modifiedAt, age, cacheControl, expires, passed } = representation
  if (passed)
    setPassedHeaders(
      reply,
      passed,
      shape.kind === 'content' && shape.plan.kind === 'whole' && !representation.variesByEncoding,
    )
  // Under an error status the content is a page about the error, and not what the URL stands for.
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
  const mode = selection.settings.sandbox ?? (originOf(selection.content).untrusted ? 'always' : 'sniffed')
  const applySafeguards = (): void => {
    applySandbox(reply, mode, type)
    if (selection.privateUntil) keepPrivate(reply, cacheControl, selection.privateUntil)
    else keepFromSharedCaches(reply, representation)
  }
  applySafeguards()
  return applySafeguards
}

/** Behind a signed link or a password, not even `setHeaders` or a hook may let a shared cache keep the answer. */
function keepPrivate(reply: FastifyReply, cacheControl: string | undefined, until: number): void {
  const current = reply.getHeader('cache-control')
  if (current !== cacheControl)
    setHeaderLate(reply, 'cache-control', privateWithin(current?.toString(), until - Date.now()))
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    if (name !== 'cache-control' && grantsLifetime(name, value)) removeHeader(reply, name)
  }
}

/** An answer to credentials, or one that sets a cookie, is for one user, unless the app's own Cache-Control says more. */
function keepFromSharedCaches(reply: FastifyReply, representation: Representation): void {
  const { cacheControl, isCacheControlStated, passed = {} } = representation
  if (isCacheControlStated) return
  if (reply.request.headers.authorization === undefined && !reply.hasHeader('set-cookie')) return
  // `setHeaders` or a hook may have had the last word.
  if (reply.getHeader('cache-control') !== cacheControl) return
  setHeaderLate(reply, 'cache-control', forOneUser(cacheControl))
  for (const [name, value] of Object.entries(passed)) {
    if (grantsLifetime(name, value) && reply.getHeader(name) === value) removeHeader(reply, name)
  }
}

/** `isAsStored` says that the body is all of the origin's bytes, and so has their digest. */
function setPassedHeaders(reply: FastifyReply, headers: Record<string, string>, isAsStored: boolean): void {
  for (const [name, value] of Object.entries(headers)) {
    if (name === 'vary') addVary(reply, value)
    else if (name === POLICY) addPolicy(reply, value)
    else if (!reply.hasHeader(name) && (isAsStored || !DIGEST_OF_BODY.test(name))) reply.header(name, value)
  }
}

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
  // A stream's first bytes come too late for negotiating, and only they show that it is an .svgz.
  else if (type.encoding && size === undefined && !disposition) reply.header('content-encoding', type.encoding)
  if (disposition) reply.header('content-disposition', disposition)
  if (digest) reply.header('repr-digest', digest)
}

/** Gives the type that stands afterwards. */
function callSetHeaders(
  reply: FastifyReply,
  shape: Shape,
  setHeaders: (reply: FastifyReply) => void,
): ResolvedType | undefined {
  const vary = reply.getHeader('vary')
  setHeaders(reply)
  addVary(reply, vary)
  if (shape.kind !== 'content') return shape.type
  // Without its own type, nobody could take a multipart body apart.
  if (shape.plan.kind === 'parts') reply.header('content-type', shape.contentType)
  const contentType = String(reply.getHeader('content-type'))
  return contentType === shape.contentType ? shape.type : asStored(contentType)
}

function applySandbox(reply: FastifyReply, mode: Settings['sandbox'], type: ResolvedType | undefined): void {
  if (mode === 'never') return
  // The headers of a 304 replace those in the client's cache, so a policy here could lift the sandbox that it holds.
  if (!type) removeHeader(reply, POLICY)
  else if (mode === 'always' ? !isInert(type.header) : type.active && !type.declared) addPolicy(reply, 'sandbox')
}

/** A comma separates policies, and a browser enforces every one of them. */
function addPolicy(reply: FastifyReply, policy: string): void {
  const policies = [reply.getHeader(POLICY) ?? []].flat().map(String)
  if (policies.some((each) => each === policy || each.endsWith(`, ${policy}`))) return
  setHeaderLate(reply, POLICY, [...policies, policy].join(', '))
}

/** Puts right, once hooks and middleware have run, what they may have made untrue. */
export function guardAgainstHooks(reply: FastifyReply, isStillOurs: () => boolean, applySafeguards: () => void): void {
  const { request, statusCode } = reply
  const [encoding, length, etag, vary] = ['content-encoding', 'content-length', 'etag', 'vary'].map((name) =>
    reply.getHeader(name),
  )
  // A range counts the bytes as they are, so nobody may compress it.
  const isPlainRange = statusCode === 206 && !encoding && request.headers['accept-encoding'] !== undefined
  if (isPlainRange) reply.header('content-encoding', LEAVE_AS_IT_IS)
  beforeHead(reply, () => {
    if (!isStillOurs()) return
    if (reply.getHeader('content-encoding') === LEAVE_AS_IT_IS) removeHeader(reply, 'content-encoding')
    // Middleware decides later still, and goes by this directive.
    if (isPlainRange && hasMiddleware(reply)) {
      setHeaderLate(reply, 'cache-control', [reply.getHeader('cache-control') ?? [], 'no-transform'].flat().join(', '))
    }
    applySafeguards()
    addVary(reply, vary)
    // The HEAD route that Fastify adds to a GET route says that the length is 0.
    if (request.method === 'HEAD') setHeaderLate(reply, 'content-length', length)
    // Ranges are served from the plain bytes, so nothing may invite a client to resume compressed ones.
    if (reply.getHeader('content-encoding') !== encoding) {
      for (const name of ['accept-ranges', 'last-modified', 'repr-digest']) removeHeader(reply, name)
      if (etag) setHeaderLate(reply, 'etag', weaken(String(etag)))
    }
    // Nor may a 304 give the strong tag to a client that holds the compressed bytes under the weak one.
    const held = statusCode === 304 ? parseTagList(request.headers['if-none-match'] ?? '') : []
    if (etag && held.length > 0 && held.every(isWeak)) setHeaderLate(reply, 'etag', weaken(String(etag)))
  })
}

// Headers that must hold whatever setHeaders, a hook or middleware does to the response.
import type { FastifyReply } from 'fastify'
import { beforeHead, removeHeader, setLate } from '../fastify/raw-response.ts'
import { isWeak, parseTagList, weaken } from '../http/entity-tags.ts'
import { withVary } from '../http/negotiation.ts'
import type { ResolvedType } from '../media-type/choose.ts'
import type { Exchange } from './exchange.ts'
import type { Settings } from './options.ts'

const POLICY = 'content-security-policy'

/** Adds `fields`, a list with commas, to the reply's Vary. */
export function addVary(reply: FastifyReply, fields: unknown): void {
  if (fields === undefined) return
  const members = String(fields)
    .split(',')
    .map((field) => field.trim())
  setLate(reply, 'vary', members.reduce<string | undefined>(withVary, reply.getHeader('vary')?.toString()))
}

export function applySandbox(reply: FastifyReply, mode: Settings['sandbox'], type: ResolvedType | undefined): void {
  if (mode === 'never') return
  // The headers of a 304 replace those in the client's cache, so a policy here could lift the sandbox that it holds.
  if (!type) removeHeader(reply, POLICY)
  else if (type.active && (mode === 'always' || !type.declared)) {
    const policies = [reply.getHeader(POLICY) ?? []].flat().map(String)
    // A comma separates policies, and a browser enforces every one of them.
    if (!policies.some((policy) => /(^|, )sandbox$/.test(policy)))
      setLate(reply, POLICY, [...policies, 'sandbox'].join(', '))
  }
}

/** Puts right, once hooks and middleware have run, what they may have made untrue. */
export function guardAgainstHooks(exchange: Exchange, restoreSandbox: () => void): void {
  const { reply } = exchange
  const { request, statusCode } = reply
  const [encoding, length, etag, vary] = ['content-encoding', 'content-length', 'etag', 'vary'].map((name) =>
    reply.getHeader(name),
  )
  // A range counts the bytes as they are. This is the one word that every compressor heeds.
  if (statusCode === 206 && request.headers['accept-encoding']) request.raw.headers['accept-encoding'] = 'identity'
  beforeHead(reply, () => {
    if (!exchange.open) return
    restoreSandbox()
    addVary(reply, vary)
    // The HEAD route that Fastify adds to a GET route says that the length is 0.
    if (request.method === 'HEAD') setLate(reply, 'content-length', length)
    // Ranges are served from the plain bytes, so nothing may invite a client to resume compressed ones.
    if (reply.getHeader('content-encoding') !== encoding) {
      for (const name of ['accept-ranges', 'last-modified', 'repr-digest']) removeHeader(reply, name)
      if (etag) setLate(reply, 'etag', weaken(String(etag)))
    }
    // Nor may a 304 give the strong tag to a client that holds the compressed bytes under the weak one.
    const held = statusCode === 304 ? parseTagList(request.headers['if-none-match'] ?? '') : []
    if (etag && held.length > 0 && held.every(isWeak)) setLate(reply, 'etag', weaken(String(etag)))
  })
}

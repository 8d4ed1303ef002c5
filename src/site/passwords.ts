// Holds what the two kinds of passwords share, `Basic-Auth` of `_headers` and the command's `--password-file`: the
// headers of HTTP Basic authentication (RFC 7617), and the privacy of the responses. It also checks the `user:password`
// pairs of `Basic-Auth`.

import { isUtf8 } from 'node:buffer'
import { createHash, timingSafeEqual } from 'node:crypto'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { beforeHead, removeHeader } from '../core/fastify/raw-response.ts'
import { LIFETIME_HEADER, privateWithin } from '../core/http/cache-control.ts'

const MAX_REALM_CHARS = 100

/** The requests that were passed to `markBehindPassword`. An entry is freed with its request. */
const requestsBehindPassword = new WeakSet<FastifyRequest>()

/** Returns the `user:password` pair of an Authorization header, or `undefined` if the header holds none. */
export function credentialsOf(authorization: string | undefined): string | undefined {
  const [, encoded] = /^basic +(\S+) *$/i.exec(authorization ?? '') ?? []
  if (!encoded) return undefined
  // Browsers send UTF-8, but Python's requests and other libraries send Latin-1.
  const bytes = Buffer.from(encoded, 'base64')
  return bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1')
}

/** Returns the WWW-Authenticate value that asks for a password. `realm` may be any text, and is percent-encoded. */
export function basicChallenge(realm: string): string {
  return `Basic realm="${encodeURI(realm.slice(0, MAX_REALM_CHARS).toWellFormed()) || '/'}", charset="UTF-8"`
}

/**
 * Keeps a response out of shared caches, for a hook that guards a whole app with a password. A site then treats the
 * request as it treats one under `Basic-Auth`. The headers are also corrected just before they are sent, because the
 * response may come from another route, a hook or the not-found handler.
 */
export function markBehindPassword(reply: FastifyReply): void {
  requestsBehindPassword.add(reply.request)
  beforeHead(reply, () => {
    const cacheControl = privateWithin(reply.getHeader('cache-control')?.toString(), Number.POSITIVE_INFINITY)
    for (const name of Object.keys(reply.getHeaders())) {
      if (LIFETIME_HEADER.test(name)) removeHeader(reply, name)
    }
    reply.raw.setHeader('cache-control', cacheControl)
  })
}

export function isBehindPassword(request: FastifyRequest): boolean {
  return requestsBehindPassword.has(request)
}

/**
 * The `user:password` pairs of one rule. Only their hashes are kept, so that no log line or error can reveal a pair.
 */
export class Passwords {
  readonly #hashes: Buffer[] = []

  add(pair: string): void {
    this.#hashes.push(hashCredentials(pair))
  }

  /**
   * Returns whether the Authorization header holds one of the pairs. Every pair is compared, even after a match, so
   * that the time taken reveals neither a user's name nor any part of a password.
   */
  accepts(authorization: string | undefined): boolean {
    const pair = credentialsOf(authorization)
    if (pair === undefined) return false
    const givenHash = hashCredentials(pair)
    return this.#hashes.filter((hash) => timingSafeEqual(hash, givenHash)).length > 0
  }
}

function hashCredentials(pair: string): Buffer {
  return createHash('sha256').update(pair.normalize()).digest()
}

// Checks HTTP Basic authentication (RFC 7617) against the `user:password` pairs of a site.

import { isUtf8 } from 'node:buffer'
import { createHash, timingSafeEqual } from 'node:crypto'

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
    const [, encoded] = /^basic +(\S+) *$/i.exec(authorization ?? '') ?? []
    if (!encoded) return false
    // Browsers send UTF-8, but Python's requests and other libraries send Latin-1.
    const bytes = Buffer.from(encoded, 'base64')
    const givenHash = hashCredentials(bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1'))
    return this.#hashes.filter((hash) => timingSafeEqual(hash, givenHash)).length > 0
  }
}

function hashCredentials(pair: string): Buffer {
  return createHash('sha256').update(pair.normalize()).digest()
}

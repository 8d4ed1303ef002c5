// The options that the HTTP, S3 and IPFS stores have in common, with their defaults and validation rules.

import { validateHeaderName, validateHeaderValue } from 'node:http'
import type { Dispatcher } from 'undici'
import {
  aBoolean,
  aCount,
  aNonEmptyString,
  aPositiveCount,
  aTimeout,
  isRecord,
  type Rule,
  type Rules,
} from '../../util/option-rules.ts'

export interface OriginOptions {
  /** A name that identifies this store's requests on the diagnostics channel. */
  name?: string
  /**
   * Headers to send with every request to the origin itself. They are never sent to another origin after a redirect.
   */
  headers?: Record<string, string>
  /**
   * Additional headers to pass on from the origin's responses to visitors. A name that ends in `*` matches by prefix,
   * and `*` alone matches every name.
   */
  passHeaders?: string[]
  /**
   * An undici dispatcher, for example for a proxy or a private CA. You must close it yourself. Set `connections` to the
   * number of connections that the dispatcher allows.
   */
  dispatcher?: Dispatcher
  /**
   * Milliseconds to wait for the response headers before failing with 504. The time spent on retries and in the queue
   * counts towards this limit. Default 30 000.
   */
  firstByteTimeout?: number
  /** Milliseconds for which an origin may stall in the middle of a body. Default 30 000. */
  idleTimeout?: number
  /**
   * How many times to retry after a failed connection or a status of 429, 500, 502, 503 or 504. All retries must fit
   * within `firstByteTimeout`. Default 2.
   */
  retries?: number
  /** The maximum number of connections to each origin. Every running download holds one. Default 1024. */
  connections?: number
  /** The maximum number of connections that one long read may use. Default 8. */
  parallel?: number
  /** Other origins to which redirects are followed, such as `https://cdn.example.com` or `https://*.example.com`. */
  redirectOrigins?: string[]
  /**
   * Treats a 403 as a missing object instead of failing with 502. S3 responds with 403 for a missing key if the caller
   * may not list the bucket.
   */
  forbiddenAsMissing?: boolean
}

export const DEFAULT_TIMEOUT_MS = 30_000
export const DEFAULT_CONNECTIONS = 1024

/**
 * Matches the hop-by-hop headers (RFC 9110 section 7.6.1). They concern one connection, so they are neither accepted in
 * the `headers` option nor passed on to clients.
 */
export const HOP_BY_HOP =
  /^(connection|http2-settings|keep-alive|proxy-(connection|authenticate|authentication-info|authorization)|te|trailer|transfer-encoding|upgrade)$/i

export const anHttpUrl: Rule = [
  'an http:// or https:// URL',
  (value) => URL.canParse(String(value)) && /^https?:$/.test(new URL(String(value)).protocol),
]

export const ORIGIN_RULES: Rules<OriginOptions> = {
  name: aNonEmptyString,
  headers: [
    'an object of header names and values, without hop-by-hop names such as Connection',
    (value) => isRecord(value) && Object.entries(value).every(isSendableHeader),
  ],
  passHeaders: [
    'a list of header names, each of which may end in "*", without Set-Cookie',
    (value) => Array.isArray(value) && value.every((name) => /^(?!set-cookie$)([\w.-]+\*?|\*)$/i.test(name)),
  ],
  dispatcher: ['a Dispatcher of undici 7 or later', (value) => isRecord(value) && typeof value.dispatch === 'function'],
  firstByteTimeout: aTimeout,
  idleTimeout: aTimeout,
  retries: aCount,
  connections: aPositiveCount,
  parallel: aPositiveCount,
  redirectOrigins: [
    'a list of http:// or https:// origins',
    (value) => Array.isArray(value) && value.every(anHttpUrl[1]),
  ],
  forbiddenAsMissing: aBoolean,
}

function isSendableHeader([name, value]: [string, unknown]): boolean {
  try {
    validateHeaderName(name)
    validateHeaderValue(name, value as string)
    return typeof value === 'string' && !HOP_BY_HOP.test(name)
  } catch {
    return false
  }
}

import { validateHeaderName, validateHeaderValue } from 'node:http'
import type { Dispatcher } from 'undici'
import {
  aBoolean,
  aCount,
  aPositiveCount,
  aText,
  aTimeout,
  isRecord,
  type Rule,
  type Rules,
} from '../../util/option-rules.ts'

export interface OriginOptions {
  /** Tells its requests from those of other stores on the diagnostics channel. */
  name?: string
  /** Sent with every request to the origin itself, and never to another that it redirects to. */
  headers?: Record<string, string>
  /** More of the origin's headers to pass on to clients. `*` ends a prefix, and alone stands for all. */
  passHeaders?: string[]
  /** For a proxy or a private CA. You close it, and `connections` should say how many it allows. */
  dispatcher?: Dispatcher
  /** Milliseconds until an origin that has not answered gives a 504, retries and queueing included. Default 30 000. */
  firstByteTimeout?: number
  /** Milliseconds for which an origin may stall in the middle of a body. Default 30 000. */
  idleTimeout?: number
  /** More tries after a failed connection or a 429, 500, 502, 503 or 504, within `firstByteTimeout`. Default 2. */
  retries?: number
  /** Connections to each origin; every running download holds one. Default 1024. */
  connections?: number
  /** The connections that one long read may use. Default 8. */
  parallel?: number
  /** Other origins to which redirects are followed, such as `https://cdn.example.com` or `https://*.example.com`. */
  redirectOrigins?: string[]
  /** Cures a 502 for missing keys, to which S3 answers 403 where listing is not allowed. */
  forbiddenAsMissing?: boolean
}

export const DEFAULT_TIMEOUT = 30_000
export const DEFAULT_CONNECTIONS = 1024

/** These are about one connection, and so are neither sent for the user nor passed on (RFC 9110 section 7.6.1). */
export const HOP_BY_HOP =
  /^(connection|http2-settings|keep-alive|proxy-(connection|authenticate|authentication-info|authorization)|te|trailer|transfer-encoding|upgrade)$/i

export const anHttpUrl: Rule = [
  'an http:// or https:// URL',
  (value) => URL.canParse(String(value)) && /^https?:$/.test(new URL(String(value)).protocol),
]

export const ORIGIN_RULES: Rules<OriginOptions> = {
  name: aText,
  headers: [
    'an object of header names and values, without hop-by-hop names such as Connection',
    (value) => isRecord(value) && Object.entries(value).every(isHeader),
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

function isHeader([name, value]: [string, unknown]): boolean {
  try {
    validateHeaderName(name)
    validateHeaderValue(name, value as string)
    return typeof value === 'string' && !HOP_BY_HOP.test(name)
  } catch {
    return false
  }
}

// Builds and checks the URLs at an origin: the path of a key, the target of a redirect, and the id of a store.

import { createHash } from 'node:crypto'
import { unescape as percentDecode } from 'node:querystring'
import { DOT_SEGMENT, pathOf, queryOf } from '../../core/http/url.ts'
import { originFailure, type Transfer } from './transfer.ts'

/**
 * Returns whether `key` can name an object under a base path. A key that ends in a slash cannot, because an origin
 * might respond to it with a listing.
 */
export function isObjectKey(key: unknown): key is string {
  if (typeof key !== 'string' || !key.isWellFormed() || key.includes('\0') || DOT_SEGMENT.test(key)) return false
  return /[^/]$/.test(key)
}

/** Percent-encodes everything except the unreserved characters of RFC 3986, as Signature Version 4 requires. */
export function encodeStrictly(text: string): string {
  return encodeURIComponent(text).replace(
    /[!'()*]/g,
    (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`,
  )
}

/** Percent-encodes a key for use as a path, keeping its slashes. */
export function encodePath(key: string): string {
  return /^[\w./~-]*$/.test(key) ? key : encodeStrictly(key).replaceAll('%2F', '/')
}

const REDIRECT_STATUSES = new Set([301, 302, 303, 307, 308])

export interface OriginUrl {
  origin: string
  /**
   * The percent-encoded path and query. A path that is built from a key is never passed through a URL parser, because
   * the parser would resolve `.` and `..` segments.
   */
  path: string
}

export function isRedirectResponse(transfer: Transfer): boolean {
  return REDIRECT_STATUSES.has(transfer.status) && Boolean(transfer.header('location'))
}

/** Returns the target of a redirect. Throws unless the target is at `homeOrigin` or one of `trustedOrigins`. */
export function redirectTarget(
  from: OriginUrl,
  transfer: Transfer,
  homeOrigin: string,
  trustedOrigins: string[],
): OriginUrl {
  // Escape the raw bytes. Many servers put UTF-8 directly into Location, which then arrives decoded as Latin-1.
  const location = escapeBytes(transfer.header('location') ?? '')
  const base = from.origin + from.path
  const url = URL.canParse(location, base) ? new URL(location, base) : undefined
  if (!url || (url.origin !== homeOrigin && !trustedOrigins.some((pattern) => matchesOriginPattern(pattern, url))))
    throw originFailure(`${transfer.label} redirected to ${url?.origin ?? 'no URL'}, which is not in redirectOrigins`)
  // Copy the request's query to a redirect target that has none, but only if both URLs are at the store's own origin
  // (`homeOrigin`). The query of the store's base URL is a credential. Like the store's headers, it must never be sent
  // to another origin.
  if (url.origin === homeOrigin && from.origin === homeOrigin) url.search ||= queryOf(from.path)
  return { origin: url.origin, path: url.pathname + url.search }
}

/** Returns whether a URL's origin matches `pattern`. A star matches the host's first label: `https://*.example.com`. */
function matchesOriginPattern(pattern: string, { origin }: URL): boolean {
  return pattern === origin || pattern === origin.replace(/(?<=\/\/)[^.]+/, '*')
}

/**
 * Percent-encodes every byte that is not visible ASCII, since such bytes are not allowed in an HTTP request target.
 * Each character of `text` must stand for one byte, as in Latin-1.
 */
export function escapeBytes(text: string): string {
  return text.replace(
    /[^!-~]/g,
    (byte) => `%${(byte.charCodeAt(0) & 0xff).toString(16).toUpperCase().padStart(2, '0')}`,
  )
}

/** Returns whether a redirect only adds a trailing slash, which is how servers say that a path is a folder. */
export function isFolderRedirect(from: OriginUrl, to: OriginUrl): boolean {
  const fromPath = percentDecode(pathOf(from.path))
  const toPath = percentDecode(pathOf(to.path))
  return from.origin === to.origin && toPath === `${fromPath}/`
}

/**
 * Returns a store's id: the base URL, followed by a hash of the headers and `selectors`. Selectors are the other
 * settings that may change what the URL serves, such as a query or an account. Headers and selectors are hashed because
 * they may be secret.
 */
export function originId(base: string, headers: Record<string, string> = {}, ...selectors: string[]): string {
  const fields = Object.entries(headers).map(([name, value]) => `${name.toLowerCase()}: ${value}`)
  const digest = createHash('sha256').update(JSON.stringify([fields.sort(), selectors]))
  return `${base}#${digest.digest('hex').slice(0, 32)}`
}

// The URLs at an origin: those of keys, those of redirects, and the one that names the store.

import { createHash } from 'node:crypto'
import { unescape as percentDecode } from 'node:querystring'
import { DOT_SEGMENT, pathOf, queryOf } from '../../core/http/url.ts'
import { originFailure, type Transfer } from './transfer.ts'

/** Whether `key` can name an object under a base path. A folder is no object: an origin might answer with a listing. */
export function isObjectKey(key: unknown): key is string {
  if (typeof key !== 'string' || !key.isWellFormed() || key.includes('\0') || DOT_SEGMENT.test(key)) return false
  return /[^/]$/.test(key)
}

/** Escapes all but the unreserved characters of RFC 3986, as SigV4 requires. */
export function encodeStrictly(text: string): string {
  return encodeURIComponent(text).replace(
    /[!'()*]/g,
    (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`,
  )
}

export function encodePath(key: string): string {
  return /^[\w./~-]*$/.test(key) ? key : encodeStrictly(key).replaceAll('%2F', '/')
}

const REDIRECTS = new Set([301, 302, 303, 307, 308])

export interface OriginUrl {
  origin: string
  /** Already encoded. It never passes through a URL parser, which would resolve dot segments. */
  path: string
}

export function isRedirect(transfer: Transfer): boolean {
  return REDIRECTS.has(transfer.status) && Boolean(transfer.header('location'))
}

/** Where `transfer` leads, which must be at `home` or one of the `trusted` origins. */
export function follow(from: OriginUrl, transfer: Transfer, home: string, trusted: string[]): OriginUrl {
  // Many servers put UTF-8 straight into the header, which arrives as Latin-1.
  const location = escapeBytes(transfer.header('location') ?? '')
  const base = from.origin + from.path
  const url = URL.canParse(location, base) ? new URL(location, base) : undefined
  if (!url || (url.origin !== home && !trusted.some((pattern) => isOriginOf(pattern, url))))
    throw originFailure(`${transfer.label} redirected to ${url?.origin ?? 'no URL'}, which is not in redirectOrigins`)
  // The base URL's query is a credential like the headers.
  if (url.origin === home && from.origin === home) url.search ||= queryOf(from.path)
  return { origin: url.origin, path: url.pathname + url.search }
}

/** A star in `pattern` stands for one label of the host. */
function isOriginOf(pattern: string, { origin }: URL): boolean {
  return pattern === origin || pattern === origin.replace(/(?<=\/\/)[^.]+/, '*')
}

/** Percent-encodes what a request's target cannot hold, in text that has one character for each byte. */
export function escapeBytes(text: string): string {
  return text.replace(
    /[^!-~]/g,
    (byte) => `%${(byte.charCodeAt(0) & 0xff).toString(16).toUpperCase().padStart(2, '0')}`,
  )
}

export function isFolderOf(from: OriginUrl, to: OriginUrl): boolean {
  const [name, folder] = [from, to].map(({ path }) => percentDecode(pathOf(path)))
  return from.origin === to.origin && folder === `${name}/`
}

/** A store's id: where it is, and a hash of all else that may select other objects there, since that may be secret. */
export function originId(base: string, headers: Record<string, string> = {}, ...selectors: string[]): string {
  const fields = Object.entries(headers).map(([name, value]) => `${name.toLowerCase()}: ${value}`)
  const digest = createHash('sha256').update(JSON.stringify([fields.sort(), selectors]))
  return `${base}#${digest.digest('hex').slice(0, 32)}`
}

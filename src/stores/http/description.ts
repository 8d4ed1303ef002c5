// Turns the headers of an origin's response into the description of an object: its validators, type, freshness and byte
// range. An origin's header can reach a visitor only if this file reads it.

import { isWeakSourceTag, metadataOf, originOf } from '../../core/content/description.ts'
import type { Description, Metadata, Origin, Span } from '../../core/content/types.ts'
import { cappedLifetime, grantsLifetime, statedLifetime } from '../../core/http/cache-control.ts'
import { parseHttpDate } from '../../core/http/dates.ts'
import { parseDisposition } from '../../core/http/disposition.ts'
import { parseCodings } from '../../core/http/negotiation.ts'
import { DIGEST_OF_BODY, parseContentRange } from '../../core/http/ranges.ts'
import { isFixedDate } from '../shared/file-version.ts'
import { HOP_BY_HOP } from './options.ts'
import { fromUserMetadata } from './recorded.ts'
import { originFailure, type Transfer } from './transfer.ts'

export type RemoteDescription = Metadata & { origin: Origin }

/** A greater Age is treated as this value (RFC 9111 section 1.2.2). */
const MAX_AGE_SECONDS = 2 ** 31

/** The headers that are passed on by default, because they describe or protect an object wherever it is served from. */
const PASSED_BY_DEFAULT = [
  'cdn-cache-control',
  'cloudflare-cdn-cache-control',
  'content-language',
  'content-security-policy',
  'content-security-policy-report-only',
  'cross-origin-embedder-policy',
  'cross-origin-opener-policy',
  'cross-origin-resource-policy',
  'expires',
  'permissions-policy',
  'referrer-policy',
  'surrogate-control',
  'vary',
  'x-frame-options',
  'x-robots-tag',
  'x-xss-protection',
]
/**
 * The headers that are never copied from the origin to visitors:
 *  - Most of them are kept as the object's metadata, or are computed for each response.
 *  - Set-Cookie would be cached, and would then reach every visitor.
 *  - Basic-Auth lists a static site's passwords. A host that does not support this setting sends it out as a header.
 */
const NEVER_PASSED =
  /^(accept-ranges|age|basic-auth|cache-(control|status)|content-(disposition|encoding|length|range|type)|etag|last-modified|location|set-cookie|x-content-type-options)$/

/** Tells whether an origin's header, given its lower-case name, is passed on to clients. */
export type HeaderFilter = (name: string) => boolean

/** Returns the filter for the default headers and those that the `passHeaders` option adds. */
export function headerFilter(passHeaders: string[] = []): HeaderFilter {
  const patterns = passHeaders.map((pattern) => pattern.toLowerCase())
  const names = new Set([...PASSED_BY_DEFAULT, ...patterns])
  const prefixes = patterns.filter((pattern) => pattern.endsWith('*')).map((pattern) => pattern.slice(0, -1))
  return (name) =>
    (names.has(name) || prefixes.some((prefix) => name.startsWith(prefix))) &&
    !NEVER_PASSED.test(name) &&
    !HOP_BY_HOP.test(name)
}

/** Returns only the fields of a response that tell one version of an object from another. */
export function responseVersion(transfer: Transfer): RemoteDescription {
  return {
    etag: ifPrintableAscii(transfer.header('etag')),
    lastModified: lastModifiedOf(transfer),
    encoding: parseCodings(ifPrintableAscii(transfer.header('content-encoding'))).join(', ') || undefined,
    origin: { validatedAt: transfer.requestedAt, date: parseHttpDate(transfer.header('date')) },
  }
}

/**
 * Returns the full description of the object in a response. If redirects led to the response, they restrict how the
 * object is cached.
 */
export function describeResponse(transfer: Transfer, isPassedOn: HeaderFilter): RemoteDescription {
  return limitByRedirects(describeSingleResponse(transfer, headersToPassOn(transfer, isPassedOn)), transfer)
}

/**
 * Returns `cached` updated with the headers of a 304 response (RFC 9111 section 4.3.4), or `undefined` if the response
 * is about another version.
 */
export function refreshDescription(
  cached: Description,
  transfer: Transfer,
  isPassedOn: HeaderFilter,
): RemoteDescription | undefined {
  const cachedOrigin = originOf(cached)
  const merged = {
    ...cachedOrigin.headers,
    ...headersToPassOn(transfer, isPassedOn, cachedOrigin.headers?.date !== undefined),
  }
  const update = describeSingleResponse(transfer, Object.keys(merged).length > 0 ? merged : undefined)
  // Accept the strong form of a cached weak ETag. A compressing proxy weakens the ETag, but might leave it strong in a
  // 304.
  if (update.etag && update.etag !== cached.etag && `W/${update.etag}` !== cached.etag) return undefined
  // Compare the dates too. When an object's metadata is replaced, S3 gives it a new date but keeps its ETag.
  if (update.lastModified && update.lastModified.getTime() !== cached.lastModified?.getTime()) return undefined
  const { disposition } = update.origin
  const refreshed = {
    ...metadataOf(cached),
    type: update.type ?? cached.type,
    name: disposition ? update.name : cached.name,
    cacheControl: update.cacheControl ?? cached.cacheControl,
    origin: {
      ...update.origin,
      disposition: disposition ?? cachedOrigin.disposition,
      seeking: cachedOrigin.seeking,
      recordedType: update.origin.recordedType ?? cachedOrigin.recordedType,
      // Keep the Date of the response that carried the bytes. Last-Modified counts as a strong validator if it is at
      // least a second older than Date. The 304 has a later Date, which could wrongly make Last-Modified look strong.
      date: cachedOrigin.date ?? cachedOrigin.validatedAt,
    },
  }
  return limitByRedirects(refreshed, transfer)
}

/**
 * Builds an object's description (type, validators and freshness) from one response, ignoring any redirects that led to
 * the response. `headers` are the headers to pass on to clients.
 */
function describeSingleResponse(transfer: Transfer, headers: Origin['headers']): RemoteDescription {
  const header = transfer.header('content-disposition')
  const disposition = header ? parseDisposition(header) : undefined
  const { etag, lastModified, encoding, origin } = responseVersion(transfer)
  const ageSeconds = responseAgeSeconds(transfer, origin.date)
  const type = transfer.header('content-type')
  const recorded = fromUserMetadata(transfer)
  // An object can have two dates: the origin's Last-Modified, and a date that the uploader saved in the metadata. Use
  // the uploader's date only if there is a strong ETag. Otherwise Last-Modified is needed to tell versions apart.
  const hasStrongTag = etag !== undefined && !isWeakSourceTag(etag)
  return {
    type,
    name: disposition?.filename ?? recorded.name,
    etag,
    lastModified: (hasStrongTag ? recorded.lastModified : undefined) ?? lastModified,
    encoding,
    // Replace invalid characters instead of dropping the header, which would drop a `private` directive too.
    cacheControl: transfer.header('cache-control')?.replace(/[^\t -~]/g, '?') || undefined,
    origin: {
      disposition: disposition?.kind,
      validatedAt: transfer.requestedAt - (ageSeconds ?? 0) * 1000,
      date: origin.date,
      aged: ageSeconds !== undefined,
      expiresAfter: msUntilExpires(headers?.expires, origin.date ?? transfer.requestedAt),
      headers,
      seeking: undefined,
      recordedType: type && recorded.isUndeclaredPage ? { type, declared: false } : undefined,
    },
  }
}

/**
 * Returns the origin's headers that go on to clients. Date is included along with Expires, because the lifetime is the
 * difference between the two. A checksum header such as Content-Digest is left out if the body is only a part of the
 * object.
 */
function headersToPassOn(transfer: Transfer, isPassedOn: HeaderFilter, withDate = false): Origin['headers'] {
  const hopByHopNames = transfer.header('connection')?.toLowerCase().split(/ *, */)
  const isPart =
    transfer.status === 206 && parseContentRange(transfer.header('content-range'))?.size !== transfer.contentLength
  let headers: Origin['headers']
  for (const name of transfer.headerNames) {
    const isWanted = isPassedOn(name) || (name === 'date' && (withDate || transfer.header('expires') !== undefined))
    if (!isWanted || hopByHopNames?.includes(name) || (isPart && DIGEST_OF_BODY.test(name))) continue
    headers ??= {}
    headers[name] = transfer.header(name)?.replace(/[^\t -~\x80-\xff]/g, '?') ?? ''
  }
  return headers
}

/**
 * Restricts the caching of an object that was reached through redirects. The redirects are part of the response, so the
 * object may not be cached for longer, or shared more widely, than any of the redirects allows.
 */
function limitByRedirects(description: RemoteDescription, { redirects }: Transfer): RemoteDescription {
  for (const redirect of redirects) {
    const { cacheControl, origin } = describeSingleResponse(redirect, headersToPassOn(redirect, headerFilter()))
    const isPermanent = redirect.status === 301 || redirect.status === 308
    const stated = statedLifetime(cacheControl, origin.expiresAfter)
    if (isPermanent && stated === undefined && !cacheControl) continue
    // The resulting lifetime will count from when the object was validated. If the redirect was validated earlier, part
    // of its lifetime had already passed by then, so subtract that part.
    const validationGapMs = (origin.validatedAt ?? 0) - (description.origin.validatedAt ?? 0)
    const redirectLifetime = stated === undefined ? undefined : Math.max(stated + Math.min(validationGapMs, 0), 0)
    const objectLifetime = statedLifetime(description.cacheControl, description.origin.expiresAfter)
    // Use the shorter of the two cache lifetimes. If a permanent redirect states no lifetime, the object keeps its own.
    // If a temporary redirect states no lifetime, the object gets none.
    let lifetime: number | undefined
    if (redirectLifetime !== undefined) lifetime = Math.min(redirectLifetime, objectLifetime ?? redirectLifetime)
    else if (isPermanent) lifetime = objectLifetime
    description.cacheControl = cappedLifetime([description.cacheControl, cacheControl], lifetime)
    const headers = Object.entries(description.origin.headers ?? {}).filter(
      ([name, value]) => name !== 'expires' && !grantsLifetime(name, value),
    )
    Object.assign(description.origin, {
      expiresAfter: undefined,
      longestLifetime: objectLifetime ?? description.origin.longestLifetime,
      headers: Object.fromEntries(headers),
    })
  }
  return description
}

/**
 * Returns the span of the object that a 200 or 206 response holds, and the object's size if it is known. A 200 without
 * Content-Length has an infinite length. If the headers contradict each other, it closes the transfer and throws.
 */
export function extentOf(transfer: Transfer): Span & { size?: number } {
  const { status, contentLength, label } = transfer
  const header = transfer.header('content-range')
  const range = parseContentRange(header)
  const lengthsAgree = range && range.length === (contentLength ?? range.length)
  // Accept Content-Range on a 200 too, because some origins send only the requested range but still use status 200.
  if (lengthsAgree && (status === 206 || (status === 200 && contentLength !== undefined))) return range
  const isWholeObject = !range || range.length === range.size || range.size === contentLength
  if (status === 200 && isWholeObject)
    return { offset: 0, length: contentLength ?? Number.POSITIVE_INFINITY, size: contentLength }
  transfer.close()
  throw originFailure(`${label} answered ${status} with Content-Range ${header} and Content-Length ${contentLength}`)
}

/**
 * Returns Last-Modified, or `undefined` if it is one of the constant dates that reproducible builds give to every file.
 * Such a date cannot tell two versions apart. The Unix epoch is also such a date, but it is returned unchanged.
 */
function lastModifiedOf(transfer: Transfer): Date | undefined {
  const time = parseHttpDate(transfer.header('last-modified'))
  if (time === undefined) return undefined
  return time !== 0 && isFixedDate(BigInt(time) * 1_000_000n) ? undefined : new Date(time)
}

/**
 * Returns the age of a response in seconds. The age is the greater of two numbers: the first value in the Age header,
 * and the time since the Date header (the "apparent age"). See RFC 9111 sections 4.2.3 and 5.1.
 */
function responseAgeSeconds(transfer: Transfer, date: number | undefined): number | undefined {
  const [, digits] = /^(\d+)[ \t]*(,|$)/.exec(transfer.header('age') ?? '') ?? []
  const stated = digits === undefined ? undefined : Math.min(Number(digits), MAX_AGE_SECONDS)
  const receivedAt = new Date()
  // Ignore a Date of zero, which comes from a server without a clock.
  const apparentAge = date ? Math.floor((receivedAt.getTime() - date) / 1000) : 0
  // Ignore an apparent age of one second. Date is truncated to whole seconds, so a new response may seem that old.
  return apparentAge > 1 ? Math.max(apparentAge, stated ?? 0) : stated
}

/**
 * Returns the milliseconds from `date` to Expires. An invalid Expires means "already expired" (RFC 9111 section 5.3).
 */
function msUntilExpires(expires: string | undefined, date: number): number | undefined {
  return expires === undefined ? undefined : Math.max((parseHttpDate(expires) ?? 0) - date, 0)
}

/** Returns `value` if it consists of printable ASCII and tabs, and otherwise `undefined`. */
function ifPrintableAscii(value: string | undefined): string | undefined {
  return value && /^[\t -~]+$/.test(value) ? value : undefined
}

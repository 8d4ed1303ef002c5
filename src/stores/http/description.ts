// What an origin's headers say about an object. Nothing that is not read here reaches a client.
import { metadataOf, originOf } from '../../core/content/description.ts'
import type { Description, Metadata, Origin, Span } from '../../core/content/types.ts'
import { cappedLifetime, grantsLifetime, statedLifetime } from '../../core/http/cache-control.ts'
import { parseHttpDate } from '../../core/http/dates.ts'
import { parseDisposition } from '../../core/http/disposition.ts'
import { parseCodings } from '../../core/http/negotiation.ts'
import { DIGEST_OF_BODY, parseContentRange } from '../../core/http/ranges.ts'
import { isFixedDate } from '../shared/file-version.ts'
import { HOP_BY_HOP } from './options.ts'
import { originFailure, type Transfer } from './transfer.ts'

export type RemoteDescription = Metadata & { origin: Origin }

/** What a greater Age counts as (RFC 9111 section 1.2.2). */
const GREATEST_AGE = 2 ** 31

/** These describe or guard an object, wherever it is served from. */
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
 * These are metadata, or are worked out for each response. A cookie would go to every client of a cache, and Basic-Auth
 * holds the passwords of a site whose host does not enforce them.
 */
const NEVER_PASSED =
  /^(accept-ranges|age|basic-auth|cache-(control|status)|content-(disposition|encoding|length|range|type)|etag|last-modified|location|set-cookie|x-content-type-options)$/

/** Whether a header of the origin, by its name in lower case, goes on to clients. */
export type HeaderFilter = (name: string) => boolean

export function headerFilter(passHeaders: string[] = []): HeaderFilter {
  const patterns = passHeaders.map((pattern) => pattern.toLowerCase())
  const names = new Set([...PASSED_BY_DEFAULT, ...patterns])
  const prefixes = patterns.filter((pattern) => pattern.endsWith('*')).map((pattern) => pattern.slice(0, -1))
  return (name) =>
    (names.has(name) || prefixes.some((prefix) => name.startsWith(prefix))) &&
    !NEVER_PASSED.test(name) &&
    !HOP_BY_HOP.test(name)
}

/** All that tells one version from another. */
export function versionOf(transfer: Transfer): RemoteDescription {
  return {
    etag: printable(transfer.header('etag')),
    lastModified: lastModifiedOf(transfer),
    encoding: parseCodings(printable(transfer.header('content-encoding'))).join(', ') || undefined,
    origin: { validatedAt: transfer.requestedAt, date: parseHttpDate(transfer.header('date')) },
  }
}

export function describe(transfer: Transfer, passes: HeaderFilter): RemoteDescription {
  return underRedirects(describeAlone(transfer, passedHeaders(transfer, passes)), transfer)
}

/** `cached` as a 304 leaves it (RFC 9111 section 4.3.4), or `undefined` if that answer is about another version. */
export function refresh(cached: Description, transfer: Transfer, passes: HeaderFilter): RemoteDescription | undefined {
  const known = originOf(cached)
  const merged = { ...known.headers, ...passedHeaders(transfer, passes, known.headers?.date !== undefined) }
  const update = describeAlone(transfer, Object.keys(merged).length > 0 ? merged : undefined)
  // Compressing proxies weaken a tag, and may forget to in a 304.
  if (update.etag && update.etag !== cached.etag && `W/${update.etag}` !== cached.etag) return undefined
  // S3 gives an object whose metadata was replaced a new date and the same tag.
  if (update.lastModified && update.lastModified.getTime() !== cached.lastModified?.getTime()) return undefined
  const { disposition } = update.origin
  const refreshed = {
    ...metadataOf(cached),
    type: update.type ?? cached.type,
    name: disposition ? update.name : cached.name,
    cacheControl: update.cacheControl ?? cached.cacheControl,
    origin: {
      ...update.origin,
      disposition: disposition ?? known.disposition,
      seeking: known.seeking,
      // The Date stays that of the bytes: a later one would make a validator look strong that was not.
      date: known.date ?? known.validatedAt,
    },
  }
  return underRedirects(refreshed, transfer)
}

function describeAlone(transfer: Transfer, headers: Origin['headers']): RemoteDescription {
  const header = transfer.header('content-disposition')
  const disposition = header ? parseDisposition(header) : undefined
  const { etag, lastModified, encoding, origin } = versionOf(transfer)
  const age = ageOf(transfer, origin.date)
  return {
    type: transfer.header('content-type'),
    name: disposition?.filename,
    etag,
    lastModified,
    encoding,
    // Dropping it for one odd character would drop its `private` too.
    cacheControl: transfer.header('cache-control')?.replace(/[^\t -~]/g, '?') || undefined,
    origin: {
      disposition: disposition?.kind,
      validatedAt: transfer.requestedAt - (age ?? 0) * 1000,
      date: origin.date,
      aged: age !== undefined,
      expiresAfter: expiresAfter(headers?.expires, origin.date ?? transfer.requestedAt),
      headers,
      seeking: undefined,
    },
  }
}

/** An Expires is measured against the Date of the same clock, so that goes with it. */
function passedHeaders(transfer: Transfer, passes: HeaderFilter, withDate = false): Origin['headers'] {
  const ofThisHop = transfer.header('connection')?.toLowerCase().split(/ *, */)
  const isPart =
    transfer.status === 206 && parseContentRange(transfer.header('content-range'))?.size !== transfer.contentLength
  let headers: Origin['headers']
  for (const name of transfer.headerNames) {
    const isDue = passes(name) || (name === 'date' && (withDate || transfer.header('expires') !== undefined))
    if (!isDue || ofThisHop?.includes(name) || (isPart && DIGEST_OF_BODY.test(name))) continue
    headers ??= {}
    headers[name] = transfer.header(name)?.replace(/[^\t -~\x80-\xff]/g, '?') ?? ''
  }
  return headers
}

/** The way to an object is part of the answer, which thus lives no longer and reaches no further than each redirect. */
function underRedirects(description: RemoteDescription, { redirects }: Transfer): RemoteDescription {
  for (const redirect of redirects) {
    const { cacheControl, origin } = describeAlone(redirect, passedHeaders(redirect, headerFilter()))
    const isPermanent = redirect.status === 301 || redirect.status === 308
    const stated = statedLifetime(cacheControl, origin.expiresAfter)
    if (isPermanent && stated === undefined && !cacheControl) continue
    // Both count from when the object was vouched for, which may be earlier or later than the redirect was.
    const headStart = (origin.validatedAt ?? 0) - (description.origin.validatedAt ?? 0)
    const allowed = stated === undefined ? undefined : Math.max(stated + Math.min(headStart, 0), 0)
    const own = statedLifetime(description.cacheControl, description.origin.expiresAfter)
    const lifetime = allowed === undefined ? (isPermanent ? own : undefined) : Math.min(allowed, own ?? allowed)
    description.cacheControl = cappedLifetime([description.cacheControl, cacheControl], lifetime)
    const headers = Object.entries(description.origin.headers ?? {}).filter(
      ([name, value]) => name !== 'expires' && !grantsLifetime(name, value),
    )
    Object.assign(description.origin, {
      expiresAfter: undefined,
      longestLifetime: own ?? description.origin.longestLifetime,
      headers: Object.fromEntries(headers),
    })
  }
  return description
}

/** Which bytes a 200 or 206 holds, and of how many. A 200 that states no length has infinitely many. */
export function extentOf(transfer: Transfer): Span & { size?: number } {
  const { status, contentLength, label } = transfer
  const header = transfer.header('content-range')
  const range = parseContentRange(header)
  const lengthsAgree = range && range.length === (contentLength ?? range.length)
  // Some origins answer a range with 200; what they send is still only that range.
  if (lengthsAgree && (status === 206 || (status === 200 && contentLength !== undefined))) return range
  const whole = !range || range.length === range.size || range.size === contentLength
  if (status === 200 && whole)
    return { offset: 0, length: contentLength ?? Number.POSITIVE_INFINITY, size: contentLength }
  transfer.close()
  throw originFailure(`${label} answered ${status} with Content-Range ${header} and Content-Length ${contentLength}`)
}

/** A build tool's stamp tells no two versions apart. The epoch itself is passed on as the origin states it. */
function lastModifiedOf(transfer: Transfer): Date | undefined {
  const time = parseHttpDate(transfer.header('last-modified'))
  if (time === undefined) return undefined
  return time !== 0 && isFixedDate(BigInt(time) * 1_000_000n) ? undefined : new Date(time)
}

/** In seconds: the first member of Age, or what an old Date shows if that is more (RFC 9111 sections 4.2.3 and 5.1). */
function ageOf(transfer: Transfer, date: number | undefined): number | undefined {
  const [, digits] = /^(\d+)[ \t]*(,|$)/.exec(transfer.header('age') ?? '') ?? []
  const stated = digits === undefined ? undefined : Math.min(Number(digits), GREATEST_AGE)
  const receivedAt = new Date()
  // A Date of zero comes from a server without a clock.
  const apparent = date ? Math.floor((receivedAt.getTime() - date) / 1000) : 0
  // Date is cut to whole seconds, so a new response may seem a second old.
  return apparent > 1 ? Math.max(apparent, stated ?? 0) : stated
}

/** An invalid date means "already expired" (RFC 9111 section 5.3). */
function expiresAfter(expires: string | undefined, date: number): number | undefined {
  return expires === undefined ? undefined : Math.max((parseHttpDate(expires) ?? 0) - date, 0)
}

function printable(value: string | undefined): string | undefined {
  return value && /^[\t -~]+$/.test(value) ? value : undefined
}

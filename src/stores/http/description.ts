// What an origin's headers say about an object. Nothing that is not read here reaches a client.

import { metadataOf, originOf } from '../../content/description.ts'
import type { Description, Metadata, Origin, Span } from '../../content/types.ts'
import { isFixedDate } from '../../disk/file-version.ts'
import { parseHttpDate } from '../../http/dates.ts'
import { parseDisposition } from '../../http/disposition.ts'
import { parseCodings } from '../../http/negotiation.ts'
import { parseContentRange } from '../../http/ranges.ts'
import { originFailure, type Transfer } from './transfer.ts'

export type RemoteDescription = Metadata & { origin: Origin }

/** What a greater Age counts as (RFC 9111 section 1.2.2). */
const GREATEST_AGE = 2 ** 31

export function describe(transfer: Transfer): RemoteDescription {
  const header = transfer.header('content-disposition')
  const disposition = header ? parseDisposition(header) : undefined
  const date = parseHttpDate(transfer.header('date'))
  const age = ageOf(transfer, date)
  return {
    type: transfer.header('content-type'),
    name: disposition?.filename,
    etag: printable(transfer.header('etag')),
    lastModified: lastModifiedOf(transfer),
    encoding: parseCodings(printable(transfer.header('content-encoding'))).join(', ') || undefined,
    cacheControl: printable(transfer.header('cache-control')),
    origin: {
      disposition: disposition?.kind,
      validatedAt: transfer.requestedAt - (age ?? 0) * 1000,
      date,
      aged: age !== undefined,
      expiresAfter: expiresAfter(transfer, date),
      headers: transfer.header('vary')?.includes('*') ? { vary: '*' } : undefined,
      seeking: undefined,
    },
  }
}

/** `cached` as a 304 leaves it (RFC 9111 section 4.3.4), or `undefined` if that answer is about another version. */
export function refresh(cached: Description, transfer: Transfer): RemoteDescription | undefined {
  const update = describe(transfer)
  if (update.etag && update.etag !== cached.etag) return undefined
  // S3 gives an object whose metadata was replaced a new date and the same tag.
  if (update.lastModified && update.lastModified.getTime() !== cached.lastModified?.getTime()) return undefined
  const known = originOf(cached)
  const { validatedAt, aged, disposition } = update.origin
  const { expiresAfter = known.expiresAfter, headers = known.headers } = update.origin
  // The Date stays that of the bytes: a later one would make a validator look strong that was not.
  const date = known.date ?? known.validatedAt
  return {
    ...metadataOf(cached),
    type: update.type ?? cached.type,
    name: disposition ? update.name : cached.name,
    cacheControl: update.cacheControl ?? cached.cacheControl,
    origin: {
      ...known,
      disposition: disposition ?? known.disposition,
      validatedAt,
      date,
      aged,
      expiresAfter,
      headers,
    },
  }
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
function expiresAfter(transfer: Transfer, date: number | undefined): number | undefined {
  const expires = transfer.header('expires')
  if (expires === undefined) return undefined
  return Math.max((parseHttpDate(expires) ?? 0) - (date ?? transfer.requestedAt), 0)
}

function printable(value: string | undefined): string | undefined {
  return value && /^[\t -~]+$/.test(value) ? value : undefined
}

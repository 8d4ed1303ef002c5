// Makes content of whatever an app or a store hands in.

import { isAnyArrayBuffer, isUint8Array } from 'node:util/types'
import { withOrigin } from '../content/description.ts'
import { blobContent, bufferContent, isStream, streamContent } from '../content/sources.ts'
import type { AnyContent, Content, StreamContent } from '../content/types.ts'
import { InvalidSource, OriginFailed } from '../errors.ts'
import { parseHttpDate } from '../http/dates.ts'
import { parseDisposition } from '../http/disposition.ts'
import { toEntityTag, weaken } from '../http/entity-tags.ts'
import type { HeldSource } from './options.ts'
import type { ResponseScope } from './scope.ts'

type Owner = Pick<ResponseScope, 'own'>

/** The codings that fetch undoes. It leaves a body alone that has any other. */
const DECODED =
  Number.parseInt(process.versions.undici ?? '', 10) >= 7 ? /^((x-)?gzip|deflate|br|zstd)$/ : /^((x-)?gzip|deflate|br)$/

/** Gives content that `owner` closes, or `undefined` for a miss. Throws if `source` is no content. */
export function adopt(owner: Owner, source: HeldSource): AnyContent | undefined {
  if (source === undefined || source === null) return undefined
  if (isUint8Array(source)) return bufferContent(source)
  if (isAnyArrayBuffer(source)) return bufferContent(new Uint8Array(source))
  if (source instanceof Blob) return blobContent(source)
  if (isResponse(source)) return adoptResponse(owner, source)
  const content = isStream(source) ? streamContent(source) : (source as AnyContent)
  owner.own(content)
  if (content.size === undefined && typeof (content as StreamContent).stream === 'function') return content
  if (content.size === undefined || typeof (content as Content).read !== 'function') {
    throw new InvalidSource('it needs "size" and "read"; wrap a string in bufferContent()')
  }
  if (Number.isSafeInteger(content.size) && content.size >= 0) return content
  throw new InvalidSource('"size" must be a whole number, 0 or more')
}

/** By its tag, since undici and other packages each have a class of their own. */
function isResponse(source: object): source is Response {
  return Object(source)[Symbol.toStringTag] === 'Response'
}

function adoptResponse(owner: Owner, { status, body, bodyUsed, headers, url }: Response): AnyContent | undefined {
  const content = body && !bodyUsed ? streamContent(body) : streamContent(async function* () {})
  owner.own(content)
  if (status === 404) return undefined
  if (status !== 200) {
    throw Object.assign(new OriginFailed({ cause: new Error(`The Response is a ${status}`) }), { originStatus: status })
  }
  if (bodyUsed) throw new InvalidSource('the body of the Response is already used up')
  const header = (name: string): string | undefined => headers.get(name) ?? undefined
  const [etag, encoding, length, age] = ['etag', 'content-encoding', 'content-length', 'age'].map(header)
  // A Response without a URL was made by hand, and holds its bytes as they were given.
  const isDecoded = url && encoding?.split(',').every((coding) => DECODED.test(coding.trim().toLowerCase()))
  const disposition = headers.has('content-disposition')
    ? parseDisposition(header('content-disposition') ?? '')
    : undefined
  const modifiedAt = parseHttpDate(header('last-modified'))
  Object.assign(content, {
    type: header('content-type'),
    name: disposition?.filename,
    etag: etag && isDecoded ? weaken(toEntityTag(etag)) : etag,
    lastModified: modifiedAt === undefined ? undefined : new Date(modifiedAt),
    encoding: isDecoded ? undefined : encoding,
    cacheControl: header('cache-control'),
    streamSize: isDecoded || !length ? undefined : Number(length),
  })
  return withOrigin(content, {
    disposition: disposition?.kind,
    validatedAt: Date.now() - (Number(age) || 0) * 1000,
    aged: age !== undefined,
  })
}

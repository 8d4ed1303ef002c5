// Converts whatever an app or a store supplies, such as a Buffer, a Blob, a stream or a fetch Response, into content.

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

/** Matches the codings that fetch decodes. If a response has any other coding, fetch leaves its body undecoded. */
const DECODED_BY_FETCH =
  Number.parseInt(process.versions.undici ?? '', 10) >= 7 ? /^((x-)?gzip|deflate|br|zstd)$/ : /^((x-)?gzip|deflate|br)$/

/** Returns `source` as content that `owner` will close, or `undefined` for a miss. Throws if `source` is not usable. */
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

/** Recognises a fetch Response by its string tag, because undici and other packages each have their own class. */
function isResponse(source: object): source is Response {
  return (source as { [Symbol.toStringTag]?: unknown })[Symbol.toStringTag] === 'Response'
}

/** Converts a fetch Response into stream content. A 404 is a miss, and any other status but 200 is an error. */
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
  // Only `fetch` decodes a body, and a fetched Response has a `url`. A Response made with `new Response()` has no
  // `url`, so its body is still encoded.
  const isDecoded = url && encoding?.split(',').every((coding) => DECODED_BY_FETCH.test(coding.trim().toLowerCase()))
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

// Decides whether unencoded content is sent compressed, using either the source's own gzip copy or the `compress`
// option.
import { isSeekable } from '../content/description.ts'
import type { Content } from '../content/types.ts'
import { checkConditions } from '../http/conditions.ts'
import { isWeak } from '../http/entity-tags.ts'
import { preferredCodings } from '../http/negotiation.ts'
import { isCompressibleSize, isCompressibleType } from './compressor.ts'
import { type Exchange, takesRanges } from './exchange.ts'
import { asVariant, forbidsTransform, type Representation, type Selection } from './representation.ts'

/**
 * Returns whether this response could be compressed at all. This cheap check spares most responses the call to
 * `negotiateCompression`.
 */
export function mayCompress(
  { copy, settings }: Selection,
  { content, encoding, cacheControl }: Representation,
): boolean {
  if (copy || encoding || !isSeekable(content)) return false
  if (!content.read.gzipped && !(settings.compressor && isCompressibleSize(content))) return false
  return !forbidsTransform(cacheControl) && !forbidsTransform(content.cacheControl)
}

/**
 * Returns a compressed representation if the client accepts one that is available, and otherwise the plain one. A
 * request with a Range header always gets the plain representation, because ranges refer to the uncompressed bytes.
 */
export async function negotiateCompression(
  exchange: Exchange,
  { settings }: Selection,
  plain: Representation,
  typeOf: () => Promise<Representation['type']>,
): Promise<Representation> {
  const { headers } = exchange.reply.request
  const content = plain.content as Content
  const { gzipped } = content.read
  const type = plain.type ?? (await typeOf())
  const compressor = isCompressibleSize(content) && isCompressibleType(type?.header ?? '') && settings.compressor
  const varied = { ...plain, type, variesByEncoding: Boolean(gzipped || compressor) }
  const accepted = headers.range ? [] : preferredCodings(headers['accept-encoding'], ['br', 'gzip'])
  const usesSourceGzip = gzipped && accepted.includes('gzip')
  const coding = usesSourceGzip ? 'gzip' : accepted[0]
  if (!coding) return varied
  const variant = asVariant(varied, coding, { size: undefined, encoding: coding, digest: undefined })
  if (usesSourceGzip) return { ...variant, content: gzipped }
  if (!compressor) return varied
  // A 304 or 412 response has no body, so nothing needs to be compressed.
  if (takesRanges(exchange.reply) && checkConditions(headers, variant)) return variant
  const isPrivate = /\b(private|no-store)\b/i.test(`${plain.cacheControl} ${content.cacheControl}`)
  // `plain.memo` identifies one version of the content, and lets the compressor find its cached copy without reading
  // the bytes. Withhold the memo in two cases where it could match different bytes:
  // - The ETag is weak, so it may stay the same when the bytes change.
  // - The request has credentials, and the source did not supply the memo. Two users' database rows may have the same
  //   strong ETag, and one user would then get the other's bytes.
  const isVersionUncertain =
    isWeak(plain.etag ?? '') || (!content.read.memo && (headers.authorization || headers.cookie))
  // If the response is private, its compressed copy is never shared with other clients.
  const sharing = isPrivate ? undefined : { memo: isVersionUncertain ? undefined : plain.memo }
  const copy = await compressor.copyOf(content, coding, exchange.scope, sharing)
  return copy ? { ...variant, content: copy } : varied
}

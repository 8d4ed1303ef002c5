// Decides whether plain content goes out compressed: as its source holds it, or by the `compress` option.
import { isSeekable } from '../content/description.ts'
import type { Content } from '../content/types.ts'
import { checkConditions } from '../http/conditions.ts'
import { isWeak } from '../http/entity-tags.ts'
import { preferredCodings } from '../http/negotiation.ts'
import { isCompressibleSize, isCompressibleType } from './compressor.ts'
import { type Exchange, takesRanges } from './exchange.ts'
import { asVariant, forbidsTransform, type Representation, type Selection } from './representation.ts'

/** Whether `compressed` has anything to decide. */
export function mayCompress(
  { copy, settings }: Selection,
  { content, encoding, cacheControl }: Representation,
): boolean {
  if (copy || encoding || !isSeekable(content)) return false
  if (!content.read.gzipped && !(settings.compressor && isCompressibleSize(content))) return false
  return !forbidsTransform(cacheControl) && !forbidsTransform(content.cacheControl)
}

/** A range is always of the plain bytes, so the compressed ones offer none. */
export async function compressed(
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
  const isHeld = gzipped && accepted.includes('gzip')
  const coding = isHeld ? 'gzip' : accepted[0]
  if (!coding) return varied
  const variant = asVariant(varied, coding, { size: undefined, encoding: coding, digest: undefined })
  if (isHeld) return { ...variant, content: gzipped }
  if (!compressor) return varied
  // A 304 or a 412 needs no bytes.
  if (takesRanges(exchange.reply) && checkConditions(headers, variant)) return variant
  const isPrivate = /\b(private|no-store)\b/i.test(`${plain.cacheControl} ${content.cacheControl}`)
  // A weak tag may outlive its bytes, and two users' rows may have the same strong one.
  const isDoubtful = isWeak(plain.etag ?? '') || (!content.read.memo && (headers.authorization || headers.cookie))
  const sharing = isPrivate ? undefined : { memo: isDoubtful ? undefined : plain.memo }
  const copy = await compressor.copyOf(content, coding, exchange.scope, sharing)
  return copy ? { ...variant, content: copy } : varied
}

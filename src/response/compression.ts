// Sends plain content compressed, where its source holds it so.
import { isSeekable } from '../content/description.ts'
import type { Content } from '../content/types.ts'
import { preferredCodings } from '../http/negotiation.ts'
import type { Exchange } from './exchange.ts'
import { asVariant, forbidsTransform, type Representation } from './representation.ts'

export function mayCompress({ content, encoding, cacheControl }: Representation): boolean {
  if (encoding || !isSeekable(content) || !content.read.gzipped) return false
  return !forbidsTransform(cacheControl) && !forbidsTransform(content.cacheControl)
}

/** A range is always of the plain bytes, so the compressed ones offer none. */
export function compressed(exchange: Exchange, plain: Representation): Representation {
  const { headers } = exchange.reply.request
  const { gzipped } = (plain.content as Content).read
  const varied = { ...plain, variesByEncoding: true }
  if (headers.range || preferredCodings(headers['accept-encoding'], ['gzip']).length === 0) return varied
  return asVariant(varied, 'gzip', { content: gzipped, size: undefined, encoding: 'gzip', digest: undefined })
}

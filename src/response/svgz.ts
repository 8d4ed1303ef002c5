// An .svgz file is the one case in which the bytes decide the Content-Encoding, which the plan depends on.
import { isSeekable } from '../content/description.ts'
import { fastPathOf } from '../content/fast-path.ts'
import { rememberedType, sniffType } from '../media-type/resolve.ts'
import type { Exchange } from './exchange.ts'
import { type Representation, represent, type Selection } from './representation.ts'

const SVGZ = /\.svgz$/i

/** A stored type of SVG leaves it open, since uploaders set that from the name and no encoding with it. */
export function mayBeSvgz({ naming, variesByEncoding, type }: Representation): boolean {
  if (variesByEncoding || !naming.names.some((name) => name && SVGZ.test(name))) return false
  return !type || /^image\/svg\+xml/i.test(type.header)
}

export async function representSvgz(
  exchange: Exchange,
  selection: Selection,
  plain: Representation,
): Promise<Representation> {
  const { content, options, variant } = selection
  // Whoever saves it wants the file as it is, and a browser would save it decoded.
  if (!isSeekable(content) || variant || plain.disposition?.startsWith('attachment')) return plain
  const sniffCache = fastPathOf(content)?.sniffCache ?? selection.sniffCache
  const { encoding } =
    rememberedType(sniffCache, plain.naming) ?? (await sniffType(content, plain.naming, exchange.context, sniffCache))
  return encoding ? represent({ ...selection, options: { ...options, encoding } }, exchange.reply) : plain
}

import { pipeline, Readable, type Transform } from 'node:stream'
import zlib from 'node:zlib'
import { codeOf, Undecodable } from '../errors.ts'
import { ignore, readSpan } from './bytes.ts'
import { isSeekable } from './description.ts'
import { produce } from './stream.ts'
import type { AnyContent, ReadContext, StreamContent } from './types.ts'

const DECODERS = new Map<string, (() => Transform) | undefined>([
  ['gzip', zlib.createGunzip],
  ['deflate', zlib.createInflate],
  ['br', zlib.createBrotliDecompress],
  // Node.js has this one from 22.15 on.
  ['zstd', (zlib as { createZstdDecompress?: () => Transform }).createZstdDecompress],
])

export function isCompression(coding: string): boolean {
  return DECODERS.has(coding)
}

/** `content` with its `codings` (in the order they were applied) undone, or `undefined` if that cannot be done here. */
export function decodedContent(content: AnyContent, codings: string[]): StreamContent | undefined {
  const decoders = codings.toReversed().flatMap((coding) => DECODERS.get(coding) ?? [])
  if (decoders.length < codings.length) return undefined
  return {
    async *stream(context) {
      let decoded = Readable.from(storedBytes(content, context), { objectMode: false })
      for (const createDecoder of decoders) decoded = pipeline(decoded, createDecoder(), ignore)
      try {
        yield* decoded
      } catch (cause) {
        const fromDecoder = /^(Z_|ZSTD_|ERR__ERROR)/.test(codeOf(cause) ?? '')
        throw fromDecoder ? new Undecodable(codings.join(', '), { cause }) : cause
      }
    },
  }
}

async function* storedBytes(content: AnyContent, context: ReadContext): AsyncGenerator<Buffer> {
  if (!isSeekable(content)) return yield* produce(content, context)
  for await (const batch of readSpan(content, { offset: 0, length: content.size }, context)) yield* batch
}

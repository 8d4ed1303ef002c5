// Chooses the content coding of a response. It sends a precompressed copy, sends the content in its stored coding, or
// decodes the content for a client that does not accept that coding.
import { pipeline, Readable, type Transform } from 'node:stream'
import zlib from 'node:zlib'
import { Budget } from '../../util/budget.ts'
import { codeOf } from '../../util/errors.ts'
import { ignore } from '../../util/waiting.ts'
import { readAll } from '../content/bytes.ts'
import { originOf } from '../content/description.ts'
import type { AnyContent, StreamContent } from '../content/types.ts'
import { NotAcceptable, Undecodable } from '../errors.ts'
import { acceptsCodings, parseCodings, preferredCodings } from '../http/negotiation.ts'

const SUFFIXES = { br: '.br', zstd: '.zst', gzip: '.gz', deflate: '.deflate' }

const DECODERS = new Map<string, (() => Transform) | undefined>([
  ['gzip', zlib.createGunzip],
  ['deflate', zlib.createInflate],
  ['br', zlib.createBrotliDecompress],
  // Node.js has a zstd decoder only from version 22.15.
  ['zstd', (zlib as { createZstdDecompress?: () => Transform }).createZstdDecompress],
])

/** The estimated memory of a gzip or deflate decoder, which needs little besides its buffers. */
const SMALL_DECODER_BYTES = 256 * 1024
/** The estimated memory of a brotli or zstd decoder, with a window as large as the usual tools choose. */
const LARGE_DECODER_BYTES = 16 * 1024 * 1024
/** Bounds the memory of all the decoders in the process. */
const decoderMemory = new Budget('responses that must be decoded', 256 * 1024 * 1024)

export type Coding = keyof typeof SUFFIXES

/** A precompressed copy of some content. */
export interface Copy {
  content: AnyContent
  coding: Coding
  /** The extension that the copy adds to the original's key, such as `.br`. */
  suffix: string
}

/**
 * Returns the precompressed copy that the client prefers, among those that exist. `open` takes a suffix such as `.br`,
 * and opens that copy if it exists. If the client likes two codings equally, the earlier one in `offered` wins.
 */
export async function findCopy(
  acceptEncoding: string | undefined,
  offered: Coding[],
  open: (suffix: string) => Promise<AnyContent | undefined>,
): Promise<Copy | undefined> {
  for (const coding of preferredCodings(acceptEncoding, offered)) {
    const content = await open(SUFFIXES[coding])
    if (content) return { content, coding, suffix: SUFFIXES[coding] }
  }
  return undefined
}

export function canDecode(coding: Coding): boolean {
  return DECODERS.get(coding) !== undefined
}

/**
 * Returns `content` decoded, or `undefined` if the client should receive it as stored. Throws a 406 if decoding is
 * needed but this version of Node.js lacks the decoder.
 */
export function decodeFor(
  acceptEncoding: string | undefined,
  content: AnyContent,
  encoding: string,
): StreamContent | undefined {
  const codings = parseCodings(encoding)
  // A client that sends no Accept-Encoding accepts any coding (RFC 9110 section 12.5.3), so send the bytes as stored.
  // But decode content that was fetched from an origin server (such content has `validatedAt`). The origin may have
  // compressed it without being asked, and a tool such as curl would save the compressed bytes.
  if (acceptEncoding === undefined && originOf(content).validatedAt === undefined) return undefined
  if (acceptsCodings(acceptEncoding, codings) || !codings.every((coding) => DECODERS.has(coding))) return undefined
  const decoders = codings.toReversed().flatMap((coding) => DECODERS.get(coding) ?? [])
  if (decoders.length < codings.length) throw new NotAcceptable(encoding)
  const memory = codings.reduce(
    (sum, coding) => sum + (/^(br|zstd)$/.test(coding) ? LARGE_DECODER_BYTES : SMALL_DECODER_BYTES),
    0,
  )
  return {
    async *stream(context) {
      const lease = await decoderMemory.take(memory, context)
      try {
        let decoded = Readable.from(readAll(content, context), { objectMode: false })
        for (const createDecoder of decoders) decoded = pipeline(decoded, createDecoder(), ignore)
        yield* decoded
      } catch (cause) {
        const isDecoderError = /^(Z_|ZSTD_|ERR__ERROR)/.test(codeOf(cause) ?? '')
        throw isDecoderError ? new Undecodable(encoding, { cause }) : cause
      } finally {
        lease.release()
      }
    },
  }
}

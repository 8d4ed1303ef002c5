// Picks the coding in which content goes out: that of a precompressed copy, the stored one, or none.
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
  // Node.js has this one from 22.15 on.
  ['zstd', (zlib as { createZstdDecompress?: () => Transform }).createZstdDecompress],
])

/** What a decoder may hold: its buffers, and for brotli and zstd a window as large as their tools commonly choose. */
const SMALL_DECODER = 256 * 1024
const LARGE_DECODER = 16 * 1024 * 1024
const decoderMemory = new Budget('responses that must be decoded', 256 * 1024 * 1024)

export type Coding = keyof typeof SUFFIXES

/** A precompressed copy of some content. */
export interface Copy {
  content: AnyContent
  coding: Coding
  suffix: string
}

/** The copy that the client likes best, of those that `open` finds by their suffix. `offered` settles ties. */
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

/** `content` with its `encoding` undone, or `undefined` if the client is to get it as it is stored. */
export function decodeFor(
  acceptEncoding: string | undefined,
  content: AnyContent,
  encoding: string,
): StreamContent | undefined {
  const codings = parseCodings(encoding)
  // A client that says nothing takes any coding (RFC 9110 section 12.5.3). But an origin may have chosen one that
  // nobody asked for, and tools such as curl would save it undecoded.
  if (acceptEncoding === undefined && originOf(content).validatedAt === undefined) return undefined
  if (acceptsCodings(acceptEncoding, codings) || !codings.every((coding) => DECODERS.has(coding))) return undefined
  const decoders = codings.toReversed().flatMap((coding) => DECODERS.get(coding) ?? [])
  if (decoders.length < codings.length) throw new NotAcceptable(encoding)
  const memory = codings.reduce((sum, coding) => sum + (/^(br|zstd)$/.test(coding) ? LARGE_DECODER : SMALL_DECODER), 0)
  return {
    async *stream(context) {
      const lease = await decoderMemory.take(memory, context)
      try {
        let decoded = Readable.from(readAll(content, context), { objectMode: false })
        for (const createDecoder of decoders) decoded = pipeline(decoded, createDecoder(), ignore)
        yield* decoded
      } catch (cause) {
        const fromDecoder = /^(Z_|ZSTD_|ERR__ERROR)/.test(codeOf(cause) ?? '')
        throw fromDecoder ? new Undecodable(encoding, { cause }) : cause
      } finally {
        lease.release()
      }
    },
  }
}

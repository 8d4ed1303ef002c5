// Sniffs bytes that have a Content-Encoding, by decoding their start. Only uploads and `detectType` do this: a response
// takes the type of encoded content from its name, and reads nothing.
import type { Transform } from 'node:stream'
import zlib from 'node:zlib'
import { readRange } from '../content/compose.ts'
import type { Content } from '../content/types.ts'
import { loadFileType } from './binary-formats.ts'
import { type Findings, NOT_SNIFFED } from './findings.ts'
import { SNIFF_WINDOW_BYTES, sniffStream } from './sniff.ts'

/** How many encoded bytes are decoded at most. A block of zstd, the largest unit of these codings, has up to 128 KiB. */
export const MAX_ENCODED_SAMPLE_BYTES = 132 * 1024

/** The `finishFlush` options let a decoder give what it has, where it would otherwise fail on input that is cut off. */
const DECODERS = new Map<string, (() => Transform) | undefined>([
  ['gzip', () => zlib.createGunzip({ finishFlush: zlib.constants.Z_SYNC_FLUSH })],
  ['x-gzip', () => zlib.createGunzip({ finishFlush: zlib.constants.Z_SYNC_FLUSH })],
  ['deflate', () => zlib.createInflate({ finishFlush: zlib.constants.Z_SYNC_FLUSH })],
  ['br', () => zlib.createBrotliDecompress({ finishFlush: zlib.constants.BROTLI_OPERATION_FLUSH })],
  // Node.js has this decoder from version 22.15 on.
  ['zstd', (zlib as { createZstdDecompress?: () => Transform }).createZstdDecompress],
])

/**
 * Returns what the decoded bytes say. Returns `undefined` if the coding is unknown or the bytes are not in it, so that the
 * caller judges the bytes as they are.
 */
export async function sniffDecoded(content: Content, encoding: string): Promise<Findings | undefined> {
  // Load the file-type package even if nothing is sniffed here. The code that later compares this result with the file
  // extension needs the package's list of formats, and cannot wait for it to load.
  await loadFileType()
  const coding = encoding.trim().toLowerCase()
  const createDecoder = DECODERS.get(coding)
  if (!createDecoder) return DECODERS.has(coding) ? NOT_SNIFFED : undefined
  const encoded = await readRange(content, 0, Math.min(content.size, MAX_ENCODED_SAMPLE_BYTES))
  const decoded: Buffer[] = []
  let decodedBytes = 0
  try {
    for await (const chunk of createDecoder().end(encoded)) {
      decoded.push(chunk)
      decodedBytes += chunk.length
      if (decodedBytes > SNIFF_WINDOW_BYTES) break
    }
  } catch {
    return undefined
  }
  const isWhole = encoded.length === content.size
  // A few decoded characters say nothing about the rest, which a sender could have pushed out of the sample on purpose.
  return isWhole || decodedBytes > SNIFF_WINDOW_BYTES ? sniffStream(decoded, isWhole) : NOT_SNIFFED
}

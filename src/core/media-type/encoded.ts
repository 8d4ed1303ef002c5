// Sniffs bytes that have a Content-Encoding, by decoding their start. Only uploads and `detectType` do this. A response
// takes the type of encoded content from the filename, and does not sniff.
import type { Transform } from 'node:stream'
import zlib from 'node:zlib'
import { readRange } from '../content/compose.ts'
import type { Content } from '../content/types.ts'
import { loadFileType } from './binary-formats.ts'
import { type Findings, NOT_SNIFFED } from './findings.ts'
import { SNIFF_WINDOW_BYTES, sniffStream } from './sniff.ts'

/**
 * The most encoded bytes that are decoded. The limit must fit the largest unit of any of these codings, which is a zstd
 * block of 128 KiB.
 */
export const MAX_ENCODED_SAMPLE_BYTES = 132 * 1024

/**
 * With the `finishFlush` options, a decoder does not fail if its input is cut off. It returns what it has decoded so
 * far.
 */
const DECODERS = new Map<string, (() => Transform) | undefined>([
  ['gzip', () => zlib.createGunzip({ finishFlush: zlib.constants.Z_SYNC_FLUSH })],
  ['x-gzip', () => zlib.createGunzip({ finishFlush: zlib.constants.Z_SYNC_FLUSH })],
  ['deflate', () => zlib.createInflate({ finishFlush: zlib.constants.Z_SYNC_FLUSH })],
  ['br', () => zlib.createBrotliDecompress({ finishFlush: zlib.constants.BROTLI_OPERATION_FLUSH })],
  // Node.js has this decoder from version 22.15 on.
  ['zstd', (zlib as { createZstdDecompress?: () => Transform }).createZstdDecompress],
])

/**
 * Returns what the decoded bytes reveal. Returns `undefined` if the coding is unknown or decoding fails. The caller
 * then sniffs the bytes without decoding them.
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
  // A few decoded characters say nothing about the rest of the content. A sender could have pushed the rest out of the
  // sample on purpose.
  return isWhole || decodedBytes > SNIFF_WINDOW_BYTES ? sniffStream(decoded, isWhole) : NOT_SNIFFED
}

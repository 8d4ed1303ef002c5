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
 * The maximum number of encoded bytes that are read for sniffing. A decoder may need a whole block of input before it
 * gives any output, so this limit is just above the largest such block, which is zstd's 128 KiB.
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
  // Load the file-type package even if nothing is sniffed here. The result is later compared with the file extension by
  // synchronous code, which needs the package's list of formats to be loaded already.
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
  // Sniff only if the whole content was decoded, or enough of it to fill the sniffing window. Otherwise a sender could
  // hide the real type, by padding the encoded data so that the sample decodes to just a few harmless characters.
  return isWhole || decodedBytes > SNIFF_WINDOW_BYTES ? sniffStream(decoded, isWhole) : NOT_SNIFFED
}

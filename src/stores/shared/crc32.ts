// Computes CRC-32 checksums with the fastest implementation that is installed.

import { createRequire } from 'node:module'
import zlib from 'node:zlib'

type Crc32 = (bytes: Buffer, previous: number) => number

/** The implementation for the whole process, chosen on first use. */
let fastestCrc32: Crc32 | undefined

/**
 * Continues the checksum `previous` over `bytes`. The optional peer dependency @node-rs/crc32 is used if it is
 * installed. It gives the same result as zlib in a third of the time, by using the processor's CRC instructions.
 */
export function crc32(bytes: Buffer, previous: number): number {
  fastestCrc32 ??= loadNativeCrc32() ?? zlib.crc32
  return fastestCrc32(bytes, previous)
}

function loadNativeCrc32(): Crc32 | undefined {
  try {
    return createRequire(import.meta.url)('@node-rs/crc32').crc32
  } catch {
    return undefined
  }
}

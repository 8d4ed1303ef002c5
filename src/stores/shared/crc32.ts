import { createRequire } from 'node:module'
import zlib from 'node:zlib'

type Crc32 = (bytes: Buffer, before: number) => number

let fastestCrc32: Crc32 | undefined

/** The same sums either way, but the optional peer uses the processor's instructions, and takes a third of the time. */
export function crc32(bytes: Buffer, before: number): number {
  fastestCrc32 ??= loadPeer() ?? zlib.crc32
  return fastestCrc32(bytes, before)
}

function loadPeer(): Crc32 | undefined {
  try {
    return createRequire(import.meta.url)('@node-rs/crc32').crc32
  } catch {
    return undefined
  }
}

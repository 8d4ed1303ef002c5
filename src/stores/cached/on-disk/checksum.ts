import { basename } from 'node:path'
import { crc32 } from 'node:zlib'

/** Goes into every checksum of a file, so that sound bytes under another name fail too. */
export function seedOf(path: string): number {
  return crc32(basename(path))
}

/** Never 0, which is what a place that was not written reads as. */
export function checksum(bytes: Buffer | string, seed: number): number {
  return crc32(bytes, seed >>> 0) || 1
}

// Builds the index of a CAR (content-addressable archive) file. The scan reads the file's header and the CID and length
// of each block, and skips the blocks' bytes.

import { readBlockHead, readHeader } from '@ipld/car/decoder'
import { CID } from 'multiformats/cid'
import { EMPTY } from '../../core/content/bytes.ts'
import type { Span } from '../../core/content/types.ts'
import { codeOf } from '../../util/errors.ts'
import type { OpenFile } from '../shared/open-file.ts'
import { isVerifiable, MAX_BLOCK_BYTES } from './blocks.ts'

/** How much of the file the scan reads at a time. */
const SCAN_WINDOW_BYTES = 32 * 1024

export interface CarContents {
  roots: CID[]
  index: CarIndex
  /**
   * If the file is truncated or malformed, this is the offset at which the damage starts. The blocks before that offset
   * are indexed.
   */
  brokenAt: number | undefined
}

/** Returns the roots and the index of a CAR file of version 1 or 2. Blocks that cannot be verified are left out. */
export async function scanCar(file: OpenFile): Promise<CarContents> {
  const size = Number(file.stats.size)
  const reader = new CarReader(file, size)
  const header = await readHeader(reader)
  const end = header.version === 2 ? Math.min(header.dataOffset + header.dataSize, size) : size
  const index = new CarIndex()
  let brokenAt: number | undefined
  while (reader.pos < end && brokenAt === undefined) {
    const start = reader.pos
    const head = await readBlockHead(reader).catch(ignoreParseError)
    if (!head || head.blockLength < 0 || reader.pos + head.blockLength > end) brokenAt = start
    else if (isVerifiable(head.cid)) index.add(head.cid, { offset: reader.pos, length: head.blockLength })
    reader.seek(head?.blockLength ?? 0)
  }
  index.finish()
  return { roots: header.roots.map(({ bytes }) => CID.decode(Uint8Array.from(bytes))), index, brokenAt }
}

/**
 * Ignores a parse error, but rethrows a system error such as a failed disk read. Ignoring a system error would leave
 * the index incomplete for good, although the failure may be temporary.
 */
function ignoreParseError(error: Error): undefined {
  if (codeOf(error)) throw error
}

/**
 * Implements the BytesReader interface of @ipld/car, which dictates the method names. The library's own reader is not
 * used for two reasons. It reads all the bytes that it seeks past, and it buffers any length that a file claims,
 * however large.
 */
class CarReader {
  pos = 0
  readonly #file: OpenFile
  readonly #size: number
  #window = EMPTY
  #windowOffset = 0

  constructor(file: OpenFile, size: number) {
    this.#file = file
    this.#size = size
  }

  /** Returns up to `length` bytes at the current position, without advancing. */
  async upTo(length: number): Promise<Uint8Array> {
    if (length > MAX_BLOCK_BYTES) throw new Error(`it states a header of ${length} bytes`)
    if (this.pos < this.#windowOffset || this.pos + length > this.#windowOffset + this.#window.length) {
      const remainingBytes = Math.max(this.#size - this.pos, 0)
      this.#window = Buffer.allocUnsafeSlow(Math.min(Math.max(length, SCAN_WINDOW_BYTES), remainingBytes))
      this.#windowOffset = this.pos
      await this.#file.readInto(this.#window, this.pos)
    }
    const start = this.pos - this.#windowOffset
    return this.#window.subarray(start, start + length)
  }

  /** Returns exactly `length` bytes or throws. It advances past them if `seek` is true. */
  async exactly(length: number, seek = false): Promise<Uint8Array> {
    const bytes = await this.upTo(length)
    if (bytes.length < length) throw new Error('it ends too soon')
    if (seek) this.seek(length)
    return bytes
  }

  seek(length: number): void {
    this.pos += length
  }
}

/** Limits how many locations are tried for one block, because a CAR may hold a block any number of times. */
const MAX_CANDIDATES = 8
/**
 * The greatest block length that the index can store. The cap loses nothing, because a longer block exceeds the limit
 * on block size anyway.
 */
const MAX_STORED_LENGTH = 2 ** 32 - 1

/**
 * Maps CIDs to their locations in a CAR file, using 20 bytes for each block. It keeps only the first 32 bits of a
 * digest. Collisions are harmless, because the bytes at a location are verified when they are read.
 */
export class CarIndex {
  /**
   * Each 64-bit key holds the first 32 bits of a block's digest in its upper half. The key's lower half holds the
   * block's row, which is an index into `#offsets` and `#lengths`.
   */
  #keys = new BigUint64Array(1024)
  #offsets = new Float64Array(1024)
  #lengths = new Uint32Array(1024)
  #count = 0

  add(cid: CID, { offset, length }: Span): void {
    if (this.#count === this.#keys.length) this.#resize(this.#count * 2)
    const row = this.#count
    this.#count++
    this.#keys[row] = lowestIndexKey(cid) + BigInt(row)
    this.#offsets[row] = offset
    this.#lengths[row] = Math.min(length, MAX_STORED_LENGTH)
  }

  /** Trims and sorts the index. Call it after the last `add` and before the first `find`. */
  finish(): void {
    this.#resize(this.#count)
    this.#keys.sort()
  }

  /** Returns the locations at which the block may be. */
  find(cid: CID): Span[] {
    const lowestKey = lowestIndexKey(cid)
    const start = this.#countBelow(lowestKey)
    const spans: Span[] = []
    for (const key of this.#keys.subarray(start, start + MAX_CANDIDATES)) {
      const row = Number(key - lowestKey)
      // The row takes only the lower 32 bits of a key. A greater difference means that this key, and every later one,
      // belongs to another digest.
      if (row >= 2 ** 32) break
      spans.push({ offset: this.#offsets[row] ?? 0, length: this.#lengths[row] ?? 0 })
    }
    return spans
  }

  /** Returns the number of keys that are less than `key`, by binary search. */
  #countBelow(key: bigint): number {
    let low = 0
    let high = this.#count
    while (low < high) {
      const middle = (low + high) >>> 1
      if ((this.#keys[middle] ?? key) < key) low = middle + 1
      else high = middle
    }
    return low
  }

  #resize(rows: number): void {
    this.#keys = new BigUint64Array(resizedCopy(this.#keys, rows))
    this.#offsets = new Float64Array(resizedCopy(this.#offsets, rows))
    this.#lengths = new Uint32Array(resizedCopy(this.#lengths, rows))
  }
}

/** Returns the lowest index key that a CID can have: the first 32 bits of its digest, followed by 32 zero bits. */
function lowestIndexKey({ multihash: { digest } }: CID): bigint {
  return BigInt(new DataView(digest.buffer, digest.byteOffset).getUint32(0)) << 32n
}

/** Returns a copy of a typed array's memory, cut or padded with zeros to `rows` elements. */
function resizedCopy(
  { buffer, BYTES_PER_ELEMENT }: BigUint64Array | Float64Array | Uint32Array,
  rows: number,
): ArrayBuffer {
  const copy = new Uint8Array(rows * BYTES_PER_ELEMENT)
  copy.set(new Uint8Array(buffer).subarray(0, copy.length))
  return copy.buffer
}

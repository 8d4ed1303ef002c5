import type { CID } from 'multiformats/cid'
import type { Span } from '../../content/types.ts'

/** A CAR may hold a block any number of times. */
const MOST_CANDIDATES = 8
const LONGEST_LENGTH = 2 ** 32 - 1

/**
 * Where the blocks of a CAR lie, in 20 bytes for each. It keeps only 32 bits of a digest, since the bytes that it
 * points to are verified anyway.
 */
export class CarIndex {
  /** A block's 32 bits, followed by its row in the other two arrays. */
  #keys = new BigUint64Array(1024)
  #offsets = new Float64Array(1024)
  #lengths = new Uint32Array(1024)
  #count = 0

  add(cid: CID, { offset, length }: Span): void {
    if (this.#count === this.#keys.length) this.#resize(this.#count * 2)
    const row = this.#count++
    this.#keys[row] = firstKeyOf(cid) + BigInt(row)
    this.#offsets[row] = offset
    this.#lengths[row] = Math.min(length, LONGEST_LENGTH)
  }

  /** To be called between the last `add` and the first `find`. */
  finish(): void {
    this.#resize(this.#count)
    this.#keys.sort()
  }

  /** The places where the block may be. */
  find(cid: CID): Span[] {
    const firstKey = firstKeyOf(cid)
    const start = this.#countBelow(firstKey)
    return [...this.#keys.subarray(start, start + MOST_CANDIDATES)]
      .map((key) => Number(key - firstKey))
      .filter((row) => row < 2 ** 32)
      .map((row) => ({ offset: this.#offsets[row] ?? 0, length: this.#lengths[row] ?? 0 }))
  }

  #countBelow(key: bigint): number {
    let [low, high] = [0, this.#count]
    while (low < high) {
      const middle = (low + high) >>> 1
      if ((this.#keys[middle] ?? key) < key) low = middle + 1
      else high = middle
    }
    return low
  }

  #resize(rows: number): void {
    this.#keys = new BigUint64Array(resized(this.#keys, rows))
    this.#offsets = new Float64Array(resized(this.#offsets, rows))
    this.#lengths = new Uint32Array(resized(this.#lengths, rows))
  }
}

function firstKeyOf({ multihash: { digest } }: CID): bigint {
  return BigInt(new DataView(digest.buffer, digest.byteOffset).getUint32(0)) << 32n
}

function resized(
  { buffer, BYTES_PER_ELEMENT }: BigUint64Array | Float64Array | Uint32Array,
  rows: number,
): ArrayBuffer {
  const copy = new Uint8Array(rows * BYTES_PER_ELEMENT)
  copy.set(new Uint8Array(buffer).subarray(0, copy.length))
  return copy.buffer
}

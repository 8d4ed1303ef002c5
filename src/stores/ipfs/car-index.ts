// Reads a CAR's header and the head of each block, and steps over the blocks themselves.
import { readBlockHead, readHeader } from '@ipld/car/decoder'
import { CID } from 'multiformats/cid'
import { EMPTY } from '../../core/content/bytes.ts'
import type { Span } from '../../core/content/types.ts'
import { codeOf } from '../../util/errors.ts'
import type { OpenFile } from '../shared/open-file.ts'
import { isVerifiable, LARGEST_BLOCK } from './blocks.ts'

const WINDOW = 32 * 1024

export interface CarContents {
  roots: CID[]
  index: CarIndex
  /** The offset from which the file is cut off or makes no sense. The blocks before it are indexed. */
  brokenAt: number | undefined
}

export async function scanCar(file: OpenFile): Promise<CarContents> {
  const size = Number(file.stats.size)
  const reader = new CarReader(file, size)
  const header = await readHeader(reader)
  const end = header.version === 2 ? Math.min(header.dataOffset + header.dataSize, size) : size
  const index = new CarIndex()
  let brokenAt: number | undefined
  while (reader.pos < end && brokenAt === undefined) {
    const start = reader.pos
    const head = await readBlockHead(reader).catch(unlessMalformed)
    if (!head || head.blockLength < 0 || reader.pos + head.blockLength > end) brokenAt = start
    else if (isVerifiable(head.cid)) index.add(head.cid, { offset: reader.pos, length: head.blockLength })
    reader.seek(head?.blockLength ?? 0)
  }
  index.finish()
  return { roots: header.roots.map(({ bytes }) => CID.decode(Uint8Array.from(bytes))), index, brokenAt }
}

/** A failure of the disk may pass, so it must not leave a short index behind. */
function unlessMalformed(error: Error): undefined {
  if (codeOf(error)) throw error
}

/** The BytesReader of @ipld/car. Its own would read all that it seeks past, and buffer any length that a file states. */
class CarReader {
  pos = 0
  readonly #file: OpenFile
  readonly #size: number
  #window = EMPTY
  #windowAt = 0

  constructor(file: OpenFile, size: number) {
    this.#file = file
    this.#size = size
  }

  async upTo(length: number): Promise<Uint8Array> {
    if (length > LARGEST_BLOCK) throw new Error(`it states a header of ${length} bytes`)
    if (this.pos < this.#windowAt || this.pos + length > this.#windowAt + this.#window.length) {
      const left = Math.max(this.#size - this.pos, 0)
      this.#window = Buffer.allocUnsafeSlow(Math.min(Math.max(length, WINDOW), left))
      this.#windowAt = this.pos
      await this.#file.readInto(this.#window, this.pos)
    }
    const start = this.pos - this.#windowAt
    return this.#window.subarray(start, start + length)
  }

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

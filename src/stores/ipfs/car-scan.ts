// Reads a CAR's header and the head of each block, and steps over the blocks themselves.
import { readBlockHead, readHeader } from '@ipld/car/decoder'
import { CID } from 'multiformats/cid'
import { EMPTY } from '../../content/bytes.ts'
import type { OpenFile } from '../../disk/open-file.ts'
import { codeOf } from '../../errors.ts'
import { isVerifiable, LARGEST_BLOCK } from './blocks.ts'
import { CarIndex } from './car-index.ts'

const WINDOW = 32 * 1024

export interface CarContents {
  roots: CID[]
  index: CarIndex
  /** The offset from which the file is cut off or makes no sense. The blocks before it are indexed. */
  brokenAt: number | undefined
}

export async function scanCar(file: OpenFile): Promise<CarContents> {
  const size = Number(file.stats.size)
  const reader = new FileReader(file, size)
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
class FileReader {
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

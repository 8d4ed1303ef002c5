// Reads a CAR's header and the head of each block, and steps over the blocks themselves.
import type { FileHandle } from 'node:fs/promises'
import { readBlockHead, readHeader } from '@ipld/car/decoder'
import { CID } from 'multiformats/cid'
import { EMPTY } from '../../content/bytes.ts'
import type { Span } from '../../content/types.ts'
import { isVerifiable, LARGEST_BLOCK } from './blocks.ts'
import { CarIndex } from './car-index.ts'

const WINDOW = 32 * 1024

export interface CarContents {
  roots: CID[]
  index: CarIndex
  /** The offset from which the file is cut off or makes no sense. The blocks before it are indexed. */
  brokenAt: number | undefined
}

export async function scanCar(file: FileHandle, size: number): Promise<CarContents> {
  const reader = new FileReader(file)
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
  if ('syscall' in error) throw error
}

/** Gives less than the span only where the file ends. */
export async function readAt(file: FileHandle, { offset, length }: Span): Promise<Buffer> {
  const buffer = Buffer.allocUnsafeSlow(length)
  let filled = 0
  while (filled < length) {
    const { bytesRead } = await file.read(buffer, filled, length - filled, offset + filled)
    if (bytesRead === 0) return buffer.subarray(0, filled)
    filled += bytesRead
  }
  return buffer
}

/** The BytesReader of @ipld/car. Its own would read all that it seeks past, and buffer any length that a file states. */
class FileReader {
  pos = 0
  readonly #file: FileHandle
  #window = EMPTY
  #windowAt = 0

  constructor(file: FileHandle) {
    this.#file = file
  }

  async upTo(length: number): Promise<Uint8Array> {
    if (length > LARGEST_BLOCK) throw new Error(`it states a header of ${length} bytes`)
    if (this.pos < this.#windowAt || this.pos + length > this.#windowAt + this.#window.length) {
      this.#window = await readAt(this.#file, { offset: this.pos, length: Math.max(length, WINDOW) })
      this.#windowAt = this.pos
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

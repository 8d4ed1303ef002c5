// Content from memory, from a Blob and from a stream.

import { InvalidSource } from '../errors.ts'
import { BufferList, readAll, toBuffer, totalLength } from './bytes.ts'
import type { Bytes, Content, Metadata, ReadContext, StreamContent } from './types.ts'

/** Content from memory. A list is served as one body, without joining or copying; do not change the bytes afterwards. */
export function bufferContent(
  bytes: string | Uint8Array | readonly (string | Uint8Array)[],
  metadata?: Metadata,
): Content {
  const buffers = (Array.isArray(bytes) ? bytes : [bytes]).map(toBuffer)
  const read = (offset: number, length: number): Bytes => BufferList.of(slice(buffers, offset, offset + length))
  read.anyLength = true
  read.memo = {}
  return { ...metadata, size: totalLength(buffers), read }
}

function slice(buffers: Buffer[], from: number, to: number): Buffer[] {
  const slices: Buffer[] = []
  let start = 0
  for (const buffer of buffers) {
    if (start >= to) break
    const part = buffer.subarray(Math.max(from - start, 0), to - start)
    if (part.length > 0) slices.push(part)
    start += buffer.length
  }
  return slices
}

/** Content from a Blob, with the name and date of a File. */
export function blobContent(blob: Blob & Partial<Pick<File, 'name' | 'lastModified'>>): Content {
  return {
    size: blob.size,
    type: blob.type,
    name: blob.name,
    lastModified: blob.lastModified === undefined ? undefined : new Date(blob.lastModified),
    read: async (offset, length) => new Uint8Array(await blob.slice(offset, offset + length).arrayBuffer()),
  }
}

/** Generated content of unknown size. `produce` is called only once its bytes are needed. */
export function streamContent(produce: StreamContent['stream'], metadata?: Metadata): StreamContent {
  if (typeof produce !== 'function') throw new InvalidSource('streamContent takes a function that returns the stream')
  return { ...metadata, size: undefined, stream: produce }
}

/** Reads stream content ahead of the response, and keeps what it read for the body. */
export class Lookahead {
  readonly held: Buffer[] = []
  heldBytes = 0
  /** Whether `held` is all there is. */
  ended = false
  readonly #chunks: AsyncGenerator<Buffer, void>

  constructor(content: StreamContent, context: ReadContext) {
    this.#chunks = readAll(content, context)
  }

  /** Reads until more than `limit` bytes are held or the stream has ended. */
  async readPast(limit: number): Promise<void> {
    while (!this.ended && this.heldBytes <= limit) {
      const { value } = await this.#chunks.next()
      if (value) {
        this.held.push(value)
        this.heldBytes += value.length
      } else this.ended = true
    }
  }

  /** What comes after `held`. */
  async *rest(): AsyncGenerator<Buffer[], void> {
    for await (const chunk of this.#chunks) yield [chunk]
  }
}

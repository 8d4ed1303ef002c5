// Keeps a few parts of a long stream as it passes, so that the stream can be sniffed like a file once it has ended.
import type { Content, Span } from '../content/types.ts'

/** How much of the stream's end is kept. A ZIP file has its directory there. */
const TAIL_BYTES = 256 * 1024

export class Excerpts {
  readonly #parts: { offset: number; bytes: Buffer }[]
  /** A ring buffer with the latest bytes of the stream. The byte at offset `n` is stored at `n % TAIL_BYTES`. */
  readonly #tail = Buffer.alloc(TAIL_BYTES)
  #size = 0

  /** `spans` are the byte ranges of the stream to keep. The last `TAIL_BYTES` are always kept as well. */
  constructor(spans: readonly Span[]) {
    this.#parts = spans.map(({ offset, length }) => ({ offset, bytes: Buffer.alloc(length) }))
  }

  add(chunk: Buffer): void {
    const start = this.#size
    this.#size += chunk.length
    for (const { offset, bytes } of this.#parts) {
      const overlaps = offset < this.#size && offset + bytes.length > start
      if (overlaps) chunk.copy(bytes, Math.max(start - offset, 0), Math.max(offset - start, 0))
    }
    const latest = chunk.subarray(-TAIL_BYTES)
    const copied = latest.copy(this.#tail, (this.#size - latest.length) % TAIL_BYTES)
    latest.copy(this.#tail, 0, copied)
  }

  /**
   * Returns seekable content that stands in for the whole stream. Reading a range that was not kept throws, and the
   * sniffer then decides without those bytes.
   */
  toContent(): Content {
    const size = this.#size
    const seam = size % TAIL_BYTES
    const tail = Buffer.concat([this.#tail.subarray(seam), this.#tail.subarray(0, seam)])
    const parts = [...this.#parts, { offset: size - TAIL_BYTES, bytes: tail }]
    return {
      size,
      read(offset, length) {
        const part = parts.find((kept) => kept.offset <= offset && offset + length <= kept.offset + kept.bytes.length)
        if (!part) throw new RangeError(`The ${length} bytes at ${offset} were not kept`)
        return part.bytes.subarray(offset - part.offset, offset - part.offset + length)
      },
    }
  }
}

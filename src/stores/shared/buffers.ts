// Defines a pool of reusable read buffers, and a response body that uses those buffers. Allocating a new buffer for
// each read would cost more in garbage collection than the read itself.

import { totalLength } from '../../core/content/bytes.ts'
import type { Awaitable, Piece } from '../../core/content/types.ts'

/**
 * The buffer size for long reads. It is four times `SMALL_BUFFER`, because a read of this size costs little more than a
 * small one, and a response then needs only a quarter as many system calls.
 */
export const LARGE_BUFFER = 256 * 1024
export const SMALL_BUFFER = 64 * 1024
export const DEFAULT_POOL_SIZE = 16 * 1024 * 1024

/** Lends out buffers, and keeps up to `maxBytes` of idle buffers for reuse. */
export class BufferPool {
  readonly #maxBytes: number
  /** The idle buffers, by size. */
  readonly #idle = new Map<number, Buffer[]>()
  #idleBytes = 0
  #lentBytes = 0

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes
  }

  /**
   * Returns the buffer size to use for reading `length` bytes. If many bytes are already lent out, the small size is
   * chosen, so that each stalled download holds little memory.
   */
  sizeFor(length: number): number {
    return length > SMALL_BUFFER && this.#lentBytes < this.#maxBytes ? LARGE_BUFFER : SMALL_BUFFER
  }

  /**
   * Lends out a buffer. It is not zeroed and may hold another response's bytes, so send only the part that you have
   * overwritten.
   */
  take(size: number): Buffer {
    const idle = this.#idle.get(size)?.pop()
    if (idle) this.#idleBytes -= size
    this.#lentBytes += size
    return idle ?? Buffer.allocUnsafeSlow(size)
  }

  release(buffer: Buffer): void {
    this.#lentBytes -= buffer.length
    if (this.#idleBytes + buffer.length > this.#maxBytes) return
    this.#idleBytes += buffer.length
    const sameSize = this.#idle.get(buffer.length)
    if (sameSize) sameSize.push(buffer)
    else this.#idle.set(buffer.length, [buffer])
  }
}

/** The process-wide pool. Sources use it unless they have a pool with a size limit of its own. */
export const sharedPool = new BufferPool(DEFAULT_POOL_SIZE)

/** A part of a buffer that is to be filled with the content's bytes from `offset` on. */
export interface Slot {
  bytes: Buffer
  offset: number
}

export interface SlotReader {
  /** Fills every slot completely, or fails. `isLast` says that these slots end the body. */
  readInto(slots: readonly Slot[], isLast: boolean): Awaitable<void>
}

/**
 * Yields a response body in buffers that are borrowed from a pool. Sources use this class to implement `read.lend`.
 * Each buffer is filled with the content's bytes and with any framing, such as multipart headers. The buffers are
 * reused, so a chunk is valid only until the next call of `next()` or `return()`.
 */
export class PooledBody implements AsyncIterator<Buffer, void> {
  readonly #pieces: readonly Piece[]
  readonly #reader: SlotReader
  readonly #pool: BufferPool
  #remainingBytes: number
  #pieceIndex = 0
  /** How many bytes of the current piece are already in earlier buffers. */
  #pieceOffset = 0
  /** The buffer behind the last chunk, which the consumer may still be using. */
  #lent: Buffer | undefined
  #isEnded = false

  constructor(pieces: readonly Piece[], reader: SlotReader, pool: BufferPool) {
    this.#pieces = pieces
    this.#reader = reader
    this.#pool = pool
    this.#remainingBytes = totalLength(pieces)
  }

  async next(): Promise<IteratorResult<Buffer, void>> {
    this.#releaseLent()
    if (this.#remainingBytes === 0 || this.#isEnded) return { done: true, value: undefined }
    const buffer = this.#pool.take(this.#pool.sizeFor(this.#remainingBytes))
    const bytes = buffer.subarray(0, this.#remainingBytes)
    this.#remainingBytes -= bytes.length
    try {
      await this.#reader.readInto(this.#layOut(bytes), this.#remainingBytes === 0)
      return { value: bytes }
    } finally {
      // Set `#lent` only after the read has ended. A client disconnect calls `this.return()`, which gives `#lent` back
      // to the pool. If the read were still running, it could overwrite a buffer that another response has taken.
      this.#lent = buffer
      if (this.#isEnded) this.#releaseLent()
    }
  }

  async return(): Promise<IteratorResult<Buffer, void>> {
    this.#isEnded = true
    this.#releaseLent()
    return { done: true, value: undefined }
  }

  /**
   * Copies the literal pieces, such as multipart headers, into `bytes`. Returns the parts of `bytes` that remain to be
   * filled with content.
   */
  #layOut(bytes: Buffer): Slot[] {
    const slots: Slot[] = []
    for (let position = 0; position < bytes.length; ) {
      const piece = this.#pieces[this.#pieceIndex] as Piece
      const count = Math.min(piece.length - this.#pieceOffset, bytes.length - position)
      if (Buffer.isBuffer(piece)) piece.copy(bytes, position, this.#pieceOffset)
      else {
        const target = count === bytes.length ? bytes : bytes.subarray(position, position + count)
        slots.push({ bytes: target, offset: piece.offset + this.#pieceOffset })
      }
      position += count
      this.#pieceOffset += count
      if (this.#pieceOffset < piece.length) continue
      this.#pieceOffset = 0
      this.#pieceIndex++
    }
    return slots
  }

  #releaseLent(): void {
    if (this.#lent) this.#pool.release(this.#lent)
    this.#lent = undefined
  }
}

// Read buffers for reuse. A new one for each read costs more in garbage collection than the read itself.
import { totalLength } from '../../core/content/bytes.ts'
import type { Awaitable, Piece } from '../../core/content/types.ts'

/** Reads of this size cost little more than small ones, and need a quarter of the calls. */
export const LARGE_BUFFER = 256 * 1024
export const SMALL_BUFFER = 64 * 1024
export const DEFAULT_POOL_SIZE = 16 * 1024 * 1024

/** Keeps up to `limit` bytes of idle buffers. */
export class BufferPool {
  readonly #limit: number
  readonly #idle = new Map<number, Buffer[]>()
  #idleBytes = 0
  #bytesOut = 0

  constructor(limit: number) {
    this.#limit = limit
  }

  /** The size in which to read `length` bytes. It is small while much is out, so that a stalled download pins little. */
  sizeFor(length: number): number {
    return length > SMALL_BUFFER && this.#bytesOut < this.#limit ? LARGE_BUFFER : SMALL_BUFFER
  }

  /** A buffer with leftovers in it. */
  take(size: number): Buffer {
    const idle = this.#idle.get(size)?.pop()
    if (idle) this.#idleBytes -= size
    this.#bytesOut += size
    return idle ?? Buffer.allocUnsafeSlow(size)
  }

  release(buffer: Buffer): void {
    this.#bytesOut -= buffer.length
    if (this.#idleBytes + buffer.length > this.#limit) return
    this.#idleBytes += buffer.length
    if (!this.#idle.get(buffer.length)?.push(buffer)) this.#idle.set(buffer.length, [buffer])
  }
}

/** For sources that have no limits of their own. */
export const sharedPool = new BufferPool(DEFAULT_POOL_SIZE)

/** A stretch of a buffer that is to hold the content's bytes from `offset` on. */
export interface Slot {
  bytes: Buffer
  offset: number
}

export interface SlotReader {
  /** Fills all of each slot, or fails. `last` says that they end the body. */
  readInto(slots: readonly Slot[], last: boolean): Awaitable<void>
}

/** What `read.lend` gives: a body in buffers of a pool, into which its framing is copied and its spans are read. */
export class LentBody implements AsyncIterator<Buffer, void> {
  readonly #pieces: readonly Piece[]
  readonly #reader: SlotReader
  readonly #pool: BufferPool
  #left: number
  #pieceIndex = 0
  #pieceDone = 0
  #lent: Buffer | undefined
  #ended = false

  constructor(pieces: readonly Piece[], reader: SlotReader, pool: BufferPool) {
    this.#pieces = pieces
    this.#reader = reader
    this.#pool = pool
    this.#left = totalLength(pieces)
  }

  async next(): Promise<IteratorResult<Buffer, void>> {
    this.#takeBack()
    if (this.#left === 0 || this.#ended) return { done: true, value: undefined }
    const buffer = this.#pool.take(this.#pool.sizeFor(this.#left))
    const bytes = buffer.subarray(0, this.#left)
    this.#left -= bytes.length
    try {
      await this.#reader.readInto(this.#layOut(bytes), this.#left === 0)
      return { value: bytes }
    } finally {
      // Not before the read is over, or a client that left would free a buffer which is still being filled.
      this.#lent = buffer
      if (this.#ended) this.#takeBack()
    }
  }

  async return(): Promise<IteratorResult<Buffer, void>> {
    this.#ended = true
    this.#takeBack()
    return { done: true, value: undefined }
  }

  /** Copies the framing into `bytes`, and gives the slots that are left for the content. */
  #layOut(bytes: Buffer): Slot[] {
    const slots: Slot[] = []
    for (let at = 0; at < bytes.length; ) {
      const piece = this.#pieces[this.#pieceIndex] as Piece
      const count = Math.min(piece.length - this.#pieceDone, bytes.length - at)
      if (Buffer.isBuffer(piece)) piece.copy(bytes, at, this.#pieceDone)
      else {
        const stretch = count === bytes.length ? bytes : bytes.subarray(at, at + count)
        slots.push({ bytes: stretch, offset: piece.offset + this.#pieceDone })
      }
      at += count
      this.#pieceDone += count
      if (this.#pieceDone < piece.length) continue
      this.#pieceDone = 0
      this.#pieceIndex++
    }
    return slots
  }

  #takeBack(): void {
    if (this.#lent) this.#pool.release(this.#lent)
    this.#lent = undefined
  }
}

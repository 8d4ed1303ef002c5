import { Cancellation } from '../content/abort.ts'
import { totalLength } from '../content/bytes.ts'
import type { FastPath, Target } from '../content/fast-path.ts'
import { SMALL_BUFFER, sharedPool } from '../disk/buffer-pool.ts'
import type { Piece } from '../http/multipart.ts'
import type { Exchange } from './exchange.ts'

/** Has a source read a body straight into the buffers that go out, with the framing of its parts in between. */
export class BufferFiller implements AsyncIterator<Buffer[], void> {
  readonly #source: FastPath
  readonly #pieces: Piece[]
  readonly #exchange: Exchange
  #left: number
  #pieceIndex = 0
  #pieceDone = 0
  /** From the pool, and with the socket until the next one is asked for. */
  #lent: Buffer | undefined

  constructor(source: FastPath, pieces: Piece[], exchange: Exchange) {
    this.#source = source
    this.#pieces = pieces
    this.#exchange = exchange
    this.#left = totalLength(pieces)
    exchange.disposables.defer(() => this.#giveBack())
  }

  async open(): Promise<{ first: Buffer[]; rest?: BufferFiller }> {
    const first = [await this.#fill()]
    return this.#left === 0 ? { first } : { first, rest: this }
  }

  async next(): Promise<IteratorResult<Buffer[], void>> {
    this.#giveBack()
    if (this.#left === 0) return { done: true, value: undefined }
    Cancellation.throwIfAborted(this.#exchange.context)
    return { value: [await this.#fill()] }
  }

  async #fill(): Promise<Buffer> {
    const pool = this.#exchange.direct ? (this.#source.pool ?? sharedPool) : undefined
    const buffer = pool?.take(this.#left) ?? Buffer.allocUnsafeSlow(Math.min(this.#left, SMALL_BUFFER))
    const bytes = buffer.subarray(0, this.#left)
    this.#left -= bytes.length
    try {
      await this.#source.readInto?.(this.#layOut(bytes), this.#left === 0)
      return bytes
    } finally {
      // Not before the read is over, or a client that left would free a buffer which is still being filled.
      if (pool) this.#lent = buffer
      if (!this.#exchange.open) this.#giveBack()
    }
  }

  /** Copies the framing into `bytes`, and gives the gaps that are left for the content. */
  #layOut(bytes: Buffer): Target[] {
    const targets: Target[] = []
    for (
      let at = 0, piece = this.#pieces[this.#pieceIndex];
      piece && at < bytes.length;
      piece = this.#pieces[this.#pieceIndex]
    ) {
      const count = Math.min(piece.length - this.#pieceDone, bytes.length - at)
      if (Buffer.isBuffer(piece)) piece.copy(bytes, at, this.#pieceDone)
      else
        targets.push({
          bytes: count === bytes.length ? bytes : bytes.subarray(at, at + count),
          offset: piece.offset + this.#pieceDone,
        })
      at += count
      this.#pieceDone = (this.#pieceDone + count) % piece.length
      if (this.#pieceDone === 0) this.#pieceIndex++
    }
    return targets
  }

  #giveBack(): void {
    if (this.#lent) (this.#source.pool ?? sharedPool).release(this.#lent)
    this.#lent = undefined
  }
}

/** Reads of this size cost little more than small ones, and need a quarter of the calls. */
export const LARGE_BUFFER = 256 * 1024
export const SMALL_BUFFER = 64 * 1024
export const DEFAULT_POOL_SIZE = 16 * 1024 * 1024

/**
 * Read buffers for reuse; at most `limit` bytes of them lie idle.
 * While more than `limit` bytes are out, it hands out only small ones, so that a stalled download pins little.
 */
export class BufferPool {
  readonly #limit: number
  readonly #idleSmall: Buffer[] = []
  readonly #idleLarge: Buffer[] = []
  #idleBytes = 0
  #bytesOut = 0

  constructor(limit: number) {
    this.#limit = limit
  }

  /** A buffer with leftovers in it, which may be shorter or longer than `wanted`. */
  take(wanted: number): Buffer {
    const size = wanted > SMALL_BUFFER && this.#bytesOut < this.#limit ? LARGE_BUFFER : SMALL_BUFFER
    const idle = this.#idleOf(size).pop()
    if (idle) this.#idleBytes -= size
    this.#bytesOut += size
    return idle ?? Buffer.allocUnsafeSlow(size)
  }

  release(buffer: Buffer): void {
    this.#bytesOut -= buffer.length
    if (this.#idleBytes + buffer.length > this.#limit) return
    this.#idleBytes += buffer.length
    this.#idleOf(buffer.length).push(buffer)
  }

  #idleOf(size: number): Buffer[] {
    return size === SMALL_BUFFER ? this.#idleSmall : this.#idleLarge
  }
}

/** For sources that have no limits of their own. */
export const sharedPool = new BufferPool(DEFAULT_POOL_SIZE)

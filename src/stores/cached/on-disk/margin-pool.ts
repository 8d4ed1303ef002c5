// Only whole pieces can be checked. A buffer with room on both sides takes the pieces around a range in place, which
// spares a copy of the range.
import { SMALL_BUFFER, sharedPool } from '../../../disk/buffer-pool.ts'

/** A range reads and checks whole pieces of this size. */
export const PIECE = 2 * 1024
const MOST_IDLE = 128

interface Padded {
  whole: Buffer
  /** How much of it is lent. */
  length: number
}

const padded = new WeakMap<ArrayBufferLike, Padded>()
const idle: Padded[] = []

export const marginPool = {
  take(wanted: number): Buffer {
    if (wanted > SMALL_BUFFER) return sharedPool.take(wanted)
    const taken = idle.pop() ?? allocate()
    taken.length = wanted
    return taken.whole.subarray(PIECE, PIECE + wanted)
  },

  release(buffer: Buffer): void {
    const released = padded.get(buffer.buffer)
    if (!released) sharedPool.release(buffer)
    else if (idle.length < MOST_IDLE) idle.push(released)
  },
}

/** `length` bytes that start `before` bytes ahead of `bytes`, if that is all of a buffer from the pool. */
export function withMargins(bytes: Buffer, before: number, length: number): Buffer | undefined {
  const lent = padded.get(bytes.buffer)
  return lent?.length === bytes.length ? lent.whole.subarray(PIECE - before, PIECE - before + length) : undefined
}

function allocate(): Padded {
  const made = { whole: Buffer.allocUnsafeSlow(SMALL_BUFFER + 2 * PIECE), length: 0 }
  padded.set(made.whole.buffer, made)
  return made
}

import { EMPTY } from '../../content/bytes.ts'

/** The first bytes of an object, so that sniffing and then sending them takes one request. */
export class Head {
  bytes = EMPTY
  readonly #capacity: number

  constructor(capacity: number) {
    this.#capacity = capacity
  }

  /** Takes in what `chunk`, from offset `at` of the object, adds. `false` if it contradicts what was seen before. */
  note(chunk: Buffer, at: number): boolean {
    if (at >= this.#capacity || at > this.bytes.length) return true
    const seen = this.bytes.subarray(at, at + chunk.length)
    if (!seen.equals(chunk.subarray(0, seen.length))) return false
    const unseen = chunk.subarray(seen.length, this.#capacity - at)
    if (unseen.length === 0) return true
    // A copy, unless it is all of the chunk: a long download would hold on to the rest.
    const whole = at === 0 && unseen.length === chunk.length
    this.bytes = whole ? chunk : Buffer.concat([this.bytes, unseen])
    return true
  }
}

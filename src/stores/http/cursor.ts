import type { Abortable } from '../../content/abort.ts'
import type { Span } from '../../content/types.ts'
import { originFailure, type Transfer } from './transfer.ts'

/** A place in a transfer that holds a known span of an object. */
export class Cursor {
  /** The offset in the object of the next byte. */
  position: number
  readonly end: number
  readonly transfer: Transfer
  /** The transfer held more than it said, so that nothing it gave can be trusted. */
  overran = false
  /** Received, and not yet taken. */
  #spare: Buffer | undefined

  constructor(transfer: Transfer, { offset, length }: Span) {
    this.transfer = transfer
    this.position = offset
    this.end = offset + length
  }

  holds(offset: number): boolean {
    return this.position <= offset && offset < this.end
  }

  /** The next bytes, `most` of them at most. */
  async take(most: number, context: Abortable): Promise<Buffer> {
    const chunk = this.#spare ?? (await this.#receive(context))
    const taken = chunk.length > most ? chunk.subarray(0, most) : chunk
    this.#spare = chunk.length > most ? chunk.subarray(most) : undefined
    this.position += taken.length
    return taken
  }

  /** The rest of the span, if the whole transfer has arrived and is as long as it said. */
  takeArrived(): Buffer[] | undefined {
    const { transfer } = this
    if (this.#spare || !transfer.complete || transfer.buffered !== this.end - this.position) return undefined
    const chunks: Buffer[] = []
    for (let chunk = transfer.shift(); chunk; chunk = transfer.shift()) chunks.push(chunk)
    this.position = this.end
    return chunks
  }

  async #receive(context: Abortable): Promise<Buffer> {
    const { transfer } = this
    const chunk = await transfer.next(context)
    if (!chunk) throw originFailure(`${transfer.label} ended at byte ${this.position}, not ${this.end}`)
    const surplus = this.position + chunk.length - this.end
    // Without a Content-Length, only its end shows that a body is what its Content-Range says.
    if (surplus > 0 || (surplus === 0 && transfer.contentLength === undefined && (await transfer.next(context)))) {
      this.overran = true
      throw originFailure(`${transfer.label} sent more than its Content-Range says`)
    }
    return chunk
  }
}

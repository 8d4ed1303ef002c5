import { InvalidSource } from '../errors.ts'
import { chunksOf } from './bytes.ts'
import type { Metadata, ReadContext, StreamContent } from './types.ts'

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
    this.#chunks = produce(content, context)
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

export async function* produce(content: StreamContent, context: ReadContext): AsyncGenerator<Buffer, void> {
  yield* chunksOf(await content.stream(context), context)
}

import type { ServerResponse } from 'node:http'
import { Readable } from 'node:stream'
import { toError } from '../errors.ts'
import { cutShort } from '../fastify/raw-response.ts'
import type { Body } from './body.ts'
import type { Exchange } from './exchange.ts'

/**
 * A body of several buffers, as the stream that `reply.send` takes.
 * Where nothing but the socket listens, it writes there itself: a pipe tells nobody when a buffer is free again,
 * and would split a vectored write.
 */
export class BodyStream extends Readable {
  readonly #exchange: Exchange
  readonly #rest: Body['rest']
  #first: Buffer[] | undefined

  constructor(exchange: Exchange, { first, rest }: Body) {
    super()
    this.#exchange = exchange
    this.#first = first
    this.#rest = rest
  }

  override _read(): void {
    this.#flow().catch((thrown) => this.#fail(toError(thrown)))
  }

  async #flow(): Promise<void> {
    const exchange = this.#exchange
    for (let batch = await this.#next(); batch; batch = await this.#next()) {
      if (!exchange.direct) {
        for (const chunk of batch) this.push(chunk)
        return
      }
      if (!(await write(exchange.reply.raw, batch))) return
    }
    exchange.drained = true
    this.push(null)
  }

  async #next(): Promise<Buffer[] | undefined> {
    const first = this.#first
    this.#first = undefined
    return first ?? (await this.#rest?.next())?.value ?? undefined
  }

  #fail(err: Error): void {
    const { reply, open } = this.#exchange
    if (!open) return
    // A hook may be holding the body back, and then Fastify can still answer with the error.
    if (!reply.raw.headersSent) {
      this.destroy(err)
      return
    }
    reply.log.error({ err }, 'content failed after its headers were sent')
    cutShort(reply, err)
  }
}

/** Resolves when the socket is done with all of `batch`; to `false` if it could not take it. */
function write(raw: ServerResponse, batch: Buffer[]): Promise<boolean> {
  return new Promise((resolve) => {
    raw.cork()
    batch.forEach((chunk, index) => {
      raw.write(chunk, index === batch.length - 1 ? (error) => resolve(!error) : undefined)
    })
    raw.uncork()
  })
}

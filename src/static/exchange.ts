import { Readable } from 'node:stream'
import { Exchange } from '../response/exchange.ts'
import { httpError } from './errors.ts'

/** Shows hooks and error handlers what @fastify/static would. */
export class FileExchange extends Exchange {
  /** The file's path, once it is certain to be the answer. */
  path: string | undefined

  override send(payload?: unknown): void {
    const { reply, path } = this
    const { statusCode } = reply
    if (!path && (statusCode === 412 || statusCode === 416)) {
      const range = reply.getHeader('content-range')
      this.fail(httpError(statusCode, range ? { 'content-range': range } : undefined))
    } else if (path && payload && this.hooked) {
      const stream = payload instanceof Readable ? payload : Readable.from([payload], { objectMode: false })
      super.send(Object.assign(stream, { path }))
    } else {
      super.send(payload)
    }
  }
}

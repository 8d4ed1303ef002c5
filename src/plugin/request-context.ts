import type { FastifyRequest } from 'fastify'
import { Cancellation } from '../content/abort.ts'
import type { OpenContext, ReadContext, ReadHint } from '../content/types.ts'
import { readHint } from '../http/plan.ts'

/** What stores and sources are told about a request. Most never ask, so it is worked out only when they do. */
export class RequestContext extends Cancellation implements OpenContext, ReadContext {
  dotfiles: OpenContext['dotfiles']
  readonly #request: FastifyRequest

  constructor(request: FastifyRequest) {
    super()
    this.#request = request
  }

  get hint(): ReadHint {
    return readHint(this.#request.method, this.#request.headers)
  }
}

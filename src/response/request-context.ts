import type { FastifyRequest } from 'fastify'
import { Cancellation } from '../content/abort.ts'
import type { OpenContext, ReadContext, ReadHint } from '../content/types.ts'
import { readHint } from '../http/plan.ts'

/** What stores and sources are told about a request. Most never ask, so it is worked out only when they do. */
export class RequestContext extends Cancellation implements OpenContext, ReadContext {
  dotfiles: OpenContext['dotfiles']
  /** Makes the hint ask for no body, for content that is opened only in case it is needed. */
  tentative = false
  /** Whether a store has said that a key which it did not find is a folder. */
  sawFolder = false
  readonly #request: FastifyRequest

  constructor(request: FastifyRequest) {
    super()
    this.#request = request
  }

  get hint(): ReadHint {
    return this.tentative ? { offset: 0, length: 0 } : readHint(this.#request.method, this.#request.headers)
  }

  onFolder(): void {
    this.sawFolder = true
  }
}

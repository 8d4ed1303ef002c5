import type { FastifyRequest } from 'fastify'
import type { OpenContext, ReadContext, ReadHint } from '../content/types.ts'
import { readHint } from '../http/plan.ts'

const RESPONSE_OVER = new DOMException('The response is over', 'AbortError')

/** What stores and sources are told about a request. Most never ask, so it is worked out only when they do. */
export class RequestContext implements OpenContext, ReadContext {
  dotfiles: OpenContext['dotfiles']
  readonly #request: FastifyRequest
  #controller: AbortController | undefined
  #aborted = false

  constructor(request: FastifyRequest) {
    this.#request = request
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (this.#aborted) this.#controller.abort(RESPONSE_OVER)
    return this.#controller.signal
  }

  get hint(): ReadHint {
    return readHint(this.#request.method, this.#request.headers)
  }

  abort(): void {
    this.#aborted = true
    this.#controller?.abort(RESPONSE_OVER)
  }
}

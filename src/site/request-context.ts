import type { FastifyRequest } from 'fastify'
import { Cancellation } from '../content/abort.ts'
import type { OpenContext, ReadHint, StoreLog } from '../content/types.ts'
import { readHint } from '../http/plan.ts'
import type { Exchange } from '../response/exchange.ts'

/** What a store is told about a request. Most never ask for the signal or the hint, so those are made on demand. */
export class RequestContext extends Cancellation implements OpenContext {
  readonly dotfiles: OpenContext['dotfiles']
  readonly encodedSlash: boolean
  readonly folderMarkers = true
  readonly #request: FastifyRequest
  readonly #hint: ReadHint | undefined

  /** `hint` takes the place of what the request asks for. */
  constructor({ context, reply }: Exchange, dotfiles: OpenContext['dotfiles'], encodedSlash: boolean, hint?: ReadHint) {
    super(context)
    this.dotfiles = dotfiles
    this.encodedSlash = encodedSlash
    this.#request = reply.request
    this.#hint = hint
  }

  get log(): StoreLog {
    return this.#request.log
  }

  get hint(): ReadHint {
    return this.#hint ?? readHint(this.#request.method, this.#request.headers)
  }
}

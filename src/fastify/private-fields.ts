// What Fastify keeps under private symbols, and offers no way to ask for.
import type { FastifyReply } from 'fastify'

interface RouteContext {
  onSend: unknown
}

/** The field whose symbol has this description. Where there is none, it reads as `undefined`. */
class PrivateField<Value> {
  readonly #description: string
  #key: symbol | undefined

  constructor(description: string) {
    this.#description = description
  }

  get(holder: object): Value | undefined {
    // An app may have two copies of Fastify, each with symbols of its own.
    if (!this.#key || !(this.#key in holder)) {
      this.#key = Object.getOwnPropertySymbols(holder).find((symbol) => symbol.description === this.#description)
    }
    return this.#key && Reflect.get(holder, this.#key)
  }

  update(holder: object, change: (value: Value) => Value): void {
    const value = this.get(holder)
    if (this.#key && value) Reflect.set(holder, this.#key, change(value))
  }
}

const routeContext = new PrivateField<RouteContext>('fastify.context')
const trailers = new PrivateField<object | null>('fastify.reply.trailers')

/** Whether onSend hooks stand between `reply.send` and the response; yes, if that cannot be told. */
export function hasSendHooks({ request }: FastifyReply): boolean {
  return routeContext.get(request)?.onSend !== null
}

/** For this request alone. */
export function replaceHandler({ request }: FastifyReply, handler: () => void): void {
  routeContext.update(request, (context) => Object.create(context, { handler: { value: handler } }))
}

export function hasTrailers(reply: FastifyReply): boolean {
  return Boolean(trailers.get(reply))
}

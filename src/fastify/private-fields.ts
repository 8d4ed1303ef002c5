// What Fastify keeps under private symbols, and offers no way to ask for.
import type { FastifyReply } from 'fastify'

interface RouteContext {
  onSend: unknown
}

/** Reads the field whose symbol has this description; `undefined` if there is none. */
function privateField<Value>(description: string): (holder: object) => Value | undefined {
  let key: symbol | undefined
  return (holder) => {
    key ??= Object.getOwnPropertySymbols(holder).find((symbol) => symbol.description === description)
    return key && Reflect.get(holder, key)
  }
}

const routeContextOf = privateField<RouteContext>('fastify.context')
const trailersOf = privateField<object | null>('fastify.reply.trailers')

/** Whether onSend hooks stand between `reply.send` and the response; yes, if that cannot be told. */
export function hasSendHooks({ request }: FastifyReply): boolean {
  return routeContextOf(request)?.onSend !== null
}

export function hasTrailers(reply: FastifyReply): boolean {
  return Boolean(trailersOf(reply))
}

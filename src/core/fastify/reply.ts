// Reaches the parts of a reply for which Fastify has no public API. These helpers read the route's hooks and the
// trailers, and control `reply.send` and `reply.sent`.
import type { FastifyInstance, FastifyReply, FastifyRequest, preHandlerHookHandler } from 'fastify'

/** An onSend hook in the callback style. */
export type SendHook = (
  request: FastifyRequest,
  reply: FastifyReply,
  payload: unknown,
  done: (error: null, payload: unknown) => void,
) => void

/** The part of Fastify's internal route context that the plugin uses. `null` means that there are no such hooks. */
interface RouteContext {
  onSend: SendHook[] | null
  preHandler: preHandlerHookHandler[] | null
}

/** Returns a function that reads the field whose symbol has this description. A missing field reads as `undefined`. */
function privateFieldReader<Value>(description: string): (holder: object) => Value | undefined {
  let key: symbol | undefined
  return (holder) => {
    // Look the symbol up again if `holder` lacks the cached one, since each copy of Fastify in a process has its own
    // symbols.
    if (!key || !(key in holder)) {
      key = Object.getOwnPropertySymbols(holder).find((symbol) => symbol.description === description)
    }
    return key && Reflect.get(holder, key)
  }
}

const routeOf = privateFieldReader<RouteContext>('fastify.context')
const trailersOf = privateFieldReader<object | null>('fastify.reply.trailers')

/** Returns whether onSend hooks run between `reply.send` and the response. If that is unknown, it returns true. */
export function hasSendHooks({ request }: FastifyReply): boolean {
  return routeOf(request)?.onSend !== null
}

/**
 * Makes `hook` the last of the route's onSend hooks, if the route has any. `addHook` cannot do this, because the hooks
 * that it adds run before the route's own hooks.
 */
export function endSendHooksWith({ request }: FastifyReply, hook: SendHook): void {
  const hooks = routeOf(request)?.onSend
  if (hooks && !hooks.includes(hook)) hooks.push(hook)
}

export function hasTrailers(reply: FastifyReply): boolean {
  return Boolean(trailersOf(reply))
}

/** One call of `reply.send`. `implied` is true if Fastify made the call for an async handler that returned nothing. */
export type SendCall = { implied: boolean; payload: unknown }

/** Returns whether other code has replaced `reply.send` on this reply. */
export function isSendReplaced(reply: FastifyReply): boolean {
  return Object.hasOwn(reply, 'send')
}

/** Replaces `reply.send`, so that every later call goes only to `listener`. */
export function interceptSend(reply: FastifyReply, listener: (call: SendCall) => void): void {
  // Assign the function to a variable first. V8 allocates a function in the old generation of the heap if the function
  // is assigned directly to a property. There, the function would keep the whole request alive until a major garbage
  // collection.
  const send = (...args: unknown[]): FastifyReply => {
    // Fastify's implied call passes `undefined`, whereas a handler's own `reply.send()` has no argument at all.
    listener({ implied: args.length === 1 && args[0] === undefined, payload: args[0] })
    return reply
  }
  reply.send = send
}

/**
 * Returns whether a response that was passed to `reply.send` has since failed. Fastify removes the Content-Type before
 * it calls an error handler.
 */
export function isResponseWithdrawn(reply: FastifyReply): boolean {
  return !reply.hasHeader('content-type')
}

// A hook that responds must stop the request. Fastify continues to the next hook and the handler unless `reply.sent` is
// true, but sending content takes a while. So when a hook calls `sendContent`, `reply.sent` becomes true early. When a
// handler calls it, `reply.sent` must stay false, or Fastify would ignore the handler's errors and its timeout.

/**
 * Under this key, a reply records which route has finished running its hooks. A flag would not do, because
 * `callNotFound` moves the request to another route, whose hooks then run.
 */
const HOOKS_DONE = Symbol('the route whose hooks are done')

type WatchedReply = FastifyReply & { [HOOKS_DONE]?: RouteContext | null }

/**
 * The replies that report `sent` as true while their content is still being prepared, so that Fastify skips the
 * remaining hooks and the handler. The proxy that `stopHooks` returns must report the real value. It shares every field
 * with the reply, so a field could not mark the reply alone. An entry is freed with its reply.
 */
const stoppedReplies = new WeakSet<FastifyReply>()

/** Records when each request of `app` has finished its hooks, so that `stopHooks` can tell a hook from a handler. */
export function watchHooks(app: FastifyInstance): void {
  app.decorateReply(HOOKS_DONE, null)
  app.addHook('preHandler', function joinEndOfHooks(request, _reply, done) {
    // A route's own hooks come after the app's, so the end of the list can only be found while a request is running.
    const hooks = routeOf(request)?.preHandler
    if (hooks && hooks.at(-1) !== noteHooksDone) hooks.push(noteHooksDone)
    done()
  })
}

function noteHooksDone(request: FastifyRequest, reply: WatchedReply, done: () => void): void {
  reply[HOOKS_DONE] = routeOf(request)
  done()
}

/**
 * If the request is still in its hooks, this keeps the remaining hooks and the handler from running, and returns a
 * proxy of `reply` whose `sent` has the real value. Otherwise it returns `reply` itself. Respond through the result.
 */
export function stopHooks(reply: WatchedReply): FastifyReply {
  const route = routeOf(reply.request)
  if (route && (route === reply[HOOKS_DONE] || route.preHandler === null)) return reply
  const inherited: FastifyReply = Object.getPrototypeOf(reply)
  const view = new Proxy(reply, {})
  stoppedReplies.add(reply)
  return Object.defineProperties(view, {
    sent: {
      configurable: true,
      get(this: FastifyReply) {
        return stoppedReplies.has(this) || Reflect.get(inherited, 'sent', this)
      },
    },
    // biome-ignore lint/suspicious/noThenProperty: a reply is thenable already, and `await reply` must still wait.
    then: { configurable: true, value: inherited.then.bind(view) },
  })
}

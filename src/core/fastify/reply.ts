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

/**
 * The part of Fastify's internal route context that the plugin uses. A field is `null` if the route has no hooks of
 * that kind.
 */
interface RouteContext {
  onSend: SendHook[] | null
  preHandler: preHandlerHookHandler[] | null
}

/**
 * Returns a function that reads one of Fastify's private fields. Such a field is keyed by a symbol, which is found by
 * its `description`. The function returns `undefined` if the field is missing.
 */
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
 * Returns whether Fastify has dropped the response that was passed to `reply.send`, in order to handle an error. The
 * sign of this is a missing Content-Type, because Fastify removes that header before it calls an error handler.
 */
export function isResponseWithdrawn(reply: FastifyReply): boolean {
  return !reply.hasHeader('content-type')
}

// Hooks and handlers that call `sendContent` need different values of `reply.sent` while the content is being prepared:
// - After a hook's call, `reply.sent` must be true at once. Otherwise Fastify would run the next hook and the handler.
// - After a handler's call, `reply.sent` must stay false. Otherwise Fastify would ignore the handler's errors and its
//   timeout.

/**
 * The key of a reply property that holds the route whose hooks have finished running. The property holds a route
 * instead of a boolean, because `callNotFound` moves the request to another route, whose hooks have yet to run.
 */
const HOOKS_DONE = Symbol('the route whose hooks are done')

type WatchedReply = FastifyReply & { [HOOKS_DONE]?: RouteContext | null }

/**
 * The replies whose `sent` is forced to true, which makes Fastify skip the remaining hooks and the handler. This is a
 * set instead of a flag on the reply, because a flag would also show through the proxy that `stopHooks` returns, and
 * the proxy must report the real `sent`. An entry is freed with its reply.
 */
const stoppedReplies = new WeakSet<FastifyReply>()

/** Records when each request of `app` has finished its hooks, so that `stopHooks` can tell a hook from a handler. */
export function watchHooks(app: FastifyInstance): void {
  app.decorateReply(HOOKS_DONE, null)
  app.addHook('preHandler', function joinEndOfHooks(request, _reply, done) {
    // Append `noteHooksDone` so that it runs as the route's last preHandler hook. This has to be done during a request,
    // because a hook that is added with `addHook` would run before the route's own hooks.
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
 * When called from a hook, makes `reply.sent` true so that Fastify skips the remaining hooks and the handler. It then
 * returns a proxy of `reply` in which `sent` still has its real value. When called from a handler, it just returns
 * `reply`. In both cases, send the response through the returned object.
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

// What the plugin needs of a reply, and Fastify has no public way to give.
import type { FastifyInstance, FastifyReply, FastifyRequest, preHandlerHookHandler } from 'fastify'

/** An onSend hook in the callback style. */
export type SendHook = (
  request: FastifyRequest,
  reply: FastifyReply,
  payload: unknown,
  done: (error: null, payload: unknown) => void,
) => void

interface RouteContext {
  onSend: SendHook[] | null
  preHandler: preHandlerHookHandler[] | null
}

/** Reads the field whose symbol has this description. Where there is none, it gives `undefined`. */
function privateField<Value>(description: string): (holder: object) => Value | undefined {
  let key: symbol | undefined
  return (holder) => {
    // An app may have two copies of Fastify, each with symbols of its own.
    if (!key || !(key in holder)) {
      key = Object.getOwnPropertySymbols(holder).find((symbol) => symbol.description === description)
    }
    return key && Reflect.get(holder, key)
  }
}

const routeOf = privateField<RouteContext>('fastify.context')
const trailersOf = privateField<object | null>('fastify.reply.trailers')

/** Whether onSend hooks stand between `reply.send` and the response; yes, if that cannot be told. */
export function hasSendHooks({ request }: FastifyReply): boolean {
  return routeOf(request)?.onSend !== null
}

/** Makes `hook` the last onSend hook of the reply's route, if that has any. `addHook` cannot get behind a route's own. */
export function endSendHooksWith({ request }: FastifyReply, hook: SendHook): void {
  const hooks = routeOf(request)?.onSend
  if (hooks && !hooks.includes(hook)) hooks.push(hook)
}

export function hasTrailers(reply: FastifyReply): boolean {
  return Boolean(trailersOf(reply))
}

/** One call of `reply.send`. `implied` says that Fastify made it, for an async handler that resolved to nothing. */
export type SendCall = { implied: boolean; payload: unknown }

/** Whether somebody has put a function of their own in the place of `reply.send`. */
export function isSendReplaced(reply: FastifyReply): boolean {
  return Object.hasOwn(reply, 'send')
}

/** From now on, a call of `reply.send` goes to `listener` alone. */
export function interceptSend(reply: FastifyReply, listener: (call: SendCall) => void): void {
  // V8 makes a function that is assigned straight to a property in its old heap, where it would keep the whole request.
  const send = (...args: unknown[]): FastifyReply => {
    // A handler's own `reply.send()` has no argument at all.
    listener({ implied: args.length === 1 && args[0] === undefined, payload: args[0] })
    return reply
  }
  reply.send = send
}

/** Whether an answer that was given to `reply.send` has failed: Fastify removes its type on the way to an error handler. */
export function isAnswerWithdrawn(reply: FastifyReply): boolean {
  return !reply.hasHeader('content-type')
}

// A hook that answers must stop the request. Fastify goes on to the next hook, and to the handler, unless `reply.sent`
// is true, and content takes a while to be sent. So after a hook's `sendContent`, `reply.sent` is true ahead of time.
// After a handler's it must not be, since Fastify would then drop the handler's own error, and its timeout.

/** The route whose hooks the request has left behind. `callNotFound` moves it to another, whose hooks run again. */
const HOOKS_DONE = Symbol('the route whose hooks are done')

type WatchedReply = FastifyReply & { [HOOKS_DONE]?: RouteContext | null }

/** The replies that only pretend to be sent. */
const stopped = new WeakSet<FastifyReply>()

/** Lets `stopHooks` tell a hook of `app` from a handler. */
export function watchHooks(app: FastifyInstance): void {
  app.decorateReply(HOOKS_DONE, null)
  app.addHook('preHandler', function joinEndOfHooks(request, _reply, done) {
    // A route's own hooks come after those of the app, so only a running request can find the end of the list.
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
 * If `reply` is still with its hooks, keeps the later ones and the handler from ever running.
 * Gives the reply through which to answer. That is a view of the same one, whose `sent` tells the truth.
 */
export function stopHooks(reply: WatchedReply): FastifyReply {
  const route = routeOf(reply.request)
  if (route && (route === reply[HOOKS_DONE] || route.preHandler === null)) return reply
  const inherited: FastifyReply = Object.getPrototypeOf(reply)
  const view = new Proxy(reply, {})
  stopped.add(reply)
  return Object.defineProperties(view, {
    sent: {
      configurable: true,
      get(this: FastifyReply) {
        return stopped.has(this) || Reflect.get(inherited, 'sent', this)
      },
    },
    // biome-ignore lint/suspicious/noThenProperty: a reply is thenable already, and `await reply` must still wait.
    then: { configurable: true, value: inherited.then.bind(view) },
  })
}

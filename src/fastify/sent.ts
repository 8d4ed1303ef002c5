// Fastify goes from a hook on to the next, and to the handler, unless `reply.sent` is true. Content takes a while to
// be sent, so `sendContent` says so ahead of time.
import { subscribe } from 'node:diagnostics_channel'
import type { FastifyInstance, FastifyReply } from 'fastify'
import { replaceHandler } from './private-fields.ts'

const IN_HANDLER = Symbol('the handler has begun')

type WatchedReply = FastifyReply & { [IN_HANDLER]?: boolean }

let subscribed = false

/** Lets `SentOverride` tell a hook of `app` from a handler. */
export function watchHandlers(app: FastifyInstance): void {
  app.decorateReply(IN_HANDLER, false)
  if (subscribed) return
  subscribed = true
  subscribe('tracing:fastify.request.handler:start', (message) => {
    const { reply } = message as { reply: WatchedReply }
    if (reply[IN_HANDLER] === false) reply[IN_HANDLER] = true
  })
}

/**
 * Makes `reply.sent` true. In a hook that lasts, however long the hook goes on. In a handler it ends before any timer
 * can fire, since Fastify lets neither its timeout nor the handler's own error answer a reply that is sent.
 */
export class SentOverride {
  readonly #reply: WatchedReply
  #held = true
  #lifted = false

  constructor(reply: WatchedReply) {
    this.#reply = reply
    const inherited: FastifyReply = Object.getPrototypeOf(reply)
    const get = (): boolean => (this.#held && !this.#lifted) || Reflect.get(inherited, 'sent', reply)
    Object.defineProperty(reply, 'sent', { get, configurable: true })
    const then: FastifyReply['then'] = (...callbacks) => this.lifted(() => inherited.then.apply(reply, callbacks))
    // biome-ignore lint/suspicious/noThenProperty: a reply is thenable already, and `await reply` must still wait.
    reply.then = then
    if (reply[IN_HANDLER]) queueMicrotask(() => process.nextTick(() => this.drop()))
  }

  /** Runs code that must see the truth. */
  lifted(action: () => void): void {
    const before = this.#lifted
    this.#lifted = true
    try {
      action()
    } finally {
      this.#lifted = before
    }
  }

  /** For an error or not-found handler. While that takes its time, a handler that was stopped must not run after all. */
  drop(): void {
    if (this.#held && !this.#reply[IN_HANDLER]) replaceHandler(this.#reply, () => {})
    this.#held = false
  }
}

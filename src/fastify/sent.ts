import type { FastifyReply } from 'fastify'

/**
 * Makes `reply.sent` true while the calling hook returns, as `reply.send` would, or Fastify would go on to the handler
 * that an auth hook meant to stop. It ends before any timer can fire, since the handler timeout spares a sent reply.
 */
export class SentOverride {
  #held = true
  #lifted = false

  constructor(reply: FastifyReply) {
    const inherited: FastifyReply = Object.getPrototypeOf(reply)
    const get = (): boolean => (this.#held && !this.#lifted) || Reflect.get(inherited, 'sent', reply)
    Object.defineProperty(reply, 'sent', { get, configurable: true })
    // biome-ignore lint/suspicious/noThenProperty: a reply is thenable already, and `await reply` must still wait.
    reply.then = (fulfilled, rejected) => this.lifted(() => inherited.then.call(reply, fulfilled, rejected))
    queueMicrotask(() => process.nextTick(() => this.drop()))
  }

  /** Runs code that must see the truth. */
  lifted(action: () => void): void {
    this.#lifted = true
    try {
      action()
    } finally {
      this.#lifted = false
    }
  }

  drop(): void {
    this.#held = false
  }
}

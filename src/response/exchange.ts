import type { FastifyReply } from 'fastify'
import { Cancellation } from '../content/abort.ts'
import { toError } from '../errors.ts'
import { hasSendHooks } from '../fastify/private-fields.ts'
import { onceClosed, removeHeader, writesToSocket } from '../fastify/raw-response.ts'
import { interceptSend, isAnswerWithdrawn, isSendReplaced, type Send, type SendCall } from '../fastify/send.ts'
import { SentOverride } from '../fastify/sent.ts'
import { grantsLifetime } from '../http/cache-control.ts'
import { Disposables } from './disposables.ts'

export const EXCHANGE = Symbol('exchange')

type OwnedReply = FastifyReply & { [EXCHANGE]?: Exchange | null }

const CONTENT_HEADERS = [
  'accept-ranges',
  'age',
  'content-disposition',
  'content-encoding',
  'content-length',
  'content-range',
  'content-type',
  'etag',
  'expires',
  'last-modified',
  'repr-digest',
]

/** Takes back what a handler or the plugin has said about the content, which an error response must not repeat. */
export function removeContentHeaders(reply: FastifyReply): void {
  for (const name of CONTENT_HEADERS) removeHeader(reply, name)
  if (grantsLifetime(String(reply.getHeader('cache-control') ?? ''))) removeHeader(reply, 'cache-control')
}

/**
 * One response in the making. It stands in front of `reply.send`, so that exactly one answer goes out whatever the
 * handler, a timeout or the client does meanwhile: ours, unless an error comes before its headers are out.
 */
export class Exchange {
  readonly reply: FastifyReply
  readonly context = new Cancellation()
  /** Released when the exchange is over. */
  readonly disposables: Disposables
  /** Whether onSend hooks may change the response. */
  readonly hooked: boolean
  /** Whether nothing but the socket sees the body, so that its buffers can be reused. */
  readonly direct: boolean
  /** Set once the source has given its last byte; until then, the end of the response aborts the signal. */
  drained = false

  /** `handed-over`: an error or not-found handler has the reply. */
  #state: 'preparing' | 'sending' | 'handed-over' = 'preparing'
  #handOverStatus = 500
  #sentOverride: SentOverride | undefined
  readonly #send: Send

  constructor(reply: OwnedReply) {
    const earlier = reply[EXCHANGE]
    this.reply = reply
    this.disposables = new Disposables(reply.log)
    this.hooked = hasSendHooks(reply)
    this.direct = !this.hooked && writesToSocket(reply) && !isSendReplaced(reply)
    this.#send = earlier ? earlier.#send : reply.send
    reply[EXCHANGE] = this
    interceptSend(reply, (call) => this.#admits(call) && this.#forward(call.payload))
    onceClosed(reply, () => this.#end())
  }

  static of(reply: OwnedReply): Exchange | undefined {
    return reply[EXCHANGE] ?? undefined
  }

  /** False once the response is over or someone else has taken the reply. */
  get open(): boolean {
    return !this.disposables.released
  }

  /** Whether an error or not-found handler may now answer. */
  get handedOver(): boolean {
    return this.#state === 'handed-over'
  }

  /** For `sendContent`, which a hook may call. */
  markSent(): void {
    this.#sentOverride = new SentOverride(this.reply)
  }

  send(payload?: unknown): void {
    this.#state = 'sending'
    this.#forward(payload)
  }

  #forward(payload: unknown): void {
    if (this.#sentOverride) this.#sentOverride.lifted(() => this.#send.call(this.reply, payload))
    else this.#send.call(this.reply, payload)
  }

  fail(thrown: unknown): void {
    if (this.open) this.#handOverSoon(statusOf(thrown), () => this.#send.call(this.reply, toError(thrown)))
    else this.reply.log.debug({ err: thrown }, 'content failed after its response was over')
  }

  notFound(): void {
    this.#handOverSoon(404, () => this.reply.callNotFound())
  }

  /** Whatever has failed, the error handler now has the reply. */
  yieldTo(error: unknown): void {
    if (!this.reply.raw.headersSent) this.#handOver(statusOf(error))
  }

  /** Waits a turn, so that an async handler which forgot to return the reply is done before the next one starts. */
  #handOverSoon(status: number, proceed: () => void): void {
    setImmediate(() => {
      if (!this.open) return
      this.#handOver(status)
      try {
        proceed()
      } catch (err) {
        this.reply.log.error({ err }, 'the error response failed')
        this.reply.raw.destroy()
      }
    })
  }

  #handOver(status: number): void {
    this.#state = 'handed-over'
    this.#handOverStatus = status
    this.#sentOverride?.drop()
    if (!this.open) return
    this.#end()
    const { reply } = this
    if (reply.raw.headersSent) return
    removeContentHeaders(reply)
    if (reply.statusCode === 206 || reply.statusCode === 304) reply.code(200)
    reply.header('x-content-type-options', 'nosniff')
  }

  #end(): void {
    if (!this.drained) this.context.abort()
    this.disposables.release()
  }

  #admits({ implied, payload }: SendCall): boolean {
    const { reply } = this
    const error = payload instanceof Error ? payload : undefined
    if (implied) {
      if (!this.handedOver) return false
      if (reply.statusCode === 200) reply.code(this.#handOverStatus)
    }
    // No onError hook runs for a second error.
    const stillOurs = this.open && (this.#state === 'preparing' || !isAnswerWithdrawn(reply))
    if (this.open && (reply.raw.headersSent || (stillOurs && !error))) {
      reply.log.warn({ err: error }, 'reply.send() ignored: this reply is already being answered')
      return false
    }
    if (error) this.yieldTo(error)
    else this.#state = 'sending'
    return true
  }
}

function statusOf(error: unknown): number {
  const status = Number((error as { statusCode?: unknown } | undefined)?.statusCode)
  return status >= 400 && status <= 599 ? status : 500
}

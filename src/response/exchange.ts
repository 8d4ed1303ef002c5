import type { FastifyReply } from 'fastify'
import { toError } from '../errors.ts'
import { hasSendHooks, onceClosed, writesToSocket } from '../fastify/raw-response.ts'
import { SentClaim } from '../fastify/sent-claim.ts'
import { grantsLifetime } from '../http/cache-control.ts'
import { Belongings } from './belongings.ts'
import { RequestContext } from './request-context.ts'

export const EXCHANGE = Symbol('exchange')

type Send = (payload?: unknown) => FastifyReply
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
  for (const name of CONTENT_HEADERS) reply.removeHeader(name)
  if (grantsLifetime(String(reply.getHeader('cache-control') ?? ''))) reply.removeHeader('cache-control')
}

/**
 * One response in the making. It stands in front of `reply.send`, so that exactly one answer goes out whatever the
 * handler, a timeout or the client does meanwhile: ours, unless an error comes before its headers are out.
 */
export class Exchange {
  readonly reply: FastifyReply
  readonly context: RequestContext
  /** Released when the exchange is over. */
  readonly belongings: Belongings
  /** Whether onSend hooks may change the response. */
  readonly hooked: boolean
  /** Whether nothing but the socket sees the body, so that its buffers can be reused. */
  readonly direct: boolean
  /** Set once the source has given its last byte; until then, the end of the response aborts the signal. */
  drained = false

  /** `handed-over`: an error or not-found handler has the reply. */
  #state: 'preparing' | 'sending' | 'handed-over' = 'preparing'
  #handOverStatus = 500
  #claim: SentClaim | undefined
  readonly #send: Send

  constructor(reply: OwnedReply) {
    const earlier = reply[EXCHANGE]
    this.reply = reply
    this.context = new RequestContext(reply.request)
    this.belongings = new Belongings(reply.log)
    this.hooked = hasSendHooks(reply)
    this.direct = !this.hooked && writesToSocket(reply) && !Object.hasOwn(reply, 'send')
    this.#send = earlier ? earlier.#send : reply.send
    reply[EXCHANGE] = this
    reply.send = (...args: unknown[]) => (this.#admits(args) ? this.#send.call(reply, args[0]) : reply)
    onceClosed(reply, () => this.#end())
  }

  static of(reply: OwnedReply): Exchange | undefined {
    return reply[EXCHANGE] ?? undefined
  }

  /** False once the response is over or someone else has taken the reply. */
  get open(): boolean {
    return !this.belongings.released
  }

  /** Whether an error or not-found handler may now answer. */
  get handedOver(): boolean {
    return this.#state === 'handed-over'
  }

  /** For `sendContent`, which a hook may call. */
  claimSent(): void {
    this.#claim = new SentClaim(this.reply)
  }

  send(payload?: unknown): void {
    this.#state = 'sending'
    if (this.#claim) this.#claim.lifted(() => this.#send.call(this.reply, payload))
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
    this.#claim?.drop()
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
    this.belongings.release()
  }

  #admits(args: unknown[]): boolean {
    const { reply } = this
    const [payload] = args
    const error = payload instanceof Error ? payload : undefined
    // This is how Fastify answers for an async handler that resolved to nothing; `reply.send()` has no argument.
    if (args.length === 1 && payload === undefined) {
      if (!this.handedOver) return false
      if (reply.statusCode === 200) reply.code(this.#handOverStatus)
    }
    // Fastify removes the type on its way to an error handler, and runs no onError hook for a second error.
    const stillOurs = this.open && (this.#state === 'preparing' || reply.hasHeader('content-type'))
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

import type { FastifyReply } from 'fastify'
import { isPromise } from '../content/bytes.ts'
import type { AnyContent } from '../content/types.ts'
import { toError } from '../errors.ts'
import { grantsLifetime } from '../http/cache-control.ts'
import { hasSendHooks, onceClosed, writesToSocket } from './raw-response.ts'
import { RequestContext } from './request-context.ts'

export const EXCHANGE = Symbol('exchange')

type Send = (payload?: unknown) => FastifyReply
type OwnedReply = FastifyReply & { [EXCHANGE]?: Exchange | null }

/** What a handler or the plugin may have said about the content, and an error response must not repeat. */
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

/**
 * One response in the making. It owns what was opened for the response, and stands in front of `reply.send`,
 * so that exactly one answer goes out whatever the handler, a timeout or the client does meanwhile.
 */
export class Exchange {
  readonly reply: FastifyReply
  readonly context: RequestContext
  /** Whether onSend hooks may change the response. */
  readonly hooked: boolean
  /** Whether nothing but the socket sees the body, so that its buffers can be reused. */
  readonly direct: boolean
  /** Set once the source has given its last byte; until then, the end of the response aborts the signal. */
  drained = false

  /** `handed-over`: an error or not-found handler has the reply. */
  #state: 'preparing' | 'sending' | 'handed-over' = 'preparing'
  #handOverStatus = 500
  /** `undefined` once the exchange is over. */
  #cleanUps: (() => unknown)[] | undefined = []
  readonly #send: Send

  constructor(reply: OwnedReply) {
    const earlier = reply[EXCHANGE]
    this.reply = reply
    this.context = new RequestContext(reply.request)
    this.hooked = hasSendHooks(reply)
    this.direct = !this.hooked && writesToSocket(reply) && !Object.hasOwn(reply, 'send')
    this.#send = earlier ? earlier.#send : reply.send
    reply[EXCHANGE] = this
    reply.send = (...args: unknown[]) => (this.#admits(args) ? this.#send.call(reply, args[0]) : reply)
    onceClosed(reply, () => this.#end())
  }

  /** Whether an answer is already on its way. */
  static isTaken(reply: OwnedReply): boolean {
    const exchange = reply[EXCHANGE]
    return reply.sent || reply.raw.headersSent || (exchange ? exchange.#state !== 'handed-over' : false)
  }

  /** For the onError hook: whatever failed, the error handler now has the reply. */
  static yieldToError(reply: OwnedReply): void {
    const exchange = reply[EXCHANGE]
    if (exchange && !reply.raw.headersSent) exchange.#handOver(500)
  }

  /** False once the response is over or someone else has taken the reply. */
  get open(): boolean {
    return this.#cleanUps !== undefined
  }

  /** Runs `cleanUp` when the exchange is over, or now if it is. The last one deferred runs first. */
  defer(cleanUp: () => unknown): void {
    if (this.#cleanUps) this.#cleanUps.push(cleanUp)
    else runCleanUp(this.reply, cleanUp)
  }

  /** Closes `content` when the exchange is over. */
  own<Opened extends AnyContent | undefined>(content: Opened): Opened {
    if (content?.close) this.defer(() => content.close?.())
    return content
  }

  send(payload?: unknown): void {
    this.#state = 'sending'
    this.#send.call(this.reply, payload)
  }

  fail(thrown: unknown): void {
    if (this.open) this.#handOverSoon(500, () => this.#send.call(this.reply, toError(thrown)))
    else this.reply.log.debug({ err: thrown }, 'content failed after its response was over')
  }

  notFound(): void {
    this.#handOverSoon(404, () => this.reply.callNotFound())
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
    if (!this.open) return
    this.#end()
    const { reply } = this
    if (reply.raw.headersSent) return
    for (const name of CONTENT_HEADERS) reply.removeHeader(name)
    if (grantsLifetime(String(reply.getHeader('cache-control') ?? ''))) reply.removeHeader('cache-control')
    if (reply.statusCode === 206 || reply.statusCode === 304) reply.code(200)
    reply.header('x-content-type-options', 'nosniff')
  }

  #end(): void {
    const cleanUps = this.#cleanUps
    if (!cleanUps) return
    this.#cleanUps = undefined
    if (!this.drained) this.context.abort()
    for (const cleanUp of cleanUps.reverse()) runCleanUp(this.reply, cleanUp)
  }

  #admits(args: unknown[]): boolean {
    const { reply } = this
    const [payload] = args
    // This is how Fastify answers for an async handler that resolved to nothing; `reply.send()` has no argument.
    if (args.length === 1 && payload === undefined) {
      if (this.#state !== 'handed-over') return false
      if (reply.statusCode === 200) reply.code(this.#handOverStatus)
    }
    if (reply.raw.headersSent && !reply.sent) {
      reply.log.warn(
        { err: payload instanceof Error ? payload : undefined },
        'reply.send() ignored: a body is under way',
      )
      return false
    }
    if (this.#state === 'preparing' || (payload instanceof Error && !reply.sent)) this.#handOver(500)
    if (!(payload instanceof Error)) this.#state = 'sending'
    return true
  }
}

/** A failure to clean up cannot change the response any more, so it is only logged. */
export function runCleanUp(reply: FastifyReply, cleanUp: () => unknown): void {
  try {
    const result = cleanUp()
    if (isPromise(result)) result.then(undefined, (err) => logCleanUp(reply, err))
  } catch (err) {
    logCleanUp(reply, err)
  }
}

function logCleanUp(reply: FastifyReply, err: unknown): void {
  reply.log.error({ err }, 'content failed to close')
}

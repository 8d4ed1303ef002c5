import type { FastifyReply } from 'fastify'
import { codeOf, toError } from '../../util/errors.ts'
import { NOT_WANTED } from '../../util/waiting.ts'
import { isPromise } from '../content/bytes.ts'
import { classifyError } from '../content/failures.ts'
import type { AnyContent, ReadContext } from '../content/types.ts'
import { makeHeadSendable } from '../fastify/head.ts'
import { beforeHead, cutShort, onceClosed, writeAtOnce, writesToSocket } from '../fastify/raw-response.ts'
import { hasSendHooks, interceptSend, isAnswerWithdrawn, isSendReplaced, type SendCall } from '../fastify/reply.ts'
import { removeContentHeaders, setStandingHeaders } from './headers.ts'
import type { OnDone } from './options.ts'

export const EXCHANGE = Symbol('exchange')

type OwnedReply = FastifyReply & { [EXCHANGE]?: Exchange | null }

/**
 * One response in the making. It stands in front of `reply.send`, so that exactly one answer goes out whatever the
 * handler, a timeout or the client does meanwhile: ours, unless an error comes before its headers are out.
 * It also owns all that is opened for the response, and closes that when the response is over.
 */
export class Exchange {
  readonly reply: FastifyReply
  /** For reads. Its signal aborts if the response ends before the source has given its last byte. */
  readonly context: ReadContext
  /** Whether onSend hooks may change the response. */
  readonly hooked: boolean
  /** Whether nothing but the socket sees the body. */
  readonly direct: boolean
  /** Set once the source has given its last byte. */
  drained = false
  /** The headers that go on the answer whatever it turns out to be, an error or a redirect too. */
  standingHeaders: Map<string, string> | undefined

  /** Who is still to be told the outcome. */
  onDone: OnDone[] | undefined
  /** For the outcome. `pending` bytes went to `reply.send` in one piece, and count only if all of the response goes out. */
  readonly tally = { isOurs: false, written: 0, pending: 0, error: undefined as Error | undefined }

  /** `handed-over`: an error or not-found handler has the reply. */
  #state: 'preparing' | 'sending' | 'handed-over' = 'preparing'
  #handOverStatus = 500
  readonly #send: (this: FastifyReply, payload?: unknown) => FastifyReply
  readonly #owned: AnyContent[] = []
  /** Gone once the exchange is over. */
  #cleanUps: (() => unknown)[] | undefined = []
  #controller: AbortController | undefined

  constructor(reply: OwnedReply) {
    const earlier = reply[EXCHANGE]
    this.reply = reply
    this.context = this.withSignal({})
    this.hooked = hasSendHooks(reply)
    this.direct = !this.hooked && writesToSocket(reply) && !isSendReplaced(reply)
    this.#send = earlier ? earlier.#send : reply.send
    reply[EXCHANGE] = this
    interceptSend(reply, (call) => this.#admits(call) && this.#send.call(reply, call.payload))
    onceClosed(reply, () => this.#end())
  }

  static of(reply: OwnedReply): Exchange | undefined {
    return reply[EXCHANGE] ?? undefined
  }

  /** Whether it is too late to begin another answer to `reply`. */
  static isAnswered(reply: FastifyReply): boolean {
    const earlier = Exchange.of(reply)
    return reply.sent || reply.raw.headersSent || (earlier !== undefined && earlier.#state !== 'handed-over')
  }

  /** False once the response is over or someone else has taken the reply. */
  get open(): boolean {
    return this.#cleanUps !== undefined
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (!this.open && !this.drained) this.#controller.abort(NOT_WANTED)
    return this.#controller.signal
  }

  /**
   * Adds `signal` to `fields`, as a property that `{ ...fields }` copies like any other. The signal itself is made only
   * when it is read, since that takes a seventh of the time of a small response, and most sources never read it.
   */
  withSignal<Fields extends object>(fields: Fields): Fields & ReadContext {
    const context = fields as Fields & ReadContext & { [EXCHANGE]: Exchange }
    context[EXCHANGE] = this
    return Object.defineProperty(context, 'signal', SIGNAL)
  }

  /** Runs `cleanUp` when the exchange is over, or now if that is past. The last one deferred runs first. */
  defer(cleanUp: () => unknown): void {
    if (this.#cleanUps) this.#cleanUps.push(cleanUp)
    else runCleanUp(this.reply, cleanUp)
  }

  /** Closes `content` when the exchange is over: once, however often it is handed in. */
  own(content: AnyContent): void {
    if (typeof content.close !== 'function' || this.#owned.includes(content)) return
    this.#owned.push(content)
    this.defer(() => content.close?.())
  }

  /** Sets the standing headers, unless that has been done. */
  beginAnswer(): void {
    if (this.standingHeaders) setStandingHeaders(this.reply, this.standingHeaders)
    this.standingHeaders = undefined
  }

  send(payload?: unknown): void {
    this.#state = 'sending'
    this.#checkHead()
    this.#send.call(this.reply, payload)
  }

  /** Only for an exchange that is `direct`. */
  sendBuffers(buffers: Buffer[]): void {
    this.#state = 'sending'
    this.#checkHead()
    writeAtOnce(this.reply, buffers)
  }

  /** Checks the headers as they are now, and again after any hooks that may still add to them. */
  #checkHead(): void {
    makeHeadSendable(this.reply)
    if (this.hooked) beforeHead(this.reply, () => makeHeadSendable(this.reply))
  }

  fail(thrown: unknown): void {
    if (this.open) this.#handOverSoon(classifyError(thrown).status, () => this.#send.call(this.reply, toError(thrown)))
    else this.reply.log.debug({ err: thrown }, 'content failed after its response was over')
  }

  notFound(): void {
    this.#handOverSoon(404, () => this.reply.callNotFound())
  }

  /** Whatever has failed, the error handler now has the reply. */
  yieldTo(error: unknown): void {
    if (!this.reply.raw.headersSent) this.#handOver(classifyError(error).status)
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
    this.tally.isOurs = false
    if (!this.open) return
    this.#end()
    const { reply } = this
    if (reply.raw.headersSent) return
    removeContentHeaders(reply)
    this.beginAnswer()
    this.#checkHead()
    if (reply.statusCode === 206 || reply.statusCode === 304) reply.code(200)
    reply.header('x-content-type-options', 'nosniff')
  }

  #end(): void {
    const cleanUps = this.#cleanUps ?? []
    this.#cleanUps = undefined
    if (!this.drained) this.#controller?.abort(NOT_WANTED)
    for (let cleanUp = cleanUps.pop(); cleanUp; cleanUp = cleanUps.pop()) runCleanUp(this.reply, cleanUp)
  }

  /** Whether somebody else's call of `reply.send` may go through. */
  #admits({ implied, payload }: SendCall): boolean {
    const { reply } = this
    const error = payload instanceof Error ? payload : undefined
    if (implied) {
      if (this.#state !== 'handed-over') return false
      if (reply.statusCode === 200) reply.code(this.#handOverStatus)
    }
    // Some versions of Fastify cut the response themselves when its time is up. The others try to send the error.
    if (error && reply.raw.headersSent && codeOf(error) === 'FST_ERR_HANDLER_TIMEOUT') {
      reply.log.warn({ err: error }, 'content was cut by the handler timeout')
      cutShort(reply, error)
      return false
    }
    // No onError hook runs for a second error, so only the missing type shows that an error handler is answering.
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

const SIGNAL = {
  enumerable: true,
  configurable: true,
  get(this: { [EXCHANGE]: Exchange }): AbortSignal {
    return this[EXCHANGE].signal
  },
}

/** A failure here cannot change the response any more, so it is only logged. */
export function runCleanUp({ log }: FastifyReply, cleanUp: () => unknown): void {
  const report = (err: unknown): void => log.error({ err }, 'content failed to close')
  try {
    const result = cleanUp()
    if (isPromise(result)) result.then(undefined, report)
  } catch (err) {
    report(err)
  }
}

/** Whether the ranges and conditions of the request apply. */
export function takesRanges({ statusCode, request: { method } }: FastifyReply): boolean {
  return statusCode === 200 && (method === 'GET' || method === 'HEAD')
}

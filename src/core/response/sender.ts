// Stands in front of `reply.send`, so that exactly one answer goes out whatever the handler, a timeout or the client
// does meanwhile. That answer is ours, unless an error comes before its headers are out.
import type { FastifyReply } from 'fastify'
import { codeOf, toError } from '../../util/errors.ts'
import { classifyError } from '../content/failures.ts'
import { makeHeadSendable } from '../fastify/head.ts'
import { beforeHead, cutShort, writeAtOnce, writesToSocket } from '../fastify/raw-response.ts'
import { hasSendHooks, interceptSend, isAnswerWithdrawn, isSendReplaced, type SendCall } from '../fastify/reply.ts'
import { removeContentHeaders, setAlwaysHeaders } from './headers.ts'
import type { OutcomeTally } from './outcome.ts'
import type { ResponseScope } from './scope.ts'

/** The field of a reply that holds its sender. */
export const SENDER = Symbol('sender')

type GuardedReply = FastifyReply & { [SENDER]?: Sender | null }

/** Gives the headers that go on an answer whatever it turns out to be: content, a redirect or an error. */
export interface AlwaysHeaders {
  /** Is called once, when the answer begins. */
  toMap(): Map<string, string> | undefined
}

export class Sender {
  readonly reply: FastifyReply
  readonly scope: ResponseScope
  /** Whether onSend hooks may change the response. */
  readonly hasHooks: boolean
  /** Whether nothing but the socket sees the body. */
  readonly isDirect: boolean
  readonly #tally: OutcomeTally
  /** The reply's own `send`. */
  readonly #send: (this: FastifyReply, payload?: unknown) => FastifyReply
  /** This is `undefined` once they have been set. */
  #alwaysHeaders: AlwaysHeaders | undefined
  /** In the state `handed-over`, an error handler or the not-found handler has the reply. */
  #state: 'preparing' | 'sending' | 'handed-over' = 'preparing'
  #handOverStatus = 500

  constructor(reply: GuardedReply, scope: ResponseScope, tally: OutcomeTally, alwaysHeaders?: AlwaysHeaders) {
    // An error handler may send content in its turn, and then the reply has had a sender before.
    const earlier = reply[SENDER]
    this.reply = reply
    this.scope = scope
    this.hasHooks = hasSendHooks(reply)
    this.isDirect = !this.hasHooks && writesToSocket(reply) && !isSendReplaced(reply)
    this.#tally = tally
    this.#alwaysHeaders = alwaysHeaders
    this.#send = earlier ? earlier.#send : reply.send
    reply[SENDER] = this
    interceptSend(reply, (call) => this.#admits(call) && this.#send.call(reply, call.payload))
  }

  static of(reply: GuardedReply): Sender | undefined {
    return reply[SENDER] ?? undefined
  }

  /** Whether it is too late to begin another answer to `reply`. */
  static isAnswered(reply: FastifyReply): boolean {
    const earlier = Sender.of(reply)
    return reply.sent || reply.raw.headersSent || (earlier !== undefined && earlier.#state !== 'handed-over')
  }

  /** Sets the headers that every answer gets, unless that has been done. */
  beginAnswer(): void {
    const headers = this.#alwaysHeaders?.toMap()
    this.#alwaysHeaders = undefined
    if (headers) setAlwaysHeaders(this.reply, headers)
  }

  send(payload?: unknown): void {
    this.#state = 'sending'
    this.#checkHead()
    this.#send.call(this.reply, payload)
  }

  /** Writes the head and `buffers` past Fastify. It may be called only where `isDirect` is true. */
  sendBuffers(buffers: Buffer[]): void {
    this.#state = 'sending'
    this.#checkHead()
    writeAtOnce(this.reply, buffers)
  }

  /** Hands the reply to the error handler. */
  fail(thrown: unknown): void {
    if (!this.scope.isOpen) this.reply.log.debug({ err: thrown }, 'content failed after its response was over')
    else this.#handOverSoon(classifyError(thrown).status, () => this.#send.call(this.reply, toError(thrown)))
  }

  /** Hands the reply to the not-found handler. */
  notFound(): void {
    this.#handOverSoon(404, () => this.reply.callNotFound())
  }

  /** Gives up the answer, since somebody else's error has taken the reply to the error handler. */
  yieldTo(error: unknown): void {
    if (!this.reply.raw.headersSent) this.#handOver(classifyError(error).status)
  }

  /** Checks the headers as they are now, and again after any hooks that may still add to them. */
  #checkHead(): void {
    makeHeadSendable(this.reply)
    if (this.hasHooks) beforeHead(this.reply, () => makeHeadSendable(this.reply))
  }

  /** Waits a turn, so that an async handler which forgot to return the reply is done before the next handler starts. */
  #handOverSoon(status: number, proceed: () => void): void {
    setImmediate(() => {
      if (!this.scope.isOpen) return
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
    const { reply, scope } = this
    this.#state = 'handed-over'
    this.#handOverStatus = status
    this.#tally.noteHandedOver()
    if (!scope.isOpen) return
    scope.close()
    if (reply.raw.headersSent) return
    removeContentHeaders(reply)
    this.beginAnswer()
    this.#checkHead()
    if (reply.statusCode === 206 || reply.statusCode === 304) reply.code(200)
    reply.header('x-content-type-options', 'nosniff')
  }

  /** Whether somebody else's call of `reply.send` may go through. */
  #admits({ implied, payload }: SendCall): boolean {
    const { reply, scope } = this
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
    const isStillOurs = scope.isOpen && (this.#state === 'preparing' || !isAnswerWithdrawn(reply))
    if (scope.isOpen && (reply.raw.headersSent || (isStillOurs && !error))) {
      reply.log.warn({ err: error }, 'reply.send() ignored: this reply is already being answered')
      return false
    }
    if (error) this.yieldTo(error)
    else this.#state = 'sending'
    return true
  }
}

// Intercepts `reply.send` so that each request gets exactly one response, even if the route handler also sends, a
// timeout fires or the client leaves. The plugin's response wins, unless an error occurs before the headers are sent.
import type { FastifyReply } from 'fastify'
import { codeOf, toError } from '../../util/errors.ts'
import { classifyError } from '../content/failures.ts'
import { makeHeadSendable } from '../fastify/head.ts'
import { beforeHead, cutShort, writeAtOnce, writesToSocket } from '../fastify/raw-response.ts'
import { hasSendHooks, interceptSend, isResponseWithdrawn, isSendReplaced, type SendCall } from '../fastify/reply.ts'
import { removeContentHeaders, setAlwaysHeaders } from './headers.ts'
import type { OutcomeTally } from './outcome.ts'
import type { ResponseScope } from './scope.ts'

/** The key under which a reply holds its sender. */
export const SENDER = Symbol('sender')

type GuardedReply = FastifyReply & { [SENDER]?: Sender | null }

/** Supplies the headers that a response gets whether it turns out to be content, a redirect or an error. */
export interface AlwaysHeaders {
  /** Returns the headers. It is called once, when the response begins. */
  toMap(): Map<string, string> | undefined
}

export class Sender {
  readonly reply: FastifyReply
  readonly scope: ResponseScope
  /** Whether onSend hooks may change the response. */
  readonly hasHooks: boolean
  /** Whether the body goes directly to the socket, with no hook or middleware seeing it. */
  readonly isDirect: boolean
  readonly #tally: OutcomeTally
  /** The reply's original `send` method. */
  readonly #send: (this: FastifyReply, payload?: unknown) => FastifyReply
  /** Supplies the headers that every kind of response gets. This field is cleared after the headers have been set. */
  #alwaysHeaders: AlwaysHeaders | undefined
  /** The stage of the response. `handed-over` means that an error handler or the not-found handler has the reply. */
  #state: 'preparing' | 'sending' | 'handed-over' = 'preparing'
  /** The status to use if the error handler or the not-found handler returns without sending anything. */
  #handOverStatus = 500

  constructor(reply: GuardedReply, scope: ResponseScope, tally: OutcomeTally, alwaysHeaders?: AlwaysHeaders) {
    // `earlier` is set if the plugin has started a response on this reply before. That happens when the first response
    // failed and the error handler now sends other content.
    const earlier = reply[SENDER]
    this.reply = reply
    this.scope = scope
    this.hasHooks = hasSendHooks(reply)
    this.isDirect = !this.hasHooks && writesToSocket(reply) && !isSendReplaced(reply)
    this.#tally = tally
    this.#alwaysHeaders = alwaysHeaders
    this.#send = earlier ? earlier.#send : reply.send
    reply[SENDER] = this
    interceptSend(reply, (call) => {
      if (this.#allowsSend(call)) this.#send.call(reply, call.payload)
    })
  }

  static of(reply: GuardedReply): Sender | undefined {
    return reply[SENDER] ?? undefined
  }

  /** Returns whether it is too late to begin another response on `reply`. */
  static hasResponseBegun(reply: FastifyReply): boolean {
    const earlier = Sender.of(reply)
    return reply.sent || reply.raw.headersSent || (earlier !== undefined && earlier.#state !== 'handed-over')
  }

  /** Sets the headers that every response gets, unless they have been set already. */
  beginResponse(): void {
    const headers = this.#alwaysHeaders?.toMap()
    this.#alwaysHeaders = undefined
    if (headers) setAlwaysHeaders(this.reply, headers)
  }

  /** Sends `payload` through Fastify, so that onSend hooks run. */
  send(payload?: unknown): void {
    this.#state = 'sending'
    this.#checkHead()
    this.#send.call(this.reply, payload)
  }

  /** Writes the headers and `buffers` directly, bypassing Fastify. Call this only if `isDirect` is true. */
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

  /**
   * Abandons the plugin's response so that the error handler can respond. Call this when code outside the plugin has
   * raised `error` on the reply.
   */
  yieldTo(error: unknown): void {
    if (!this.reply.raw.headersSent) this.#handOver(classifyError(error).status)
  }

  /**
   * Removes or rewrites the headers that Node.js would refuse to send. This happens now, and again after any onSend
   * hooks, which may add more headers.
   */
  #checkHead(): void {
    makeHeadSendable(this.reply)
    if (this.hasHooks) beforeHead(this.reply, () => makeHeadSendable(this.reply))
  }

  /**
   * Calls `proceed`, which runs the error handler or the not-found handler, on the next turn of the event loop. The
   * delay lets an async route handler finish first, in case it forgot to `return reply`.
   */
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

  /** Closes the scope, and removes the content's headers and status so that the next handler gets a clean reply. */
  #handOver(status: number): void {
    const { reply, scope } = this
    this.#state = 'handed-over'
    this.#handOverStatus = status
    this.#tally.noteHandedOver()
    if (!scope.isOpen) return
    scope.close()
    if (reply.raw.headersSent) return
    removeContentHeaders(reply)
    this.beginResponse()
    this.#checkHead()
    if (reply.statusCode === 206 || reply.statusCode === 304) reply.code(200)
    reply.header('x-content-type-options', 'nosniff')
  }

  /** Returns whether a call of `reply.send` by other code may go through, and updates the state if so. */
  #allowsSend({ implied, payload }: SendCall): boolean {
    const { reply, scope } = this
    const error = payload instanceof Error ? payload : undefined
    if (implied) {
      if (this.#state !== 'handed-over') return false
      if (reply.statusCode === 200) reply.code(this.#handOverStatus)
    }
    // Abort the response if the handler timeout fires after the headers were sent. Some versions of Fastify abort it
    // themselves, but others try to send the timeout error, which arrives here.
    if (error && reply.raw.headersSent && codeOf(error) === 'FST_ERR_HANDLER_TIMEOUT') {
      reply.log.warn({ err: error }, 'content was cut by the handler timeout')
      cutShort(reply, error)
      return false
    }
    // Check whether an error handler has taken the reply over from the plugin. The plugin normally learns of that
    // through its onError hook, but Fastify runs that hook only for a request's first error. After a second error, the
    // only sign is that Fastify has removed the Content-Type header.
    const isStillOurs = scope.isOpen && (this.#state === 'preparing' || !isResponseWithdrawn(reply))
    if (scope.isOpen && (reply.raw.headersSent || (isStillOurs && !error))) {
      reply.log.warn({ err: error }, 'reply.send() ignored: this reply is already being answered')
      return false
    }
    if (error) this.yieldTo(error)
    else this.#state = 'sending'
    return true
  }
}

// Counts what goes out in one response, and tells the `onDone` listeners how it went.
import type { FastifyReply } from 'fastify'
import { onceClosed, onceSent } from '../fastify/raw-response.ts'
import type { OnDone, Outcome } from './options.ts'

/** The status that nginx logs for a client that left before it was answered. */
const CLIENT_LEFT = 499

export class OutcomeTally {
  readonly #reply: FastifyReply
  /** This is `undefined` once the report has been arranged, and where nobody listens. */
  #listeners: OnDone[] | undefined
  /** Whether the answer is ours, and not that of an error handler. */
  #isOurs = false
  #writtenBytes = 0
  #pendingBytes = 0
  #error: Error | undefined

  constructor(reply: FastifyReply, listeners: OnDone[] | undefined) {
    this.#reply = reply
    this.#listeners = listeners
  }

  noteAnswered(): void {
    this.#isOurs = true
  }

  noteHandedOver(): void {
    this.#isOurs = false
  }

  /** Notes a failure of the source. */
  noteError(error: Error): void {
    this.#error = error
  }

  countWritten(bytes: number): void {
    this.#writtenBytes += bytes
  }

  /** Counts a body that goes to Fastify in one piece. It is reported only if all of the response goes out. */
  countPending(bytes: number): void {
    this.#pendingBytes = bytes
  }

  /**
   * Arranges for the listeners to be called when the response is over. Call it once the request is known to be for
   * content, and before it is answered. Later calls do nothing.
   */
  reportWhenOver(): void {
    const listeners = this.#listeners
    if (!listeners) return
    this.#listeners = undefined
    const reply = this.#reply
    let isSent = false
    onceSent(reply, () => {
      isSent = true
    })
    onceClosed(reply, () => {
      const call = async (listener: OnDone): Promise<unknown> => listener(this.#outcome(isSent), reply.request)
      for (const listener of listeners) call(listener).catch((err) => reply.log.error({ err }, 'onDone failed'))
    })
  }

  #outcome(isSent: boolean): Outcome {
    const error = this.#error
    const complete = isSent && this.#isOurs && !error
    const status = this.#reply.raw.headersSent ? this.#reply.statusCode : CLIENT_LEFT
    const bytes = this.#isOurs ? this.#writtenBytes + (complete ? this.#pendingBytes : 0) : 0
    return { status, bytes, complete, ...(error && { error }) }
  }
}

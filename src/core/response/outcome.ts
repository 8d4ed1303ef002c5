// Counts the bytes that one response sends, and reports its outcome to the `onDone` listeners.
import type { FastifyReply } from 'fastify'
import { onceResponseClosed, onceResponseSent } from '../fastify/raw-response.ts'
import type { OnDone, Outcome } from './options.ts'

/** The status that nginx logs when a client disconnects before the response begins. */
const CLIENT_CLOSED_REQUEST = 499

export class OutcomeTally {
  readonly #reply: FastifyReply
  /**
   * The `onDone` listeners. This is `undefined` if there are none, or if `reportWhenOver` has already scheduled them.
   */
  #listeners: OnDone[] | undefined
  /** Whether the plugin is sending the response, as opposed to an error handler. */
  #isOurs = false
  #writtenBytes = 0
  #pendingBytes = 0
  #error: Error | undefined

  constructor(reply: FastifyReply, listeners: OnDone[] | undefined) {
    this.#reply = reply
    this.#listeners = listeners
  }

  /** Records that the plugin has begun its response. */
  noteResponseBegun(): void {
    this.#isOurs = true
  }

  /** Records that an error handler or the not-found handler has taken over the reply. */
  noteHandedOver(): void {
    this.#isOurs = false
  }

  /** Records a failure of the source. */
  noteError(error: Error): void {
    this.#error = error
  }

  countWritten(bytes: number): void {
    this.#writtenBytes += bytes
  }

  /**
   * Records the size of a body that is sent in a single write. `onDone` counts these bytes as sent only if the response
   * completes.
   */
  countPending(bytes: number): void {
    this.#pendingBytes = bytes
  }

  /**
   * Arranges for the `onDone` listeners to be called when the response ends. Call this before sending the response, but
   * not for a redirect, a missing file or a denial, which are not reported. Only the first call has an effect.
   */
  reportWhenOver(): void {
    const listeners = this.#listeners
    if (!listeners) return
    this.#listeners = undefined
    const reply = this.#reply
    let isSent = false
    onceResponseSent(reply, () => {
      isSent = true
    })
    onceResponseClosed(reply, () => {
      // The wrapper is async so that a listener that throws is handled like a listener that rejects.
      const call = async (listener: OnDone): Promise<unknown> => listener(this.#outcome(isSent), reply.request)
      for (const listener of listeners) call(listener).catch((err) => reply.log.error({ err }, 'onDone failed'))
    })
  }

  #outcome(isSent: boolean): Outcome {
    const error = this.#error
    const complete = isSent && this.#isOurs && !error
    const status = this.#reply.raw.headersSent ? this.#reply.statusCode : CLIENT_CLOSED_REQUEST
    const bytes = this.#isOurs ? this.#writtenBytes + (complete ? this.#pendingBytes : 0) : 0
    return { status, bytes, complete, ...(error && { error }) }
  }
}

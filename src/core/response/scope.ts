// Owns whatever is opened for one response, and releases it when the response is over for any reason.
import type { FastifyBaseLogger, FastifyReply } from 'fastify'
import { ABORT_REASON } from '../../util/waiting.ts'
import { isPromise } from '../content/bytes.ts'
import type { AnyContent, ReadContext } from '../content/types.ts'
import { onceResponseClosed } from '../fastify/raw-response.ts'

/** A `ReadContext` stores its `ResponseScope` under this symbol, so that its `signal` getter can find the scope. */
const SCOPE = Symbol('scope')

/**
 * The property descriptor for `ReadContext.signal`. Every context uses this one descriptor, which avoids allocating a
 * getter function for each request.
 */
const LAZY_SIGNAL = {
  enumerable: true,
  configurable: true,
  get(this: { [SCOPE]: ResponseScope }): AbortSignal {
    return this[SCOPE].signal
  },
}

export class ResponseScope {
  /** The context for reads. Its signal aborts if the response ends before the source has delivered its last byte. */
  readonly context: ReadContext
  readonly #log: FastifyBaseLogger
  readonly #owned: AnyContent[] = []
  /** The functions to run on closing. This is `undefined` once the scope is closed. */
  #cleanUps: (() => unknown)[] | undefined = []
  #controller: AbortController | undefined
  #isDrained = false

  constructor(reply: FastifyReply) {
    this.#log = reply.log
    this.context = this.withSignal({})
    onceResponseClosed(reply, () => this.close())
  }

  /**
   * Whether the response is still in progress. This is false after the response ends or an error handler takes over.
   */
  get isOpen(): boolean {
    return this.#cleanUps !== undefined
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (!this.isOpen && !this.#isDrained) this.#controller.abort(ABORT_REASON)
    return this.#controller.signal
  }

  /**
   * Adds an enumerable `signal` property to `fields`, so that `{ ...fields }` copies it. The signal is created only
   * when the property is read. Most sources never use the signal, and creating one takes a seventh of a small
   * response's time.
   */
  withSignal<Fields extends object>(fields: Fields): Fields & ReadContext {
    const context = fields as Fields & ReadContext & { [SCOPE]: ResponseScope }
    context[SCOPE] = this
    return Object.defineProperty(context, 'signal', LAZY_SIGNAL)
  }

  /** Runs `cleanUp` when the scope closes, or now if it is already closed. Clean-ups run in reverse order. */
  defer(cleanUp: () => unknown): void {
    if (this.#cleanUps) this.#cleanUps.push(cleanUp)
    else runCleanUp(this.#log, cleanUp)
  }

  /** Closes `content` when the scope closes. Content that is passed several times is still closed only once. */
  own(content: AnyContent): void {
    if (typeof content.close !== 'function' || this.#owned.includes(content)) return
    this.#owned.push(content)
    this.defer(() => content.close?.())
  }

  /** Records that the source has delivered its last byte, so that closing the scope does not abort the signal. */
  markDrained(): void {
    this.#isDrained = true
  }

  close(): void {
    const cleanUps = this.#cleanUps ?? []
    this.#cleanUps = undefined
    if (!this.#isDrained) this.#controller?.abort(ABORT_REASON)
    for (let cleanUp = cleanUps.pop(); cleanUp; cleanUp = cleanUps.pop()) runCleanUp(this.#log, cleanUp)
  }
}

/** Runs `cleanUp` and only logs a failure, because by then it is too late to change the response. */
export function runCleanUp(log: FastifyBaseLogger, cleanUp: () => unknown): void {
  const report = (err: unknown): void => log.error({ err }, 'content failed to close')
  try {
    const result = cleanUp()
    if (isPromise(result)) result.then(undefined, report)
  } catch (err) {
    report(err)
  }
}

// Owns what is opened for one response, and releases it when the response is over, however that comes about.
import type { FastifyBaseLogger, FastifyReply } from 'fastify'
import { ABORT_REASON } from '../../util/waiting.ts'
import { isPromise } from '../content/bytes.ts'
import type { AnyContent, ReadContext } from '../content/types.ts'
import { onceClosed } from '../fastify/raw-response.ts'

/** The scope that a context takes its signal from. */
const SCOPE = Symbol('scope')

const LAZY_SIGNAL = {
  enumerable: true,
  configurable: true,
  get(this: { [SCOPE]: ResponseScope }): AbortSignal {
    return this[SCOPE].signal
  },
}

export class ResponseScope {
  /** The context for reads. Its signal aborts if the response ends before the source has given its last byte. */
  readonly context: ReadContext
  readonly #log: FastifyBaseLogger
  readonly #owned: AnyContent[] = []
  /** This is `undefined` once the scope is closed. */
  #cleanUps: (() => unknown)[] | undefined = []
  #controller: AbortController | undefined
  #isDrained = false

  constructor(reply: FastifyReply) {
    this.#log = reply.log
    this.context = this.withSignal({})
    onceClosed(reply, () => this.close())
  }

  /** False once the response is over, or an error handler has taken it. */
  get isOpen(): boolean {
    return this.#cleanUps !== undefined
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (!this.isOpen && !this.#isDrained) this.#controller.abort(ABORT_REASON)
    return this.#controller.signal
  }

  /**
   * Adds `signal` to `fields`, as a property that `{ ...fields }` copies like any other. The signal itself is made only
   * when it is read, since that takes a seventh of the time of a small response, and most sources never read it.
   */
  withSignal<Fields extends object>(fields: Fields): Fields & ReadContext {
    const context = fields as Fields & ReadContext & { [SCOPE]: ResponseScope }
    context[SCOPE] = this
    return Object.defineProperty(context, 'signal', LAZY_SIGNAL)
  }

  /** Runs `cleanUp` when the scope closes, or now if it has. The last one that was deferred runs first. */
  defer(cleanUp: () => unknown): void {
    if (this.#cleanUps) this.#cleanUps.push(cleanUp)
    else runCleanUp(this.#log, cleanUp)
  }

  /** Closes `content` when the scope closes: once, however often it is handed in. */
  own(content: AnyContent): void {
    if (typeof content.close !== 'function' || this.#owned.includes(content)) return
    this.#owned.push(content)
    this.defer(() => content.close?.())
  }

  /** Notes that the source has given its last byte, so that closing the scope need not abort the signal. */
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

/** Runs `cleanUp` and logs its failure, which comes too late to change the response. */
export function runCleanUp(log: FastifyBaseLogger, cleanUp: () => unknown): void {
  const report = (err: unknown): void => log.error({ err }, 'content failed to close')
  try {
    const result = cleanUp()
    if (isPromise(result)) result.then(undefined, report)
  } catch (err) {
    report(err)
  }
}

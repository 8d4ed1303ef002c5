import type { FastifyBaseLogger } from 'fastify'
import { isPromise } from '../content/bytes.ts'
import type { AnyContent } from '../content/types.ts'

/** All that was opened or borrowed for one response. */
export class Disposables {
  readonly #log: FastifyBaseLogger
  readonly #owned: AnyContent[] = []
  #cleanUps: (() => unknown)[] | undefined = []

  constructor(log: FastifyBaseLogger) {
    this.#log = log
  }

  get released(): boolean {
    return this.#cleanUps === undefined
  }

  /** Runs `cleanUp` on release, or now if that is past. The last one deferred runs first. */
  defer(cleanUp: () => unknown): void {
    if (this.#cleanUps) this.#cleanUps.push(cleanUp)
    else this.#run(cleanUp)
  }

  /** Closes `content` on release: once, however often it is handed in. */
  own(content: AnyContent): void {
    if (typeof content.close !== 'function' || this.#owned.includes(content)) return
    this.#owned.push(content)
    this.defer(() => content.close?.())
  }

  release(): void {
    const cleanUps = this.#cleanUps ?? []
    this.#cleanUps = undefined
    for (let cleanUp = cleanUps.pop(); cleanUp; cleanUp = cleanUps.pop()) this.#run(cleanUp)
  }

  /** A failure here cannot change the response any more, so it is only logged. */
  #run(cleanUp: () => unknown): void {
    try {
      const result = cleanUp()
      if (isPromise(result)) result.then(undefined, (err) => this.#report(err))
    } catch (err) {
      this.#report(err)
    }
  }

  #report(err: unknown): void {
    this.#log.error({ err }, 'content failed to close')
  }
}

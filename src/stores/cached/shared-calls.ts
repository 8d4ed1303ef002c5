import { type Abortable, Cancellation } from '../../content/abort.ts'
import type { Awaitable } from '../../content/types.ts'
import { SHORT_WAIT } from './patience.ts'

const OVERTAKEN = new DOMException('Nobody waits for this answer any more', 'AbortError')

interface Sharing<Result> {
  /** Whether a result also holds for those who came after its call had begun. */
  outlasts(result: Result): boolean
  /** Runs after the waiters have taken what they need of a result. */
  release(result: Result): void
}

interface Waiter<Result> {
  /** The number of the first call that begins after it came. */
  firstCall: number
  start(signal: AbortSignal): Promise<Result>
  deliver(result: Result, late: boolean): void
  fail(error: unknown): void
}

/**
 * Lets concurrent callers with one key share calls. Those who come while one is running share the next, unless its
 * result holds for them too. The next begins early if the running one takes long, and the first answer counts.
 */
export class SharedCalls<Result> {
  readonly #queues = new Map<string, Queue<Result>>()
  readonly #sharing: Sharing<Result>

  constructor(release: Sharing<Result>['release'], outlasts: Sharing<Result>['outlasts'] = () => true) {
    this.#sharing = { release, outlasts }
  }

  /** `late`: the call had begun before this caller came. */
  join<Taken>(
    key: string,
    start: (signal: AbortSignal) => Promise<Result>,
    context: Abortable | undefined,
    take: (result: Result, late: boolean) => Awaitable<Taken>,
  ): Promise<Taken> {
    return new Promise((resolve, reject) => {
      const stopWatching = Cancellation.watch(context, (reason) => {
        queue.remove(waiter)
        reject(reason)
      })
      const queue = this.#queues.get(key) ?? new Queue(this.#sharing, () => this.#queues.delete(key))
      this.#queues.set(key, queue)
      const waiter: Waiter<Result> = {
        firstCall: queue.nextCall,
        start,
        deliver(result, late) {
          stopWatching()
          resolve((async () => take(result, late))())
        },
        fail(error) {
          stopWatching()
          reject(error)
        },
      }
      queue.add(waiter)
    })
  }

  /** Gives up the running calls, and asks anew for those who wait. */
  restart(key: string): void {
    this.#queues.get(key)?.restart()
  }
}

/** The waiters and the running calls of one key. */
class Queue<Result> {
  nextCall = 0
  readonly #sharing: Sharing<Result>
  readonly #onEmpty: () => void
  readonly #waiters = new Set<Waiter<Result>>()
  readonly #calls = new Map<number, AbortController>()
  /** Set while the latest call is young. */
  #timer: NodeJS.Timeout | undefined

  constructor(sharing: Sharing<Result>, onEmpty: () => void) {
    this.#sharing = sharing
    this.#onEmpty = onEmpty
  }

  add(waiter: Waiter<Result>): void {
    this.#waiters.add(waiter)
    this.#proceed()
  }

  remove(waiter: Waiter<Result>): void {
    if (this.#waiters.delete(waiter) && this.#waiters.size === 0) this.#proceed()
  }

  restart(): void {
    this.#abortBefore(this.nextCall)
    this.#proceed()
  }

  #proceed(): void {
    if (this.#waiters.size === 0) {
      clearTimeout(this.#timer)
      this.#abortBefore(this.nextCall)
      this.#onEmpty()
      return
    }
    if (this.#timer && this.#calls.size > 0) return
    const newest = [...this.#waiters].at(-1)
    // One who has a call to itself can only wait for it.
    if (newest && (newest.firstCall === this.nextCall || this.#waiters.size > this.#calls.size)) this.#call(newest)
  }

  #call({ start }: Waiter<Result>): void {
    const call = this.nextCall++
    const controller = new AbortController()
    this.#calls.set(call, controller)
    clearTimeout(this.#timer)
    this.#timer = setTimeout(() => {
      this.#timer = undefined
      this.#proceed()
    }, SHORT_WAIT)
    start(controller.signal).then(
      (result) => {
        this.#settle(call, this.#sharing.outlasts(result), (waiter) => waiter.deliver(result, waiter.firstCall > call))
        this.#sharing.release(result)
      },
      (error) => this.#settle(call, false, (waiter) => waiter.fail(error)),
    )
  }

  #settle(call: number, holdsForAll: boolean, answer: (waiter: Waiter<Result>) => void): void {
    if (!this.#calls.delete(call)) return
    // An older answer must not come after a newer one.
    this.#abortBefore(call)
    for (const waiter of this.#waiters) {
      if (waiter.firstCall > call && !holdsForAll) continue
      this.#waiters.delete(waiter)
      answer(waiter)
    }
    this.#proceed()
  }

  #abortBefore(first: number): void {
    for (const [call, controller] of this.#calls) {
      if (call >= first) return
      this.#calls.delete(call)
      controller.abort(OVERTAKEN)
    }
  }
}

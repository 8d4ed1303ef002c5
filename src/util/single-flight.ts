// Lets callers who want the same thing at the same time share one call, without giving any of them an old answer.
//
// A call that was running before a caller came may have missed a change that the caller must see. So those who come
// during a call wait for it to end, and then share the next one, unless its result says that it holds for them too.
// A call may also be lost. If it takes long, the next one begins beside it, and the first answer counts.
import { AsyncResource } from 'node:async_hooks'
import { ABORT_REASON, type Abortable, onAbort } from './waiting.ts'

/** How many milliseconds a caller waits for work that another began, which may be lost, before it asks for itself. */
export const SHARED_CALL_TIMEOUT_MS = 1000

interface Sharing<Result> {
  /** Whether a result also holds for those who came after its call had begun. By default it does. */
  holdsForLate?(result: Result): boolean
  /** Runs after every caller has taken what it needs of a result. */
  release?(result: Result): void
  /** Set where a call is slow by nature, so that a second one beside it would not help. */
  patient?: boolean
}

/** `own`: the caller began the call itself. `late`: another had begun it before the caller came. */
export type Share = 'own' | 'shared' | 'late'

interface Caller<Result> {
  /** The number of the first call that begins after this caller came. */
  firstCall: number
  start(signal: AbortSignal): Promise<Result>
  deliver(result: Result, share: Share): void
  fail(error: unknown): void
}

export class SingleFlight<Result> {
  readonly #queues = new Map<string, Queue<Result>>()
  readonly #sharing: Sharing<Result>

  constructor(sharing: Sharing<Result> = {}) {
    this.#sharing = sharing
  }

  /** The keys for which somebody is waiting. */
  keys(): Iterable<string> {
    return this.#queues.keys()
  }

  /** Whether somebody is waiting for `key`. */
  has(key: string): boolean {
    return this.#queues.has(key)
  }

  /**
   * Waits for a call for `key`, and gives what `take` makes of its result. If the call has to be this caller's own,
   * `start` runs in this caller's async context, with a signal that aborts once nobody waits for it any more.
   */
  join<Taken>(
    key: string,
    start: (signal: AbortSignal) => Promise<Result>,
    abortable: Abortable,
    take: (result: Result, share: Share) => Taken,
  ): Promise<Taken> {
    return new Promise((resolve, reject) => {
      const stopListening = onAbort(abortable, (reason) => {
        queue.remove(caller)
        reject(reason)
      })
      const running = this.#queues.get(key)
      const queue = running ?? new Queue(this.#sharing, () => this.#queues.delete(key))
      this.#queues.set(key, queue)
      const context = new AsyncResource('SharedCall')
      const caller: Caller<Result> = {
        firstCall: queue.nextCall,
        start: (wanted) => context.runInAsyncScope(start, undefined, wanted),
        deliver(result, share) {
          stopListening()
          try {
            resolve(take(result, share))
          } catch (error) {
            reject(error)
          }
        },
        fail(error) {
          stopListening()
          reject(error)
        },
      }
      queue.add(caller)
    })
  }

  /** Gives up the running calls for `key`, and asks anew for those who wait. */
  restart(key: string): void {
    this.#queues.get(key)?.restart()
  }
}

/** The callers and the running calls of one key. Calls are numbered in the order in which they begin. */
class Queue<Result> {
  nextCall = 0
  readonly #sharing: Sharing<Result>
  readonly #onEmpty: () => void
  readonly #callers = new Set<Caller<Result>>()
  readonly #calls = new Map<number, AbortController>()
  /** Runs while the latest call is too young to be taken for lost. */
  #timer: NodeJS.Timeout | undefined

  constructor(sharing: Sharing<Result>, onEmpty: () => void) {
    this.#sharing = sharing
    this.#onEmpty = onEmpty
  }

  add(caller: Caller<Result>): void {
    this.#callers.add(caller)
    this.#proceed()
  }

  remove(caller: Caller<Result>): void {
    if (this.#callers.delete(caller) && this.#callers.size === 0) this.#proceed()
  }

  restart(): void {
    this.#abortBefore(this.nextCall)
    this.#proceed()
  }

  /** Begins a call if one is due. */
  #proceed(): void {
    if (this.#callers.size === 0) {
      clearTimeout(this.#timer)
      this.#abortBefore(this.nextCall)
      this.#onEmpty()
      return
    }
    if (this.#calls.size > 0 && (this.#timer || this.#sharing.patient)) return
    const newest = [...this.#callers].at(-1)
    // A caller who has a call to itself gains nothing from a second one.
    if (newest && (newest.firstCall === this.nextCall || this.#callers.size > this.#calls.size)) this.#call(newest)
  }

  #call(owner: Caller<Result>): void {
    const call = this.nextCall++
    const controller = new AbortController()
    this.#calls.set(call, controller)
    clearTimeout(this.#timer)
    this.#timer = setTimeout(() => {
      this.#timer = undefined
      this.#proceed()
    }, SHARED_CALL_TIMEOUT_MS)
    const { holdsForLate, release } = this.#sharing
    const shareOf = (caller: Caller<Result>): Share =>
      caller === owner ? 'own' : caller.firstCall > call ? 'late' : 'shared'
    owner.start(controller.signal).then(
      (result) => {
        this.#settle(call, holdsForLate?.(result) ?? true, (caller) => caller.deliver(result, shareOf(caller)))
        release?.(result)
      },
      (error) => this.#settle(call, false, (caller) => caller.fail(error)),
    )
  }

  #settle(call: number, holdsForLate: boolean, answer: (caller: Caller<Result>) => void): void {
    if (!this.#calls.delete(call)) return
    // An older answer must not come after a newer one.
    this.#abortBefore(call)
    for (const caller of this.#callers) {
      if (caller.firstCall > call && !holdsForLate) continue
      this.#callers.delete(caller)
      answer(caller)
    }
    this.#proceed()
  }

  #abortBefore(first: number): void {
    for (const [call, controller] of this.#calls) {
      if (call >= first) return
      this.#calls.delete(call)
      controller.abort(ABORT_REASON)
    }
  }
}

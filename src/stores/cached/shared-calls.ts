import { type Abortable, Cancellation } from '../../content/abort.ts'
import type { Awaitable } from '../../content/types.ts'

interface Waiter<Result> {
  deliver(result: Result): void
  fail(error: unknown): void
}

interface Call<Result> {
  waiters: Set<Waiter<Result>>
  controller: AbortController
}

/** Lets concurrent callers with one key share one call, which is aborted only when the last of them has left. */
export class SharedCalls<Result> {
  readonly #calls = new Map<string, Call<Result>>()
  readonly #release: (result: Result) => void

  /** `release` runs after every remaining waiter has taken what it needs of a result. */
  constructor(release: (result: Result) => void) {
    this.#release = release
  }

  join<Taken>(
    key: string,
    start: (signal: AbortSignal) => Promise<Result>,
    context: Abortable | undefined,
    take: (result: Result) => Awaitable<Taken>,
  ): Promise<Taken> {
    return new Promise((resolve, reject) => {
      const stopWatching = Cancellation.watch(context, (reason) => {
        call.waiters.delete(waiter)
        reject(reason)
        if (call.waiters.size > 0) return
        this.#forget(key, call)
        call.controller.abort(reason)
      })
      const call = this.#calls.get(key) ?? this.#start(key, start)
      const waiter: Waiter<Result> = {
        deliver(result) {
          stopWatching()
          resolve((async () => take(result))())
        },
        fail(error) {
          stopWatching()
          reject(error)
        },
      }
      call.waiters.add(waiter)
    })
  }

  #start(key: string, start: (signal: AbortSignal) => Promise<Result>): Call<Result> {
    const call: Call<Result> = { waiters: new Set(), controller: new AbortController() }
    this.#calls.set(key, call)
    start(call.controller.signal).then(
      (result) => {
        this.#forget(key, call)
        for (const waiter of call.waiters) waiter.deliver(result)
        this.#release(result)
      },
      (error) => {
        this.#forget(key, call)
        for (const waiter of call.waiters) waiter.fail(error)
      },
    )
    return call
  }

  #forget(key: string, call: Call<Result>): void {
    if (this.#calls.get(key) === call) this.#calls.delete(key)
  }
}

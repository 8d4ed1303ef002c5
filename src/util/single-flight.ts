// Lets concurrent callers that want the same thing share one call, without giving any caller an outdated result.
//
// A caller is "late" if it arrives while a call is already running. That call may have missed a change that the late
// caller must see. The late caller therefore uses the call's result only if `isValidForLateCallers` allows it.
// Otherwise it shares the next call.
//
// A call may also hang. If a call takes too long, a second call starts alongside it, and the first result to arrive is
// used.
import { AsyncResource } from 'node:async_hooks'
import { ABORT_REASON, type Abortable, onAbort } from './waiting.ts'

/** How long a caller waits for another caller's call before starting its own, in case the other call hangs. */
export const SHARED_CALL_TIMEOUT_MS = 1000

interface SingleFlightOptions<Result> {
  /** Returns whether a result is also valid for callers that arrived after its call started. The default is true. */
  isValidForLateCallers?(result: Result): boolean
  /** Frees the resources of a result. It runs after every caller has taken what it needs. */
  release?(result: Result): void
  /**
   * Normally, a second call starts alongside a call that is still running after `SHARED_CALL_TIMEOUT_MS`. This option
   * prevents the second call. Set it if calls are expected to be slow, because a second call would then not help.
   */
  isSlowByNature?: boolean
}

/**
 * Says where a caller's result came from:
 * - `own`: from a call that this caller started.
 * - `shared`: from another caller's call, which started after this caller arrived.
 * - `late`: from another caller's call, which was already running when this caller arrived.
 */
export type Share = 'own' | 'shared' | 'late'

interface Caller<Result> {
  /**
   * Calls are numbered as they start. This is the number of the first call that starts after this caller arrived, so
   * any call with a lower number may give this caller an outdated result.
   */
  firstCall: number
  start(signal: AbortSignal): Promise<Result>
  deliver(result: Result, share: Share): void
  fail(error: unknown): void
}

/** Coalesces concurrent calls that have the same key. */
export class SingleFlight<Result> {
  readonly #queues = new Map<string, Queue<Result>>()
  readonly #options: SingleFlightOptions<Result>

  constructor(options: SingleFlightOptions<Result> = {}) {
    this.#options = options
  }

  /** Returns the keys that have waiting callers. */
  keys(): Iterable<string> {
    return this.#queues.keys()
  }

  /** Returns whether any caller is waiting for `key`. */
  has(key: string): boolean {
    return this.#queues.has(key)
  }

  /**
   * Waits for a call for `key`, passes its result to `take`, and resolves to what `take` returns. If this caller has to
   * start the call, `start` runs in this caller's async context. The signal passed to `start` aborts as soon as no
   * caller is waiting.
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
      const existingQueue = this.#queues.get(key)
      const queue = existingQueue ?? new Queue(this.#options, () => this.#queues.delete(key))
      this.#queues.set(key, queue)
      const context = new AsyncResource('SharedCall')
      const caller: Caller<Result> = {
        firstCall: queue.nextCall,
        start: (signal) => context.runInAsyncScope(start, undefined, signal),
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

  /** Aborts the running calls for `key`, and starts a new call for the callers that are still waiting. */
  restart(key: string): void {
    this.#queues.get(key)?.restart()
  }
}

/** Holds the waiting callers and the running calls of one key. Calls are numbered in the order in which they start. */
class Queue<Result> {
  nextCall = 0
  readonly #options: SingleFlightOptions<Result>
  readonly #onEmpty: () => void
  readonly #callers = new Set<Caller<Result>>()
  readonly #calls = new Map<number, AbortController>()
  /** Runs for `SHARED_CALL_TIMEOUT_MS` after a call starts. Until it fires, the call is not suspected of hanging. */
  #hangTimer: NodeJS.Timeout | undefined

  constructor(options: SingleFlightOptions<Result>, onEmpty: () => void) {
    this.#options = options
    this.#onEmpty = onEmpty
  }

  add(caller: Caller<Result>): void {
    this.#callers.add(caller)
    this.#startCallIfDue()
  }

  remove(caller: Caller<Result>): void {
    if (this.#callers.delete(caller) && this.#callers.size === 0) this.#startCallIfDue()
  }

  restart(): void {
    this.#abortBefore(this.nextCall)
    this.#startCallIfDue()
  }

  /**
   * Starts a call for the waiting callers if none is running, or if the running calls seem to hang. If no caller is
   * left, aborts the calls and disposes of the queue instead.
   */
  #startCallIfDue(): void {
    if (this.#callers.size === 0) {
      clearTimeout(this.#hangTimer)
      this.#abortBefore(this.nextCall)
      this.#onEmpty()
      return
    }
    if (this.#calls.size > 0 && (this.#hangTimer || this.#options.isSlowByNature)) return
    const newest = [...this.#callers].at(-1)
    if (!newest) return
    // Start a call if the newest caller arrived after every running call began, because that caller may need a fresher
    // result. Also start one if there are more callers than calls. If neither is true, each caller already has a call
    // of its own, so another call would not help.
    const isLate = newest.firstCall === this.nextCall
    if (isLate || this.#callers.size > this.#calls.size) this.#startCall(newest)
  }

  #startCall(owner: Caller<Result>): void {
    const call = this.nextCall++
    const controller = new AbortController()
    this.#calls.set(call, controller)
    clearTimeout(this.#hangTimer)
    this.#hangTimer = setTimeout(() => {
      this.#hangTimer = undefined
      this.#startCallIfDue()
    }, SHARED_CALL_TIMEOUT_MS)
    const { isValidForLateCallers, release } = this.#options
    const shareOf = (caller: Caller<Result>): Share => {
      if (caller === owner) return 'own'
      return caller.firstCall > call ? 'late' : 'shared'
    }
    owner.start(controller.signal).then(
      (result) => {
        this.#settle(call, isValidForLateCallers?.(result) ?? true, (caller) => caller.deliver(result, shareOf(caller)))
        release?.(result)
      },
      (error) => this.#settle(call, false, (caller) => caller.fail(error)),
    )
  }

  /**
   * Passes the result or error of a call to the waiting callers. Callers that arrived after the call started keep
   * waiting, unless `includesLateCallers` is true. Does nothing if the call was aborted.
   */
  #settle(call: number, includesLateCallers: boolean, notify: (caller: Caller<Result>) => void): void {
    if (!this.#calls.delete(call)) return
    // Abort the earlier calls, so that an older result cannot be delivered after a newer result.
    this.#abortBefore(call)
    for (const caller of this.#callers) {
      if (caller.firstCall > call && !includesLateCallers) continue
      this.#callers.delete(caller)
      notify(caller)
    }
    this.#startCallIfDue()
  }

  /** Aborts every running call whose number is below `first`. */
  #abortBefore(first: number): void {
    for (const [call, controller] of this.#calls) {
      if (call >= first) return
      this.#calls.delete(call)
      controller.abort(ABORT_REASON)
    }
  }
}

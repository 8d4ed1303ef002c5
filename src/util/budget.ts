// Limits how much of a resource, such as memory, all the requests of a process may use together. A request reserves its
// share (a lease) first. If there is no room, the request waits for a short time. If no room comes, the request is
// refused with 503 and Retry-After.
import { Overloaded } from './errors.ts'
import { type Abortable, onAbort } from './waiting.ts'

/** How long a request waits for room before it is refused. */
const MAX_WAIT_MS = 10_000
const RETRY_AFTER_SECONDS = 5

/** A share of a budget. The holder must release it, no matter how the work ends. Releasing it again does nothing. */
export interface Lease {
  release(): void
}

interface Waiter {
  amount: number
  admit(lease: Lease): void
}

/** Enforces a limit on a quantity that requests share, such as bytes of memory or running jobs. */
export class Budget {
  readonly #subject: string
  readonly #limit: number
  readonly #waiters = new Set<Waiter>()
  #used = 0

  /** `subject` names the work in the message of a refusal, in the plural: "ZIP downloads". */
  constructor(subject: string, limit: number) {
    this.#subject = subject
    this.#limit = limit
  }

  /** Returns whether `tryTake` would succeed right now. */
  hasRoomFor(amount: number): boolean {
    return this.#used + Math.min(amount, this.#limit) <= this.#limit
  }

  /**
   * Reserves `amount` if there is room now, and otherwise returns `undefined`. An amount above the limit counts as the
   * whole limit, so that oversized work can still run if nothing else is running.
   */
  tryTake(amount: number): Lease | undefined {
    if (!this.hasRoomFor(amount)) return undefined
    let held = Math.min(amount, this.#limit)
    this.#used += held
    return {
      release: () => {
        this.#used -= held
        held = 0
        this.#admitWaiters()
      },
    }
  }

  /**
   * Reserves `amount`, and waits for room if necessary. If the wait is aborted, rejects with the abort reason. If no
   * room comes within `timeoutMs`, rejects with a 503.
   */
  async take(amount: number, abortable: Abortable, timeoutMs = MAX_WAIT_MS): Promise<Lease> {
    return this.tryTake(amount) ?? this.#waitFor(amount, abortable, timeoutMs)
  }

  /** Returns the 503 error for a request that cannot wait for room, or whose wait has timed out. */
  refusal(): Error {
    return Object.assign(new Overloaded(this.#subject), { headers: { 'retry-after': String(RETRY_AFTER_SECONDS) } })
  }

  #waitFor(amount: number, abortable: Abortable, timeoutMs: number): Promise<Lease> {
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        this.#waiters.delete(waiter)
        clearTimeout(timer)
        stopListening()
      }
      const giveUp = (reason: unknown): void => {
        leave()
        reject(reason)
      }
      const admit = (lease: Lease): void => {
        leave()
        resolve(lease)
      }
      const stopListening = onAbort(abortable, giveUp)
      const timer = setTimeout(() => giveUp(this.refusal()), timeoutMs)
      const waiter = { amount, admit }
      this.#waiters.add(waiter)
    })
  }

  /** Admits waiters in order of arrival. A small waiter may pass a large one that does not fit yet. */
  #admitWaiters(): void {
    for (const waiter of this.#waiters) {
      if (this.#used === this.#limit) return
      const lease = this.tryTake(waiter.amount)
      if (lease) waiter.admit(lease)
    }
  }
}

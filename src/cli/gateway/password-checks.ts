// Decides which password the one bcrypt thread checks next, and remembers the passwords that were right.
//
// Each client has a queue of its own, and the clients take turns. A client that floods the gateway with wrong passwords
// thus delays another client's login by one check, however many requests it has sent.
import { createHmac, randomBytes } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import { Budget, type Lease } from '../../util/budget.ts'
import { ignore } from '../../util/waiting.ts'
import { type Comparison, compareInThread } from './bcrypt-thread.ts'

const MAX_REMEMBERED_LOGINS = 10_000
const MAX_WAITING_REQUESTS = 2048
/** How long a request waits for its check to begin before it is refused. */
const MAX_WAIT_MS = 10_000

/** An attempt to log in. */
export interface Login extends Comparison {
  user: string
}

/** A request that waits for the check of its login. */
interface Waiter {
  client: string
  login: Login
  fingerprint: string
  lease: Lease
  timer: NodeJS.Timeout
  onResult(result: boolean | Error): void
}

/** Checks logins. A process needs only one instance, which all its sites share and which outlives a reload. */
export class PasswordChecks {
  readonly #fingerprintKey = randomBytes(32)
  /**
   * The logins that were right, each as its fingerprint followed by its client. A login counts only for that client.
   * Otherwise anyone could test guesses against this cache at the speed of requests, without waiting for bcrypt.
   */
  readonly #accepted = new LRUCache<string, true>({ max: MAX_REMEMBERED_LOGINS })
  readonly #budget = new Budget('password checks', MAX_WAITING_REQUESTS)
  /** The waiting requests of each client, oldest first. The first client has the next turn, and no queue is empty. */
  readonly #queues = new Map<string, Waiter[]>()
  /** The fingerprint of the login that the thread is checking. */
  #running: string | undefined

  /** Returns whether `client` has sent `login` before, and it was right. */
  isRemembered(client: string, login: Login): boolean {
    return this.#accepted.get(this.#fingerprintOf(login) + client) === true
  }

  /**
   * Queues a check of `login`. Calls `onResult` once, with whether the password is right, or with an error: a 503 if
   * there are too many checks. Returns a function that withdraws the request, after which `onResult` is not called.
   */
  enqueue(client: string, login: Login, onResult: Waiter['onResult']): () => void {
    const lease = this.#budget.tryTake(1) ?? this.#takeFromLongestQueue(client)
    if (!lease) {
      onResult(this.#budget.refusal())
      return ignore
    }
    const fingerprint = this.#fingerprintOf(login)
    const timer = setTimeout(() => {
      if (this.#running !== fingerprint) this.#settle(waiter, this.#budget.refusal())
    }, MAX_WAIT_MS)
    const waiter = { client, login, fingerprint, lease, timer, onResult }
    const queue = this.#queues.get(client) ?? []
    queue.push(waiter)
    this.#queues.set(client, queue)
    void this.#runNextTurn()
    return () => this.#remove(waiter)
  }

  /**
   * Identifies a login without holding its password. The fingerprint covers the hash, so a remembered login stops
   * counting as soon as the user's hash is changed or removed.
   */
  #fingerprintOf({ user, hash, spellings }: Login): string {
    return createHmac('sha256', this.#fingerprintKey)
      .update(JSON.stringify([user, hash, spellings]))
      .digest('base64')
  }

  /**
   * Makes room for a request of `client` by refusing the newest request of the client that has the most. Returns
   * `undefined` if that would leave the other client with fewer requests than `client`.
   */
  #takeFromLongestQueue(client: string): Lease | undefined {
    let longest: Waiter[] = []
    for (const queue of this.#queues.values()) {
      if (queue.length > longest.length) longest = queue
    }
    const newest = longest.at(-1)
    const ownLength = this.#queues.get(client)?.length ?? 0
    if (!newest || longest.length <= ownLength + 1) return undefined
    this.#settle(newest, this.#budget.refusal())
    return this.#budget.tryTake(1)
  }

  /** Checks the oldest login of the first client, unless a check is running, and then goes on to the next client. */
  async #runNextTurn(): Promise<void> {
    const [[first] = []] = this.#queues.values()
    if (!first || this.#running !== undefined) return
    const { client, login, fingerprint } = first
    this.#running = fingerprint
    const result = await compareInThread(login).catch((cause) => new Error('The password check failed', { cause }))
    this.#running = undefined
    // The result holds for every request with the same login, from any client.
    const answered = [...this.#queues.values()].flat().filter((waiter) => waiter.fingerprint === fingerprint)
    if (result === true) {
      // Remember the login for the first client even if it has left, so that its next attempt need not wait.
      for (const waiter of [first, ...answered]) this.#accepted.set(fingerprint + waiter.client, true)
    }
    // Move the client to the back only now, so that it is also behind the clients that arrived during its turn.
    const queue = this.#queues.get(client)
    this.#queues.delete(client)
    if (queue) this.#queues.set(client, queue)
    for (const waiter of answered) this.#settle(waiter, result)
    void this.#runNextTurn()
  }

  #settle(waiter: Waiter, result: boolean | Error): void {
    if (this.#remove(waiter)) waiter.onResult(result)
  }

  /** Takes `waiter` out of its queue, and returns whether it was still there. */
  #remove(waiter: Waiter): boolean {
    const queue = this.#queues.get(waiter.client) ?? []
    const index = queue.indexOf(waiter)
    if (index < 0) return false
    queue.splice(index, 1)
    if (queue.length === 0) this.#queues.delete(waiter.client)
    clearTimeout(waiter.timer)
    waiter.lease.release()
    return true
  }
}

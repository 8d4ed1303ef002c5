// Limits how much of one kind of work, such as listings, each connection may have in progress. A request must pass this
// limit before it queues for the limit of the whole process. Otherwise a hundred requests on one HTTP/2 connection
// could all queue ahead of another client's single request.
import type { Http2ServerRequest } from 'node:http2'
import type { FastifyRequest } from 'fastify'
import { Budget, type Lease } from '../../util/budget.ts'
import type { ResponseScope } from './scope.ts'

export class ConnectionBudget {
  readonly #subject: string
  readonly #limit: number
  readonly #budgets = new WeakMap<object, Budget>()

  /**
   * `subject` is a name for the limited work, such as "listings", and appears in the message of a 503 error. `limit` is
   * how many requests of one connection may do that work at the same time.
   */
  constructor(subject: string, limit: number) {
    this.#subject = subject
    this.#limit = limit
  }

  /**
   * Waits for one of the connection's slots. The slot is freed when the caller releases the returned lease, or at the
   * latest when the response is over.
   */
  async take({ raw }: FastifyRequest, scope: ResponseScope): Promise<Lease> {
    // An HTTP/2 connection is identified by its session, because `raw.socket` is a separate proxy for each stream.
    const connection = (raw as unknown as Partial<Http2ServerRequest>).stream?.session ?? raw.socket
    const budget = this.#budgets.get(connection) ?? new Budget(this.#subject, this.#limit)
    this.#budgets.set(connection, budget)
    const lease = await budget.take(1, scope.signal)
    scope.defer(lease.release)
    return lease
  }
}

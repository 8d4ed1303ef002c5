// Gives each connection a budget of its own. A request takes its turn here before it queues for a budget of the process,
// so that the hundred requests of one HTTP/2 connection cannot all stand ahead of another client's one.

import type { Http2ServerRequest } from 'node:http2'
import type { FastifyRequest } from 'fastify'
import { Budget, type Lease } from '../../util/budget.ts'
import type { ResponseScope } from './scope.ts'

export class ConnectionBudget {
  readonly #subject: string
  readonly #limit: number
  readonly #budgets = new WeakMap<object, Budget>()

  /** `limit` is the number of requests of one connection that may have a turn at once. */
  constructor(subject: string, limit: number) {
    this.#subject = subject
    this.#limit = limit
  }

  /** Waits for a turn, which lasts until it is released or the response is over. */
  async take({ raw }: FastifyRequest, scope: ResponseScope): Promise<Lease> {
    // The socket of an HTTP/2 request is a stand-in that is made for each stream.
    const connection = (raw as unknown as Partial<Http2ServerRequest>).stream?.session ?? raw.socket
    const budget = this.#budgets.get(connection) ?? new Budget(this.#subject, this.#limit)
    this.#budgets.set(connection, budget)
    const lease = await budget.take(1, scope.signal)
    scope.defer(lease.release)
    return lease
  }
}

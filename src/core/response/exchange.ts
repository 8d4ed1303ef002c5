// Defines the exchange, which groups the objects that manage one response. Each object keeps its own state, and no
// other code assigns to that state.
import type { FastifyReply } from 'fastify'
import type { OnDone } from './options.ts'
import { OutcomeTally } from './outcome.ts'
import { ResponseScope } from './scope.ts'
import { type AlwaysHeaders, Sender } from './sender.ts'

export interface Exchange {
  readonly reply: FastifyReply
  /**
   * Closes whatever is opened for the response. Code that only decides what to send receives the scope, and not the
   * rest of the exchange.
   */
  readonly scope: ResponseScope
  /** Ensures that exactly one response is sent. */
  readonly sender: Sender
  /** Counts what has been sent, for `onDone`. */
  readonly tally: OutcomeTally
}

/** Takes control of `reply`. From then on, the handler's own `reply.send` is ignored unless it sends an error. */
export function beginExchange(reply: FastifyReply, onDone?: OnDone[], alwaysHeaders?: AlwaysHeaders): Exchange {
  const scope = new ResponseScope(reply)
  const tally = new OutcomeTally(reply, onDone)
  return { reply, scope, tally, sender: new Sender(reply, scope, tally, alwaysHeaders) }
}

/**
 * Returns whether the request's range and conditional headers apply. They apply only if the method is GET or HEAD and
 * the status is 200.
 */
export function takesRanges({ statusCode, request: { method } }: FastifyReply): boolean {
  return statusCode === 200 && (method === 'GET' || method === 'HEAD')
}

// Defines `Exchange`, which groups the objects that manage one response: its scope, its sender and its tally. The state
// of each of these objects is changed only through that object's own methods.
import type { FastifyReply } from 'fastify'
import type { OnDone } from './options.ts'
import { OutcomeTally } from './outcome.ts'
import { ResponseScope } from './scope.ts'
import { type AlwaysHeaders, Sender } from './sender.ts'

export interface Exchange {
  readonly reply: FastifyReply
  /**
   * Tracks the resources that are opened for the response, and closes them when the response ends. Code that chooses
   * the content but must not send it is given only this scope, instead of the whole exchange.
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

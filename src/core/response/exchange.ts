// The parts that one response in the making consists of. Each keeps its own state, and none of it is set from outside.
import type { FastifyReply } from 'fastify'
import type { OnDone } from './options.ts'
import { OutcomeTally } from './outcome.ts'
import { ResponseScope } from './scope.ts'
import { type AlwaysHeaders, Sender } from './sender.ts'

export interface Exchange {
  readonly reply: FastifyReply
  /** Closes what is opened for the response. Code that only decides on an answer gets this part and no other. */
  readonly scope: ResponseScope
  /** Sees to it that exactly one answer goes out. */
  readonly sender: Sender
  /** Counts what has gone out, for `onDone`. */
  readonly tally: OutcomeTally
}

/** Takes over `reply`. From now on, the handler's own `reply.send` is ignored unless it sends an error. */
export function beginExchange(reply: FastifyReply, onDone?: OnDone[], alwaysHeaders?: AlwaysHeaders): Exchange {
  const scope = new ResponseScope(reply)
  const tally = new OutcomeTally(reply, onDone)
  return { reply, scope, tally, sender: new Sender(reply, scope, tally, alwaysHeaders) }
}

/** Whether the ranges and conditions of the request apply. */
export function takesRanges({ statusCode, request: { method } }: FastifyReply): boolean {
  return statusCode === 200 && (method === 'GET' || method === 'HEAD')
}

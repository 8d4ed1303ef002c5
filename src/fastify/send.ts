import type { FastifyReply } from 'fastify'

export type Send = (this: FastifyReply, payload?: unknown) => FastifyReply

/** One call of `reply.send`. `implied`: Fastify makes it for an async handler that resolved to nothing. */
export type SendCall = { implied: boolean; payload: unknown }

/** Whether somebody has put a function of their own in the place of `reply.send`. */
export function isSendReplaced(reply: FastifyReply): boolean {
  return Object.hasOwn(reply, 'send')
}

/** From now on, a call of `reply.send` goes to `listener` alone. */
export function interceptSend(reply: FastifyReply, listener: (call: SendCall) => void): void {
  // V8 makes a function that is assigned straight to a property in its old heap, where it would keep the whole request.
  const send = (...args: unknown[]): FastifyReply => {
    // A handler's own `reply.send()` has no argument at all.
    listener({ implied: args.length === 1 && args[0] === undefined, payload: args[0] })
    return reply
  }
  reply.send = send
}

/** Whether an answer that was given to `reply.send` has failed: Fastify removes its type on the way to an error handler. */
export function isAnswerWithdrawn(reply: FastifyReply): boolean {
  return !reply.hasHeader('content-type')
}

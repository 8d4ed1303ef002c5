// Tells `onDone` how a response went.
import { onceClosed, onceSent } from '../fastify/raw-response.ts'
import type { Exchange } from './exchange.ts'
import type { OnDone } from './options.ts'

/** What nginx logs for a client that left before it was answered. */
const CLIENT_LEFT = 499

/** To be called once it is known that the request is for content, and before it is answered. Later calls do nothing. */
export function reportOutcome(exchange: Exchange): void {
  const { onDone, reply, tally } = exchange
  if (!onDone) return
  exchange.onDone = undefined
  let isSent = false
  onceSent(reply, () => {
    isSent = true
  })
  onceClosed(reply, () => {
    const complete = isSent && tally.isOurs && !tally.error
    const status = reply.raw.headersSent ? reply.statusCode : CLIENT_LEFT
    const bytes = tally.isOurs ? tally.written + (complete ? tally.pending : 0) : 0
    const report = (err: unknown): void => reply.log.error({ err }, 'onDone failed')
    const call = async (listener: OnDone): Promise<unknown> =>
      listener({ status, bytes, complete, ...(tally.error && { error: tally.error }) }, reply.request)
    for (const listener of onDone) call(listener).catch(report)
  })
}

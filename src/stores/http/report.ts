import { channel } from 'node:diagnostics_channel'

const requests = channel('fastify-serve-content:origin')

/**
 * Tells subscribers of a request that is over. `status` is 0 without an answer, and `ms` runs to the answer's head.
 * `broken`: the connection failed, or the origin timed out or cut the body. Our giving up is no failure.
 */
export function reportRequest(status: number, bytes: number, ms: number, broken: boolean): void {
  if (!requests.hasSubscribers) return
  requests.publish({ status, bytes, ms, failed: broken || status >= 500 || status === 429 })
}

// Bounds the memory that response bodies hold on their way to clients. A response may always hold one small step of its
// body. Larger steps are faster, but come out of a shared budget, so that many stalled clients hold little memory.
import { Budget } from '../../util/budget.ts'
import type { Exchange } from './exchange.ts'

/** How much a response may hold without a lease. The socket's own buffers are about this large. */
export const SMALL_STEP_BYTES = 64 * 1024

/** Bounds, for the whole process, the memory held in steps larger than `SMALL_STEP_BYTES`. */
const largeSteps = new Budget('large responses', 64 * 1024 * 1024)

/**
 * Returns how many bytes the response may hold at a time until it is over: `wantedBytes` if the budget has room, or
 * else a small step.
 */
export function reserveStepBytes(exchange: Exchange, wantedBytes: number): number {
  if (wantedBytes <= SMALL_STEP_BYTES) return wantedBytes
  const lease = largeSteps.tryTake(wantedBytes)
  if (!lease) return SMALL_STEP_BYTES
  exchange.scope.defer(lease.release)
  return wantedBytes
}

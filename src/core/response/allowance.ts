// Bounds the memory that bodies hold on their way to clients. A response may always hold one small step of its body.
// Larger steps are faster, and come out of one budget for the process, so that a crowd of stalled clients pins little.
import { Budget } from '../../util/budget.ts'
import type { Exchange } from './exchange.ts'

/** What a response may hold without asking. The socket's own buffers are about as large. */
export const SMALL_STEP = 64 * 1024

const largeSteps = new Budget('large responses', 64 * 1024 * 1024)

/** How many bytes the response may hold at a time, from now until it is over: all that it wants, or a small step. */
export function allowance(exchange: Exchange, wanted: number): number {
  if (wanted <= SMALL_STEP) return wanted
  const lease = largeSteps.tryTake(wanted)
  if (!lease) return SMALL_STEP
  exchange.scope.defer(lease.release)
  return wanted
}

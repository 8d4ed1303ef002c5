// Bounds the memory that response bodies take on their way to clients. A body is sent in steps, a step being the bytes
// that are in memory at one time. Small steps are always allowed. Larger steps are faster, but they must fit into a
// shared budget. That budget keeps many stalled clients from taking much memory.
import { Budget } from '../../util/budget.ts'
import type { Exchange } from './exchange.ts'

/**
 * How many bytes of its body a response may keep in memory without drawing on the shared budget. This much is always
 * allowed, because the socket's own buffers take about as much anyway.
 */
export const SMALL_STEP_BYTES = 64 * 1024

/**
 * The memory budget that all responses in the process share. A response draws on it only to hold more than
 * `SMALL_STEP_BYTES` of its body at a time.
 */
const largeSteps = new Budget('large responses', 64 * 1024 * 1024)

/**
 * Returns how many bytes of its body the response may keep in memory at a time: `wantedBytes` if the shared budget has
 * room, or else `SMALL_STEP_BYTES`. The reservation lasts until the response is over.
 */
export function reserveStepBytes(exchange: Exchange, wantedBytes: number): number {
  if (wantedBytes <= SMALL_STEP_BYTES) return wantedBytes
  const lease = largeSteps.tryTake(wantedBytes)
  if (!lease) return SMALL_STEP_BYTES
  exchange.scope.defer(lease.release)
  return wantedBytes
}

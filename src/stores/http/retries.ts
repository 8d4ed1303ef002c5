import { codeOf } from '../../errors.ts'
import { backoff, LONGEST_DELAY } from './backoff.ts'
import { retryAfter } from './refusal.ts'
import type { Transfer } from './transfer.ts'

const PASSING_STATUSES = new Set([429, 500, 502, 503, 504])
/** How it looks when the origin closed a kept-alive connection just as it was being reused. */
const DROPPED = new Set<unknown>(['UND_ERR_SOCKET', 'ECONNRESET', 'EPIPE'])
/** A bad certificate, or an answer that is not HTTP, would only be the same again. */
const NOT_CONNECTED = new Set<unknown>([
  'EADDRNOTAVAIL',
  'EAI_AGAIN',
  'ECONNABORTED',
  'ECONNREFUSED',
  'EHOSTUNREACH',
  'EMFILE',
  'ENETUNREACH',
  'ENFILE',
  'ENOTFOUND',
  'ETIMEDOUT',
  'UND_ERR_CONNECT_TIMEOUT',
  'UND_ERR_PRX_CONN',
])

/** The milliseconds to wait before another try, where `transfer` is the last of so many `failures`, if one is due. */
export function retryDelay(transfer: Transfer, failures: number, retries: number): number | undefined {
  const code = transfer.status === 0 ? codeOf(transfer.failure) : undefined
  if (DROPPED.has(code) && failures === 1) return 0
  const mayPass = PASSING_STATUSES.has(transfer.status) || DROPPED.has(code) || NOT_CONNECTED.has(code)
  if (!mayPass || failures > retries) return undefined
  const asked = retryAfter(transfer) ?? 0
  // A longer wait is the client's to make.
  return asked > LONGEST_DELAY ? undefined : asked + backoff(failures)
}

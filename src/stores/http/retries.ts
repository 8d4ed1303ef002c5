// An origin's error status: whether to try again, and the error that it becomes.
import { codeOf, OriginBusy } from '../../errors.ts'
import { parseHttpDate } from '../../http/dates.ts'
import { originFailure, type Transfer } from './transfer.ts'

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

const FIRST_DELAY = 100
const LONGEST_DELAY = 2000

/** The milliseconds to wait after so many failures in a row. Jitter keeps those that failed together apart. */
export function backoff(failures: number): number {
  const ceiling = Math.min(FIRST_DELAY * 2 ** (failures - 1), LONGEST_DELAY)
  return (ceiling * (1 + Math.random())) / 2
}

// An origin's error status, and the error that it becomes.

const ERROR_BODY = { bytes: 4096, timeout: 1000 }

/** S3 and its kin name the cause in the body. Nothing else of the body is kept. */
export interface ErrorAnswer {
  transfer: Transfer
  code: string | undefined
  /** Where the bucket is said to be. */
  region: string | undefined
}

export async function readRefusal(transfer: Transfer): Promise<ErrorAnswer> {
  const signal = AbortSignal.timeout(ERROR_BODY.timeout)
  const body = await transfer.text(ERROR_BODY.bytes, signal).catch(() => '')
  const code = /<Code>(\w{1,64})<\/Code>/.exec(body)?.[1]
  const region = transfer.header('x-amz-bucket-region') ?? /<Region>([\w-]{1,64})<\/Region>/.exec(body)?.[1]
  return { transfer, code, region }
}

/** The milliseconds that Retry-After asks for, if it is there and valid. */
function retryAfter(transfer: Transfer): number | undefined {
  const value = transfer.header('retry-after') ?? ''
  if (/^\d+$/.test(value)) return Number(value) * 1000
  const time = parseHttpDate(value)
  return time === undefined ? undefined : Math.max(time - Date.now(), 0)
}

/** Its `originStatus` lets a cache tell a refusal from an outage. */
export function refusalError({ transfer, code, region }: ErrorAnswer): Error {
  const { status, label } = transfer
  const reason = `${label} answered ${status}${code ? ` ${code}` : ''}${region ? ` (the bucket is in ${region})` : ''}`
  if (status !== 503 && status !== 429) return Object.assign(originFailure(reason), { originStatus: status })
  const headers = retryAfter(transfer) === undefined ? {} : { 'retry-after': transfer.header('retry-after') }
  return Object.assign(new OriginBusy({ cause: new Error(reason) }), { headers, originStatus: status })
}

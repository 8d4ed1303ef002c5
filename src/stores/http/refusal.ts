// An origin's error status, and the error that it becomes.
import { OriginBusy } from '../../errors.ts'
import { parseHttpDate } from '../../http/dates.ts'
import { originFailure, type Transfer } from './transfer.ts'

const ERROR_BODY = { bytes: 4096, timeout: 1000 }

/** S3 and its kin name the cause in the body. Nothing else of the body is kept. */
export interface Refusal {
  transfer: Transfer
  code: string | undefined
  /** Where the bucket is said to be. */
  region: string | undefined
}

export async function readRefusal(transfer: Transfer): Promise<Refusal> {
  const signal = AbortSignal.timeout(ERROR_BODY.timeout)
  const body = await transfer.text(ERROR_BODY.bytes, { signal }).catch(() => '')
  const code = /<Code>(\w{1,64})<\/Code>/.exec(body)?.[1]
  const region = transfer.header('x-amz-bucket-region') ?? /<Region>([\w-]{1,64})<\/Region>/.exec(body)?.[1]
  return { transfer, code, region }
}

/** The milliseconds that Retry-After asks for, if it is there and valid. */
export function retryAfter(transfer: Transfer): number | undefined {
  const value = transfer.header('retry-after') ?? ''
  if (/^\d+$/.test(value)) return Number(value) * 1000
  const time = parseHttpDate(value)
  return time === undefined ? undefined : Math.max(time - Date.now(), 0)
}

/** Its `originStatus` lets a cache tell a refusal from an outage. */
export function refusalError({ transfer, code, region }: Refusal): Error {
  const { status, label } = transfer
  const reason = `${label} answered ${status}${code ? ` ${code}` : ''}${region ? ` (the bucket is in ${region})` : ''}`
  if (status !== 503 && status !== 429) return Object.assign(originFailure(reason), { originStatus: status })
  const headers = retryAfter(transfer) === undefined ? {} : { 'retry-after': transfer.header('retry-after') }
  return Object.assign(new OriginBusy({ cause: new Error(reason) }), { headers, originStatus: status })
}

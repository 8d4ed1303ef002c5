// An origin's error status: what it means, whether to try again, and the error that it becomes.

import { REFUSING_STATUSES } from '../../core/content/failures.ts'
import { OriginBusy } from '../../core/errors.ts'
import { parseHttpDate } from '../../core/http/dates.ts'
import { codeOf } from '../../util/errors.ts'
import { originFailure, type Transfer } from './transfer.ts'

const FIRST_DELAY = 100
const LONGEST_DELAY = 2000
const ERROR_BODY = { bytes: 4096, timeout: 1000 }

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
/** undici tells of a proxy that refuses a tunnel only in these words. */
const PROXY_ANSWER = /^Proxy response \((\d+)\)/

// The codes in the bodies of S3 and its kin. Their statuses vary, and tell these causes apart badly.
const THROTTLED = /Throttl|^(SlowDown|TooManyRequests|RequestLimitExceeded|BandwidthLimitExceeded|ServerBusy)/
const PASSING_CODES = /^(RequestTimeout|PriorRequestNotComplete|KMS\.KMSInternal)/
/** The trouble is with our credentials or our clock, and says nothing of the object. */
const OUR_FAULT =
  /^(InvalidAccessKeyId|SignatureDoesNotMatch|ExpiredToken|InvalidToken|TokenRefreshRequired|RequestTimeTooSkewed|RequestExpired|InvalidSecurity|AuthenticationFailed)/
const OBJECT_REFUSED = /^(KMS\.|InvalidObjectState)/
/** No object can have such a name. */
const BAD_NAME = /^(XMinio)?(InvalidObjectName|InvalidResourceName|KeyTooLong|InvalidURI)/

const MISSING = new Set([404, 410, 414])

/** S3 and its kin name the cause in the body. Nothing else of the body is kept. */
export interface ErrorAnswer {
  transfer: Transfer
  code: string | undefined
  /** Where the bucket is said to be. */
  region: string | undefined
}

/** Closes the transfer. Its body is waited for only if `bodyMatters`. */
export async function readErrorAnswer(transfer: Transfer, bodyMatters: boolean): Promise<ErrorAnswer> {
  const body = bodyMatters
    ? await transfer.text(ERROR_BODY.bytes, AbortSignal.timeout(ERROR_BODY.timeout)).catch(() => '')
    : ''
  const code = /<Code>([\w.]{1,64})<\/Code>/.exec(body)?.[1]
  const region = transfer.header('x-amz-bucket-region') ?? /<Region>([\w-]{1,64})<\/Region>/.exec(body)?.[1]
  const answer = { transfer, code, region }
  transfer.close(isPassing(answer) || OUR_FAULT.test(code ?? '') || code === 'NoSuchBucket')
  return answer
}

export function isMissingStatus(status: number): boolean {
  return MISSING.has(status)
}

export function meansMissing({ transfer: { status }, code }: ErrorAnswer, forbiddenAsMissing = false): boolean {
  if (status === 403) return forbiddenAsMissing && (code ?? 'AccessDenied') === 'AccessDenied'
  return MISSING.has(status) || (status === 400 && BAD_NAME.test(code ?? ''))
}

/** Whether the origin has asked for fewer requests. */
export function isThrottled({ transfer: { status }, code }: ErrorAnswer): boolean {
  return status === 429 || status === 503 || THROTTLED.test(code ?? '')
}

function isPassing(answer: ErrorAnswer): boolean {
  return PASSING_STATUSES.has(answer.transfer.status) || isThrottled(answer) || PASSING_CODES.test(answer.code ?? '')
}

/** The milliseconds to wait before another try, where `answer` is the last of so many `failures`, if one is due. */
export function retryDelay(answer: ErrorAnswer, failures: number, retries: number): number | undefined {
  const failure = answer.transfer.status === 0 ? answer.transfer.failure : undefined
  const code = codeOf(failure)
  if (DROPPED.has(code) && failures === 1) return 0
  const fromProxy = Number(PROXY_ANSWER.exec(Object(failure).message)?.[1])
  const mayPass = isPassing(answer) || DROPPED.has(code) || NOT_CONNECTED.has(code) || PASSING_STATUSES.has(fromProxy)
  if (!mayPass || failures > retries) return undefined
  const asked = retryAfter(answer.transfer) ?? 0
  // A longer wait is the client's to make.
  return asked > LONGEST_DELAY ? undefined : asked + backoff(failures)
}

/** The milliseconds to wait after so many failures in a row. Jitter keeps those that failed together apart. */
export function backoff(failures: number): number {
  const ceiling = Math.min(FIRST_DELAY * 2 ** (failures - 1), LONGEST_DELAY)
  return (ceiling * (1 + Math.random())) / 2
}

/** The milliseconds that Retry-After asks for, if it is there and valid. */
function retryAfter(transfer: Transfer): number | undefined {
  const value = transfer.header('retry-after') ?? ''
  if (/^\d+$/.test(value)) return Number(value) * 1000
  const time = parseHttpDate(value)
  return time === undefined ? undefined : Math.max(time - Date.now(), 0)
}

/** Its `refused` tells a cache whether the origin has spoken against the object, or is only out of order. */
export function toOriginError(answer: ErrorAnswer): Error {
  const { transfer, code = '', region } = answer
  const { status, label } = transfer
  if (status === 0) return originFailure(`${label} failed`, transfer.failure)
  const requestId = transfer.header('x-amz-request-id')?.slice(0, 200)
  const notes = [region && ` (the bucket is in ${region})`, requestId && ` (request id ${requestId})`].filter(Boolean)
  const reason = `${label} answered ${status}${code && ` ${code}`}${notes.join('')}`
  const refused =
    !isPassing(answer) && !OUR_FAULT.test(code) && (REFUSING_STATUSES.has(status) || OBJECT_REFUSED.test(code))
  const facts = { originStatus: status, refused }
  if (!isThrottled(answer)) return Object.assign(originFailure(reason), facts)
  const headers = retryAfter(transfer) === undefined ? {} : { 'retry-after': transfer.header('retry-after') }
  return Object.assign(new OriginBusy({ cause: new Error(reason) }), facts, { headers })
}

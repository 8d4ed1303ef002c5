// Interprets a failed request to an origin: what the failure means, whether and when to retry, and which error it
// becomes.

import { REFUSING_STATUSES } from '../../core/content/failures.ts'
import { OriginBusy } from '../../core/errors.ts'
import { parseHttpDate } from '../../core/http/dates.ts'
import { codeOf } from '../../util/errors.ts'
import { originFailure, type Transfer } from './transfer.ts'

const FIRST_RETRY_DELAY_MS = 100
const MAX_RETRY_DELAY_MS = 2000
const MAX_ERROR_BODY_BYTES = 4096
const ERROR_BODY_TIMEOUT_MS = 1000

const TRANSIENT_STATUSES = new Set([429, 500, 502, 503, 504])
/** The error codes that occur when the origin closes a keep-alive connection just as it is being reused. */
const DROPPED_CONNECTION_CODES = new Set<unknown>(['UND_ERR_SOCKET', 'ECONNRESET', 'EPIPE'])
/**
 * The connection errors that are worth a retry. A bad certificate or a response that is not HTTP is left out, because a
 * retry would fail in the same way.
 */
const CONNECT_FAILURE_CODES = new Set<unknown>([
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
/** Extracts the status with which a proxy refused a tunnel. undici reports it only in the error message. */
const PROXY_STATUS_MESSAGE = /^Proxy response \((\d+)\)/

// The following patterns match the error codes in the bodies of S3 and similar services. A status alone cannot tell
// these causes apart, and the statuses also vary between services.
const THROTTLING_CODES = /Throttl|^(SlowDown|TooManyRequests|RequestLimitExceeded|BandwidthLimitExceeded|ServerBusy)/
const TRANSIENT_CODES = /^(RequestTimeout|PriorRequestNotComplete|KMS\.KMSInternal)/
/** These codes mean that our credentials or our clock are wrong. They say nothing about the object. */
const AUTHENTICATION_CODES =
  /^(InvalidAccessKeyId|SignatureDoesNotMatch|ExpiredToken|InvalidToken|TokenRefreshRequired|RequestTimeTooSkewed|RequestExpired|InvalidSecurity|AuthenticationFailed)/
/** These codes mean that the object exists but cannot be read, because of its encryption key or its storage class. */
const UNREADABLE_OBJECT_CODES = /^(KMS\.|InvalidObjectState)/
/** These codes mean that no object can have the requested name. */
const INVALID_NAME_CODES = /^(XMinio)?(InvalidObjectName|InvalidResourceName|KeyTooLong|InvalidURI)/

const MISSING_STATUSES = new Set([404, 410, 414])

/**
 * Describes a request that failed or was redirected. Of the response body, only S3's error code and region are kept.
 */
export interface ErrorResponse {
  transfer: Transfer
  /** The error code that S3 and similar services give in the body. */
  code: string | undefined
  /** The bucket's region, if the response names it. */
  region: string | undefined
}

/** Reads an error response and closes its transfer. It waits for the body only if `needsBody` is true. */
export async function readErrorResponse(transfer: Transfer, needsBody: boolean): Promise<ErrorResponse> {
  const body = needsBody
    ? await transfer.text(MAX_ERROR_BODY_BYTES, AbortSignal.timeout(ERROR_BODY_TIMEOUT_MS)).catch(() => '')
    : ''
  const code = /<Code>([\w.]{1,64})<\/Code>/.exec(body)?.[1]
  const region = transfer.header('x-amz-bucket-region') ?? /<Region>([\w-]{1,64})<\/Region>/.exec(body)?.[1]
  const response = { transfer, code, region }
  transfer.close(isTransientResponse(response) || AUTHENTICATION_CODES.test(code ?? '') || code === 'NoSuchBucket')
  return response
}

export function isMissingStatus(status: number): boolean {
  return MISSING_STATUSES.has(status)
}

/** Returns whether the response means that the object does not exist. */
export function meansMissing({ transfer: { status }, code }: ErrorResponse, forbiddenAsMissing = false): boolean {
  if (status === 403) return forbiddenAsMissing && (code ?? 'AccessDenied') === 'AccessDenied'
  return MISSING_STATUSES.has(status) || (status === 400 && INVALID_NAME_CODES.test(code ?? ''))
}

/** Returns whether the origin has asked for fewer requests. */
export function isThrottled({ transfer: { status }, code }: ErrorResponse): boolean {
  return status === 429 || status === 503 || THROTTLING_CODES.test(code ?? '')
}

/** Returns whether the response reports a temporary failure, which a retry may cure. */
function isTransientResponse(response: ErrorResponse): boolean {
  return (
    TRANSIENT_STATUSES.has(response.transfer.status) ||
    isThrottled(response) ||
    TRANSIENT_CODES.test(response.code ?? '')
  )
}

/**
 * Returns the milliseconds to wait before the next attempt, or `undefined` if the request should not be retried.
 * `failures` counts the failed attempts, including this one.
 */
export function retryDelayMs(response: ErrorResponse, failures: number, retries: number): number | undefined {
  const failure = response.transfer.status === 0 ? response.transfer.failure : undefined
  const code = codeOf(failure)
  // If the first attempt lost its connection, retry immediately, even if retries are turned off. The usual cause is
  // harmless: the origin closed an idle keep-alive connection just as it was being reused.
  if (DROPPED_CONNECTION_CODES.has(code) && failures === 1) return 0
  const message = (failure as Partial<Error> | undefined)?.message ?? ''
  const proxyStatus = Number(PROXY_STATUS_MESSAGE.exec(message)?.[1])
  const isRetryable =
    isTransientResponse(response) ||
    DROPPED_CONNECTION_CODES.has(code) ||
    CONNECT_FAILURE_CODES.has(code) ||
    TRANSIENT_STATUSES.has(proxyStatus)
  if (!isRetryable || failures > retries) return undefined
  const requestedDelayMs = parseRetryAfterMs(response.transfer) ?? 0
  // Do not retry if Retry-After asks for a long wait. The visitor gets an error instead, and can try again later.
  return requestedDelayMs > MAX_RETRY_DELAY_MS ? undefined : requestedDelayMs + backoffMs(failures)
}

/**
 * Returns the milliseconds to wait after `failures` consecutive failures. The delay grows exponentially, and jitter
 * spreads out the retries of requests that failed together.
 */
export function backoffMs(failures: number): number {
  const ceilingMs = Math.min(FIRST_RETRY_DELAY_MS * 2 ** (failures - 1), MAX_RETRY_DELAY_MS)
  return (ceilingMs * (1 + Math.random())) / 2
}

/** Returns the milliseconds that Retry-After asks for, or `undefined` if the header is absent or invalid. */
function parseRetryAfterMs(transfer: Transfer): number | undefined {
  const value = transfer.header('retry-after') ?? ''
  if (/^\d+$/.test(value)) return Number(value) * 1000
  const time = parseHttpDate(value)
  return time === undefined ? undefined : Math.max(time - Date.now(), 0)
}

/**
 * Returns the error to throw for a failed request. The error's `refused` field tells a cache whether the origin denied
 * access to the object, or is merely out of order.
 */
export function toOriginError(response: ErrorResponse): Error {
  const { transfer, code = '', region } = response
  const { status, label } = transfer
  if (status === 0) return originFailure(`${label} failed`, transfer.failure)
  const requestId = transfer.header('x-amz-request-id')?.slice(0, 200)
  const notes = [region && ` (the bucket is in ${region})`, requestId && ` (request id ${requestId})`].filter(Boolean)
  const reason = `${label} answered ${status}${code && ` ${code}`}${notes.join('')}`
  const refused =
    !isTransientResponse(response) &&
    !AUTHENTICATION_CODES.test(code) &&
    (REFUSING_STATUSES.has(status) || UNREADABLE_OBJECT_CODES.test(code))
  const details = { originStatus: status, refused }
  if (!isThrottled(response)) return Object.assign(originFailure(reason), details)
  const headers = parseRetryAfterMs(transfer) === undefined ? {} : { 'retry-after': transfer.header('retry-after') }
  return Object.assign(new OriginBusy({ cause: new Error(reason) }), details, { headers })
}

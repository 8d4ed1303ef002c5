// The HTTP client that the HTTP, S3 and IPFS gateway stores share. It turns one logical GET into as many requests as
// retries and redirects need, all within one deadline.

import type { Dispatcher } from 'undici'
import { isPromise } from '../../core/content/bytes.ts'
import type { Awaitable } from '../../core/content/types.ts'
import { pathOf } from '../../core/http/url.ts'
import { type Abortable, withTimeout } from '../../util/waiting.ts'
import { Connections } from './connections.ts'
import { DEFAULT_TIMEOUT_MS, type OriginOptions } from './options.ts'
import {
  type ErrorResponse,
  isMissingStatus,
  isThrottled,
  meansMissing,
  readErrorResponse,
  retryDelayMs,
  toOriginError,
} from './retries.ts'
import { originFailure, type Timeouts, Transfer } from './transfer.ts'
import { isFolderRedirect, isRedirectResponse, type OriginUrl, redirectTarget } from './urls.ts'

export type RequestHeaders = Record<string, string>

/**
 * The server that the client sends its requests to. The optional hooks let a protocol such as S3 sign requests and
 * recover from errors.
 */
export interface Endpoint {
  readonly origin: string
  /** Takes the user's `headers`, and returns the headers to send instead, including the authorization for `path`. */
  authorize?(path: string, headers: RequestHeaders): Awaitable<RequestHeaders>
  /**
   * Adjusts the endpoint after an error response from `origin`, and returns whether to repeat the request. It throws if
   * the error is fatal.
   */
  recover?(response: ErrorResponse, origin: string): boolean
}

const DEFAULT_RETRIES = 2
const DEFAULT_PARALLEL = 8
const MAX_REDIRECTS = 5
/** After an origin asks for fewer requests, as with a 429, each read uses only one connection for this long. */
const THROTTLE_PERIOD_MS = 30_000
/** The statuses that `get` returns to its caller instead of handling them itself. */
const USABLE_STATUSES = new Set([200, 206, 304, 412, 416])
const DEFAULT_HEADERS = { 'accept-encoding': 'identity', 'user-agent': 'fastify-serve-content' }

/**
 * Makes GET requests to one origin. It follows redirects, retries failed requests, enforces timeouts and turns failures
 * into errors.
 */
export class OriginClient {
  readonly #endpoint: Endpoint
  readonly #options: OriginOptions
  /** The user's headers, with their names in lower case. */
  readonly #headers: RequestHeaders
  readonly #redirectOrigins: string[]
  readonly #timeouts: Timeouts
  #connections: Connections
  #throttledAt = Number.NEGATIVE_INFINITY

  constructor(endpoint: Endpoint, options: OriginOptions) {
    this.#endpoint = endpoint
    this.#options = options
    this.#headers = Object.fromEntries(
      Object.entries(options.headers ?? {}).map(([name, value]) => [name.toLowerCase(), value]),
    )
    const { firstByteTimeout = DEFAULT_TIMEOUT_MS, idleTimeout = DEFAULT_TIMEOUT_MS } = options
    this.#timeouts = { firstByteTimeout, idleTimeout }
    this.#redirectOrigins = options.redirectOrigins?.map((url) => new URL(url).origin) ?? []
    this.#connections = new Connections(options, firstByteTimeout)
  }

  /** How many connections one long read may use at the moment. */
  get parallel(): number {
    return performance.now() - this.#throttledAt < THROTTLE_PERIOD_MS ? 1 : (this.#options.parallel ?? DEFAULT_PARALLEL)
  }

  /** Whether a connection is available for an optional parallel read. */
  get hasSpareConnection(): boolean {
    return this.#connections.spareCount > 0
  }

  /** How many small range requests may be sent to the origin in parallel right now, to serve one download. */
  get concurrency(): number {
    return Math.max(Math.min(this.parallel, this.#connections.spareCount), 1)
  }

  /**
   * Requests `path`, and returns the transfer if its status is 200, 206, 304, 412 or 416. The caller must close that
   * transfer. Returns `undefined` if the object is missing, and `'folder'` if the origin redirects to `path/`.
   */
  async get(
    path: string,
    headers: RequestHeaders,
    abortable: Abortable,
    retries = this.retries,
  ): Promise<Transfer | 'folder' | undefined> {
    const endpoint = this.#endpoint
    const connections = this.#connections
    const deadline = performance.now() + this.#timeouts.firstByteTimeout
    // The endpoint may recover from each error code only once, so that recovery cannot loop.
    const recoveredCodes: ErrorResponse['code'][] = []
    const redirects: Transfer[] = []
    let url: OriginUrl = { origin: endpoint.origin, path }
    let failures = 0
    while (true) {
      const label = `GET ${url.origin}${pathOf(url.path)}`
      if (connections.isClosed) throw originFailure(`${label} was not made, since the store was closed`)
      const transfer = new Transfer(label, this.#timeouts, connections, redirects)
      this.#dispatch(url, headers, connections, transfer).catch((error) => transfer.onResponseError(undefined, error))
      await transfer.waitForResponse(abortable, deadline)
      const { status } = transfer
      if (USABLE_STATUSES.has(status)) return transfer

      // Skip the body of a "not found" or a redirect, because the status says enough. But read the body if the endpoint
      // has a `recover` hook. The hook may need the error code in the body, such as S3's NoSuchBucket.
      const isStatusEnough = (isMissingStatus(status) || isRedirectResponse(transfer)) && !('recover' in endpoint)
      const response = await readErrorResponse(transfer, status >= 300 && status < 500 && !isStatusEnough)
      if (isThrottled(response)) this.#throttledAt = performance.now()
      const delayMs = retryDelayMs(response, failures + 1, retries)
      if (delayMs !== undefined && performance.now() + delayMs < deadline) {
        failures++
        if (delayMs > 0) await withTimeout(delayMs, undefined, abortable)
        continue
      }
      if (!recoveredCodes.includes(response.code) && endpoint.recover?.(response, url.origin)) {
        recoveredCodes.push(response.code)
        url = { origin: endpoint.origin, path }
        continue
      }
      if (meansMissing(response, this.#options.forbiddenAsMissing)) return undefined
      if (!isRedirectResponse(transfer)) throw toOriginError(response)

      redirects.push(transfer)
      if (redirects.length > MAX_REDIRECTS) {
        throw originFailure(`${label} redirected more than ${MAX_REDIRECTS} times`)
      }
      const next = redirectTarget(url, transfer, endpoint.origin, this.#redirectOrigins)
      // Do not follow a redirect from `name` to `name/`. The visitor would get either the origin's own listing, or an
      // index page whose relative links do not work without the slash.
      if (isFolderRedirect(url, next)) return 'folder'
      url = next
    }
  }

  /** The maximum number of times that a failed request is retried. */
  get retries(): number {
    return this.#options.retries ?? DEFAULT_RETRIES
  }

  /**
   * Sends a request that the caller has built and signed, such as a write by the AWS SDK. The request uses this
   * client's connections and timeouts, but is not retried, and redirects are not followed.
   */
  async request(options: Dispatcher.RequestOptions & { origin: string }): Promise<Dispatcher.ResponseData> {
    const dispatcher = await this.#connections.dispatcherFor(options.origin)
    const { firstByteTimeout, idleTimeout } = this.#timeouts
    return dispatcher.request({ ...options, headersTimeout: firstByteTimeout, bodyTimeout: idleTimeout })
  }

  /** Ends all transfers. The client stays usable, and a later request opens new connections. */
  close(): Promise<void> {
    const connections = this.#connections
    this.#connections = new Connections(this.#options, this.#timeouts.firstByteTimeout)
    return connections.close()
  }

  /** Sends one request. The user's headers and the authorization go only to the endpoint's own origin. */
  async #dispatch(
    { origin, path }: OriginUrl,
    headers: RequestHeaders,
    connections: Connections,
    transfer: Transfer,
  ): Promise<void> {
    const endpoint = this.#endpoint
    const authorization = origin === endpoint.origin ? (endpoint.authorize?.(path, this.#headers) ?? this.#headers) : {}
    transfer.credentials = isPromise(authorization) ? await authorization : authorization
    if (connections.isClosed) throw new Error('The store was closed')
    const requestHeaders = Object.assign({}, DEFAULT_HEADERS, transfer.credentials, headers)
    const dispatcher = connections.dispatcherFor(origin)
    const readyDispatcher = isPromise(dispatcher) ? await dispatcher : dispatcher
    readyDispatcher.dispatch(
      { origin, path, method: 'GET', headers: requestHeaders, headersTimeout: 0, bodyTimeout: 0 },
      transfer,
    )
  }
}

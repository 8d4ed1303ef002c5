import { isPromise } from '../../core/content/bytes.ts'
import type { Awaitable } from '../../core/content/types.ts'
import { pathOf } from '../../core/http/url.ts'
import { type Abortable, withTimeout } from '../../util/waiting.ts'
import { Connections } from './connections.ts'
import { DEFAULT_TIMEOUT, type OriginOptions } from './options.ts'
import {
  type ErrorAnswer,
  isMissingStatus,
  isThrottled,
  meansMissing,
  readErrorAnswer,
  retryDelay,
  toOriginError,
} from './retries.ts'
import { originFailure, type Timeouts, Transfer } from './transfer.ts'
import { follow, isFolderOf, isRedirect, type OriginUrl } from './urls.ts'

export type RequestHeaders = Record<string, string>

/** Where requests go, and what a protocol on top of HTTP adds to them. */
export interface Endpoint {
  readonly origin: string
  /** Gives the headers that authorize a request for `path`, in place of the user's `headers`. */
  authorize?(path: string, headers: RequestHeaders): Awaitable<RequestHeaders>
  /** Learns from the refusal of a request to `origin`, and says whether to make it again. Throws if it is fatal. */
  correct?(refusal: ErrorAnswer, origin: string): boolean
}

const DEFAULT_RETRIES = 2
const DEFAULT_PARALLEL = 8
const MOST_REDIRECTS = 5
/** For so many milliseconds after an origin has asked for fewer requests, each read gets one connection. */
const THROTTLED_FOR = 30_000
const USABLE = new Set([200, 206, 304, 412, 416])
const USUAL_HEADERS = { 'accept-encoding': 'identity', 'user-agent': 'fastify-serve-content' }

/** Makes GET requests to one origin: follows redirects, retries, keeps time, and turns failures into errors. */
export class OriginClient {
  readonly #endpoint: Endpoint
  readonly #options: OriginOptions
  readonly #headers: RequestHeaders
  readonly #trusted: string[]
  readonly #timeouts: Timeouts
  #connections: Connections
  #throttledAt = Number.NEGATIVE_INFINITY

  constructor(endpoint: Endpoint, options: OriginOptions) {
    this.#endpoint = endpoint
    this.#options = options
    this.#headers = Object.fromEntries(
      Object.entries(options.headers ?? {}).map(([name, value]) => [name.toLowerCase(), value]),
    )
    const { firstByteTimeout = DEFAULT_TIMEOUT, idleTimeout = DEFAULT_TIMEOUT } = options
    this.#timeouts = { firstByteTimeout, idleTimeout }
    this.#trusted = options.redirectOrigins?.map((url) => new URL(url).origin) ?? []
    this.#connections = new Connections(options, firstByteTimeout)
  }

  /** How many connections one long read may use just now. */
  get parallel(): number {
    return performance.now() - this.#throttledAt < THROTTLED_FOR ? 1 : (this.#options.parallel ?? DEFAULT_PARALLEL)
  }

  get hasSpareConnection(): boolean {
    return this.#connections.spare > 0
  }

  /** How many short requests one response may have under way just now. */
  get atOnce(): number {
    return Math.max(Math.min(this.parallel, this.#connections.spare), 1)
  }

  /** The answer if it is 200, 206, 304, 412 or 416, `undefined` if the object is missing, or that it is a folder. */
  async get(
    path: string,
    headers: RequestHeaders,
    abortable: Abortable,
    retries = this.#options.retries ?? DEFAULT_RETRIES,
  ): Promise<Transfer | 'folder' | undefined> {
    const endpoint = this.#endpoint
    const connections = this.#connections
    const deadline = performance.now() + this.#timeouts.firstByteTimeout
    const corrected: ErrorAnswer['code'][] = []
    const redirects: Transfer[] = []
    let url: OriginUrl = { origin: endpoint.origin, path }
    for (let failures = 0; ; ) {
      const label = `GET ${url.origin}${pathOf(url.path)}`
      if (connections.closed) throw originFailure(`${label} was not made, since the store was closed`)
      const transfer = new Transfer(label, this.#timeouts, connections, redirects)
      this.#dispatch(url, headers, connections, transfer).catch((error) => transfer.onResponseError(undefined, error))
      await transfer.answered(abortable, deadline)
      const { status } = transfer
      if (USABLE.has(status)) return transfer

      const isPlain = isMissingStatus(status) || isRedirect(transfer)
      const answer = await readErrorAnswer(
        transfer,
        status >= 300 && status < 500 && (!isPlain || 'correct' in endpoint),
      )
      if (isThrottled(answer)) this.#throttledAt = performance.now()
      const delay = retryDelay(answer, failures + 1, retries)
      if (delay !== undefined && performance.now() + delay < deadline) {
        failures++
        if (delay > 0) await withTimeout(delay, undefined, abortable)
      } else if (!corrected.includes(answer.code) && endpoint.correct?.(answer, url.origin)) {
        corrected.push(answer.code)
        url = { origin: endpoint.origin, path }
      } else if (meansMissing(answer, this.#options.forbiddenAsMissing)) return undefined
      else if (!isRedirect(transfer)) throw toOriginError(answer)
      else {
        if (redirects.push(transfer) > MOST_REDIRECTS)
          throw originFailure(`${label} redirected more than ${MOST_REDIRECTS} times`)
        const next = follow(url, transfer, endpoint.origin, this.#trusted)
        // Following this would pass on the origin's own listing, or an index whose relative links are broken.
        if (isFolderOf(url, next)) return 'folder'
        url = next
      }
    }
  }

  /** Ends all transfers. A later request makes new connections. */
  close(): Promise<void> {
    const connections = this.#connections
    this.#connections = new Connections(this.#options, this.#timeouts.firstByteTimeout)
    return connections.close()
  }

  async #dispatch(
    { origin, path }: OriginUrl,
    headers: RequestHeaders,
    connections: Connections,
    transfer: Transfer,
  ): Promise<void> {
    const endpoint = this.#endpoint
    const own = origin === endpoint.origin ? (endpoint.authorize?.(path, this.#headers) ?? this.#headers) : {}
    transfer.credentials = isPromise(own) ? await own : own
    if (connections.closed) throw new Error('The store was closed')
    const all = Object.assign({}, USUAL_HEADERS, transfer.credentials, headers)
    const dispatcher = connections.dispatcherFor(origin)
    const ready = isPromise(dispatcher) ? await dispatcher : dispatcher
    ready.dispatch({ origin, path, method: 'GET', headers: all, headersTimeout: 0, bodyTimeout: 0 }, transfer)
  }
}

import { isPromise } from '../../content/bytes.ts'
import type { Awaitable } from '../../content/types.ts'
import { within } from '../../content/waiting.ts'
import { pathOf } from '../../http/url.ts'
import { Connections } from './connections.ts'
import { DEFAULT_TIMEOUT, type OriginOptions } from './options.ts'
import { type ErrorAnswer, readRefusal, refusalError, retryDelay } from './retries.ts'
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
const MOST_REDIRECTS = 5
const USABLE = new Set([200, 206, 304, 412, 416])
const MISSING = new Set([404, 410, 414])

/** What all the tries and redirects of one `get` share. */
interface Call {
  headers: RequestHeaders
  signal: AbortSignal | undefined
  connections: Connections
  /** By `performance.now()`. */
  deadline: number
  failures: number
}

/** Makes GET requests to one origin: follows redirects, retries, keeps time, and turns failures into errors. */
export class OriginClient {
  readonly #endpoint: Endpoint
  readonly #options: OriginOptions
  readonly #headers: RequestHeaders
  readonly #trusted: Set<string>
  readonly #timeouts: Timeouts
  #connections: Connections

  constructor(endpoint: Endpoint, options: OriginOptions) {
    this.#endpoint = endpoint
    this.#options = options
    this.#headers = Object.fromEntries(
      Object.entries(options.headers ?? {}).map(([name, value]) => [name.toLowerCase(), value]),
    )
    const { firstByteTimeout = DEFAULT_TIMEOUT, idleTimeout = DEFAULT_TIMEOUT } = options
    this.#timeouts = { firstByteTimeout, idleTimeout }
    this.#trusted = new Set(options.redirectOrigins?.map((url) => new URL(url).origin))
    this.#connections = new Connections(options, firstByteTimeout)
  }

  /** The answer if it is 200, 206, 304, 412 or 416, `undefined` if the object is missing, or that it is a folder. */
  async get(path: string, headers: RequestHeaders, signal?: AbortSignal): Promise<Transfer | 'folder' | undefined> {
    const endpoint = this.#endpoint
    const deadline = performance.now() + this.#timeouts.firstByteTimeout
    const call: Call = { headers, signal, connections: this.#connections, deadline, failures: 0 }
    const corrected: ErrorAnswer['code'][] = []
    let target: OriginUrl = { origin: endpoint.origin, path }
    for (let redirects = 0; ; ) {
      const transfer = await this.#send(target, call)
      if (USABLE.has(transfer.status)) return transfer
      const refusal = await this.#refusalOf(transfer)
      if (!corrected.includes(refusal.code) && endpoint.correct?.(refusal, target.origin)) {
        corrected.push(refusal.code)
        target = { origin: endpoint.origin, path }
        continue
      }
      if (this.#meansMissing(refusal)) return undefined
      if (!isRedirect(transfer)) throw refusalError(refusal)
      if (++redirects > MOST_REDIRECTS)
        throw originFailure(`${transfer.label} redirected more than ${MOST_REDIRECTS} times`)
      const next = follow(target, transfer, endpoint.origin, this.#trusted)
      // Following this would pass on the origin's own listing, or an index whose relative links are broken.
      if (isFolderOf(target, next)) return 'folder'
      target = next
    }
  }

  /** Ends all transfers. A later request makes new connections. */
  close(): Promise<void> {
    const connections = this.#connections
    this.#connections = new Connections(this.#options, this.#timeouts.firstByteTimeout)
    return connections.close()
  }

  /** The body is waited for only where it may matter. */
  #refusalOf(transfer: Transfer): Awaitable<ErrorAnswer> {
    const plain = MISSING.has(transfer.status) || isRedirect(transfer)
    if (!plain || this.#endpoint.correct) return readRefusal(transfer)
    transfer.close()
    return { transfer, code: undefined, region: undefined }
  }

  #meansMissing({ transfer: { status }, code = 'AccessDenied' }: ErrorAnswer): boolean {
    return MISSING.has(status) || (status === 403 && code === 'AccessDenied' && !!this.#options.forbiddenAsMissing)
  }

  /** The first answer that is not worth another try, or the last that there is time for. */
  async #send(target: OriginUrl, call: Call): Promise<Transfer> {
    const label = `GET ${target.origin}${pathOf(target.path)}`
    while (!call.connections.closed) {
      const transfer = new Transfer(label, this.#timeouts, call.connections)
      this.#dispatch(target, call, transfer).catch((error) => transfer.onResponseError(undefined, error))
      await transfer.answered(call.signal, call.deadline)
      if (USABLE.has(transfer.status)) return transfer
      const delay = retryDelay(transfer, call.failures + 1, this.#options.retries ?? DEFAULT_RETRIES)
      if (delay === undefined || performance.now() + delay >= call.deadline) {
        if (transfer.status === 0) throw originFailure(`${label} failed`, transfer.failure)
        return transfer
      }
      call.failures++
      transfer.close()
      if (delay > 0) await within(delay, undefined, call.signal)
    }
    throw originFailure(`${label} was not made, since the store was closed`)
  }

  async #dispatch({ origin, path }: OriginUrl, { headers, connections }: Call, transfer: Transfer): Promise<void> {
    const endpoint = this.#endpoint
    const own = origin === endpoint.origin ? (endpoint.authorize?.(path, this.#headers) ?? this.#headers) : {}
    transfer.credentials = isPromise(own) ? await own : own
    if (connections.closed) throw new Error('The store was closed')
    const all = Object.assign({ 'accept-encoding': 'identity' }, transfer.credentials, headers)
    const dispatcher = connections.dispatcher()
    const ready = isPromise(dispatcher) ? await dispatcher : dispatcher
    ready.dispatch({ origin, path, method: 'GET', headers: all, headersTimeout: 0, bodyTimeout: 0 }, transfer)
  }
}

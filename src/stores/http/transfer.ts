import { channel } from 'node:diagnostics_channel'
import type { IncomingHttpHeaders } from 'node:http'
import type { Dispatcher } from 'undici'
import { OriginFailed, OriginTimeout } from '../../core/errors.ts'
import { type Abortable, withTimeout } from '../../util/waiting.ts'
import type { ConnectionHolder, Connections } from './connections.ts'

/** The origin is paused while more than this waits to be read. */
const READ_AHEAD = 128 * 1024
/** Letting the read-ahead arrive costs less than the new connection that giving up would, if it comes this soon. */
const DRAIN_TIMEOUT = 250
const UNWANTED = new Error('The response is no longer wanted')

export function originFailure(reason: string, cause?: unknown): Error {
  return new OriginFailed({ cause: new Error(reason, { cause }) })
}

/** Not `trim`, which would also take the last byte of a character such as "à" in UTF-8. */
function trimmed(value: string): string {
  let end = value.length
  while (value[end - 1] === ' ' || value[end - 1] === '\t') end--
  return value.slice(0, end)
}

/** What a cache adds to the context of `open`, so that it can report the origin's status in Cache-Status. */
export interface StatusListener {
  /** Gets the status of each answer. After retries and redirects, the last one is the one that counts. */
  readonly noteOriginStatus?: (status: number) => void
}

export interface Timeouts {
  firstByteTimeout: number
  idleTimeout: number
}

/**
 * One request to an origin and its response, as the handler that undici calls.
 * It holds a connection until the body has arrived or it is closed or released.
 */
export class Transfer implements Dispatcher.DispatchHandler, ConnectionHolder {
  /** Zero until the origin has answered. */
  status = 0
  contentLength: number | undefined
  /** Names the request in the log: no query and no credentials. */
  readonly label: string
  /** In epoch milliseconds. */
  readonly requestedAt = Date.now()
  /** Bytes that have arrived and not been taken. */
  buffered = 0
  /** Why undici gave up, if it has. */
  failure: unknown
  resumable = false
  /** The headers that authorized the request. */
  credentials: Record<string, string> | undefined
  /** The answers that led here. */
  readonly redirects: readonly Transfer[]

  readonly #timeouts: Timeouts
  readonly #connections: Connections
  readonly #chunks: Buffer[] = []
  readonly #startedAt = performance.now()
  #headers: IncomingHttpHeaders = {}
  #controller: Dispatcher.DispatchController | undefined
  #received = 0
  #answeredAt: number | undefined
  #failed = false
  #reported = false
  #over = false
  #ended = false
  #closed = false
  #wake: (() => void) | undefined

  constructor(label: string, timeouts: Timeouts, connections: Connections, redirects: readonly Transfer[]) {
    this.label = label
    this.redirects = redirects
    this.#timeouts = timeouts
    this.#connections = connections
    connections.enter()
  }

  /** Whether all of the body has arrived, so that the connection is free. */
  get complete(): boolean {
    return this.#ended && !this.failure
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.#controller = controller
    if (this.#closed) controller.abort(UNWANTED)
  }

  onResponseStart(_: unknown, status: number, headers: IncomingHttpHeaders): void {
    if (status < 200) return
    this.status = status
    this.#answeredAt = performance.now()
    this.#headers = headers
    const length = this.header('content-length') ?? ''
    this.contentLength = /^\d{1,15}$/.test(length) ? Number(length) : undefined
    this.#wake?.()
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Buffer): void {
    if (chunk.length === 0) return
    this.#received += chunk.length
    this.buffered += chunk.length
    if (!this.#closed) this.#chunks.push(chunk)
    if (this.buffered > this.#readAhead() && this.#received !== this.contentLength) this.#holdBack(controller)
    this.#wake?.()
  }

  onResponseEnd(): void {
    this.#ended = true
    this.#finish()
    this.#wake?.()
  }

  onResponseError(_: unknown, error: unknown): void {
    this.failure ??= error ?? UNWANTED
    this.onResponseEnd()
  }

  get headerNames(): string[] {
    return Object.keys(this.#headers)
  }

  header(name: string): string | undefined {
    const value = this.#headers[name]
    return Array.isArray(value) ? [...new Set(value.map(trimmed))].join(', ') : value && trimmed(value)
  }

  /**
   * Waits for the head or a `failure`, until `deadline` by `performance.now()`.
   * If `abortable` is a context that listens for the status, it is told.
   */
  async answered(abortable: Abortable, deadline: number): Promise<void> {
    if (this.status === 0 && !this.#ended) await this.#awaitHead(abortable, deadline)
    const listener = abortable as StatusListener | undefined
    if (this.status !== 0) listener?.noteOriginStatus?.(this.status)
  }

  /** undici's own timer would leave out the wait for a connection, and ticks only twice a second. */
  async #awaitHead(abortable: Abortable, deadline: number): Promise<void> {
    // Whole milliseconds, since Node.js keeps a list of timers for each delay.
    const left = Math.max(Math.ceil(deadline - this.#startedAt), 1)
    try {
      await this.#wait(abortable, left, 'gave no answer', this.#timeouts.firstByteTimeout)
    } catch (error) {
      this.close()
      throw error
    }
  }

  /** A chunk that has already arrived. */
  shift(): Buffer | undefined {
    const chunk = this.#chunks.shift()
    this.buffered -= chunk?.length ?? 0
    return chunk
  }

  /** The next chunk, or `undefined` at the end. Only time spent waiting here counts as idle, not a slow client's. */
  async next(signal: AbortSignal | undefined): Promise<Buffer | undefined> {
    while (true) {
      if (this.#closed) throw originFailure(`${this.label} was read after it was closed`)
      if (this.#chunks.length > 0) return this.shift()
      if (this.failure) throw originFailure(`${this.label} was cut after ${this.#received} bytes`, this.failure)
      if (this.#ended) return undefined
      this.#connections.unstall(this)
      const { idleTimeout } = this.#timeouts
      if (this.#controller?.paused) this.#controller.resume()
      else await this.#wait(signal, idleTimeout, 'sent nothing', idleTimeout)
    }
  }

  /** The start of the body as text. */
  async text(limit: number, signal: AbortSignal | undefined): Promise<string> {
    const chunks: Buffer[] = []
    for (let chunk = await this.next(signal); chunk; chunk = await this.next(signal)) {
      chunks.push(chunk)
      if (this.#received - this.buffered >= limit) break
    }
    return Buffer.concat(chunks).toString()
  }

  release(): void {
    this.#finish()
    this.failure = new Error('Its reader had stalled, so its connection was given up')
    this.#chunks.length = 0
    this.buffered = 0
    this.#controller?.abort(UNWANTED)
    // It leads to the socket, and so to the bytes that are buffered there.
    this.#controller = undefined
  }

  /** `isFailure` says that its answer shows the origin, or our standing with it, to be out of order. */
  close(isFailure = false): void {
    if (this.#closed) return
    this.#closed = true
    this.#failed ||= isFailure
    this.#report()
    this.#chunks.length = 0
    this.#wake?.()
    if (this.#ended) return
    this.#finish()
    const controller = this.#controller
    const worthDraining = this.status !== 0 && (this.contentLength ?? 0) - this.#received + this.buffered <= READ_AHEAD
    if (!worthDraining || controller?.paused) controller?.abort(UNWANTED)
    else setTimeout(() => this.#ended || controller?.abort(UNWANTED), DRAIN_TIMEOUT).unref()
  }

  #readAhead(): number {
    const short = this.contentLength !== undefined && this.contentLength <= READ_AHEAD
    return this.#connections.crowded && !short && !this.#closed ? 0 : READ_AHEAD
  }

  #holdBack(controller: Dispatcher.DispatchController): void {
    if (this.#over) {
      controller.abort(UNWANTED)
      return
    }
    controller.pause()
    this.#connections.stall(this)
  }

  /** When the request has ended or is given up, whichever comes first. */
  #finish(): void {
    if (this.#over) return
    this.#over = true
    this.#connections.leave(this)
    // What an error status means may only show in its body, so that is reported when it is closed.
    if (this.status < 400) this.#report()
  }

  #report(): void {
    if (this.#reported) return
    this.#reported = true
    const ms = (this.#answeredAt ?? performance.now()) - this.#startedAt
    reportRequest(this.#connections.name, this.status, this.#received, ms, this.#failed || this.failure !== undefined)
  }

  /** Waits up to `delay` milliseconds for the origin to do anything. `timeout` is the setting behind that. */
  async #wait(abortable: Abortable, delay: number, symptom: string, timeout: number): Promise<void> {
    const woken = new Promise<true>((resolve) => {
      // V8 would make a function that is assigned straight to a property in its old heap, with all that it leads to.
      const wake = (): void => resolve(true)
      this.#wake = wake
    })
    if (await withTimeout(delay, woken, abortable)) return
    this.#failed = true
    throw new OriginTimeout({ cause: new Error(`${this.label} ${symptom} for ${timeout} ms`) })
  }
}

const requests = channel('fastify-serve-content:origin')

/**
 * Tells subscribers of a request that is over. `status` is 0 without an answer, and `ms` runs to the answer's head.
 * `broken`: the connection failed, or the origin timed out or cut the body. Our giving up is no failure.
 */
function reportRequest(name: string | undefined, status: number, bytes: number, ms: number, broken: boolean): void {
  if (!requests.hasSubscribers) return
  requests.publish({ ...(name && { name }), status, bytes, ms, failed: broken || status >= 500 || status === 429 })
}

// Handles one request to an origin and its response. It buffers the body with back-pressure, enforces the timeouts, and
// reports the request on the diagnostics channel.

import { channel } from 'node:diagnostics_channel'
import type { IncomingHttpHeaders } from 'node:http'
import type { Dispatcher } from 'undici'
import type { OpenContext } from '../../core/content/types.ts'
import { OriginFailed, OriginTimeout } from '../../core/errors.ts'
import { type Abortable, withTimeout } from '../../util/waiting.ts'
import type { ConnectionHolder, Connections } from './connections.ts'

/** The response is paused while more than this many bytes are waiting to be read. */
const READ_AHEAD_BYTES = 128 * 1024
/**
 * If little is left of a response that is no longer wanted, the rest is given this much time to arrive. Waiting costs
 * less than aborting the request, which closes the connection.
 */
const DRAIN_TIMEOUT_MS = 250
const ABANDONED_ERROR = new Error('The response is no longer wanted')

/**
 * Returns an `OriginFailed` error. The reason goes in its `cause`, so that the reason is logged but is not sent to the
 * visitor.
 */
export function originFailure(reason: string, cause?: unknown): Error {
  return new OriginFailed({ cause: new Error(reason, { cause }) })
}

/**
 * Removes trailing spaces and tabs. Header values arrive as Latin-1, so `trim` would also remove the byte 0xA0. In
 * UTF-8, that is the last byte of characters such as "à".
 */
function trimHeaderValue(value: string): string {
  let end = value.length
  while (value[end - 1] === ' ' || value[end - 1] === '\t') end--
  return value.slice(0, end)
}

export interface Timeouts {
  firstByteTimeout: number
  idleTimeout: number
}

/**
 * One request to an origin and its response. undici calls the `on…` methods, and the store calls the other methods to
 * read the body. A transfer holds a connection until the body has arrived or the transfer is closed or released.
 */
export class Transfer implements Dispatcher.DispatchHandler, ConnectionHolder {
  /** The status of the response, or zero until its headers have arrived. */
  status = 0
  contentLength: number | undefined
  /** Names the request in the log. It contains neither the query nor credentials. */
  readonly label: string
  /** When the request was made, in milliseconds since the epoch. */
  readonly requestedAt = Date.now()
  /** The number of bytes that have arrived and have not been read yet. */
  bufferedBytes = 0
  /** The error that ended the transfer early, if any. */
  failure: unknown
  isResumable = false
  /** The headers that authorized the request. */
  credentials: Record<string, string> | undefined
  /** The redirect responses that led to this request. */
  readonly redirects: readonly Transfer[]

  readonly #timeouts: Timeouts
  readonly #connections: Connections
  readonly #chunks: Buffer[] = []
  readonly #startedAt = performance.now()
  #headers: IncomingHttpHeaders = {}
  #controller: Dispatcher.DispatchController | undefined
  #receivedBytes = 0
  #respondedAt: number | undefined
  /**
   * Whether the request has failed in a way that undici does not see, such as by one of our own timeouts. The
   * diagnostics channel then reports a failure.
   */
  #hasFailed = false
  #isReported = false
  /** Whether `#finish` has run, so that the transfer no longer counts as using one of the store's connections. */
  #isFinished = false
  /** Whether undici has reported the end of the response, or an error. */
  #hasEnded = false
  /** Whether the reader has called `close`. */
  #isClosed = false
  /** Wakes the reader that is waiting for the headers or for a chunk. */
  #wake: (() => void) | undefined

  constructor(label: string, timeouts: Timeouts, connections: Connections, redirects: readonly Transfer[]) {
    this.label = label
    this.redirects = redirects
    this.#timeouts = timeouts
    this.#connections = connections
    connections.enter()
  }

  /** Whether the whole body has arrived, so that the connection is free. */
  get isComplete(): boolean {
    return this.#hasEnded && !this.failure
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.#controller = controller
    if (this.#isClosed) controller.abort(ABANDONED_ERROR)
  }

  onResponseStart(_: unknown, status: number, headers: IncomingHttpHeaders): void {
    if (status < 200) return
    this.status = status
    this.#respondedAt = performance.now()
    this.#headers = headers
    const length = this.header('content-length') ?? ''
    this.contentLength = /^\d{1,15}$/.test(length) ? Number(length) : undefined
    this.#wake?.()
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Buffer): void {
    if (chunk.length === 0) return
    this.#receivedBytes += chunk.length
    this.bufferedBytes += chunk.length
    if (!this.#isClosed) this.#chunks.push(chunk)
    if (this.bufferedBytes > this.#readAheadLimit() && this.#receivedBytes !== this.contentLength)
      this.#applyBackPressure(controller)
    this.#wake?.()
  }

  onResponseEnd(): void {
    this.#hasEnded = true
    this.#finish()
    this.#wake?.()
  }

  onResponseError(_: unknown, error: unknown): void {
    this.failure ??= error ?? ABANDONED_ERROR
    this.onResponseEnd()
  }

  get headerNames(): string[] {
    return Object.keys(this.#headers)
  }

  /** Returns the value of a response header. The distinct values of a repeated header are joined with commas. */
  header(name: string): string | undefined {
    const value = this.#headers[name]
    if (Array.isArray(value)) return [...new Set(value.map(trimHeaderValue))].join(', ')
    return value && trimHeaderValue(value)
  }

  /**
   * Waits until the response headers arrive or `failure` is set. Throws if neither has happened by `deadline`, which is
   * a `performance.now()` time. Passes the response's status to `abortable.noteOriginStatus`, if that callback exists.
   */
  async waitForResponse(abortable: Abortable, deadline: number): Promise<void> {
    if (this.status === 0 && !this.#hasEnded) await this.#waitForHeaders(abortable, deadline)
    const listener = abortable as OpenContext | undefined
    if (this.status !== 0) listener?.noteOriginStatus?.(this.status)
  }

  /**
   * Waits for the headers. It uses its own timer, because undici's timer leaves out the wait for a connection and is
   * checked only twice a second.
   */
  async #waitForHeaders(abortable: Abortable, deadline: number): Promise<void> {
    // Round to whole milliseconds, so that the timers of different requests have equal delays. Node.js would otherwise
    // create a separate timer list for each fractional delay.
    const remainingMs = Math.max(Math.ceil(deadline - this.#startedAt), 1)
    try {
      await this.#waitForActivity(abortable, remainingMs, 'gave no answer', this.#timeouts.firstByteTimeout)
    } catch (error) {
      this.close()
      throw error
    }
  }

  /** Returns the next buffered chunk without waiting, or `undefined` if none is buffered. */
  shift(): Buffer | undefined {
    const chunk = this.#chunks.shift()
    this.bufferedBytes -= chunk?.length ?? 0
    return chunk
  }

  /**
   * Returns the next chunk, or `undefined` at the end of the body. Only the time spent waiting here counts towards the
   * idle timeout, so a visitor who downloads slowly cannot trigger it.
   */
  async next(signal: AbortSignal | undefined): Promise<Buffer | undefined> {
    while (true) {
      if (this.#isClosed) throw originFailure(`${this.label} was read after it was closed`)
      if (this.#chunks.length > 0) return this.shift()
      if (this.failure) throw originFailure(`${this.label} was cut after ${this.#receivedBytes} bytes`, this.failure)
      if (this.#hasEnded) return undefined
      this.#connections.unstall(this)
      const { idleTimeout } = this.#timeouts
      if (this.#controller?.paused) this.#controller.resume()
      else await this.#waitForActivity(signal, idleTimeout, 'sent nothing', idleTimeout)
    }
  }

  /** Returns the body as text. It stops reading after the chunk that reaches `maxBytes`. */
  async text(maxBytes: number, signal: AbortSignal | undefined): Promise<string> {
    const chunks: Buffer[] = []
    for (let chunk = await this.next(signal); chunk; chunk = await this.next(signal)) {
      chunks.push(chunk)
      if (this.#receivedBytes - this.bufferedBytes >= maxBytes) break
    }
    return Buffer.concat(chunks).toString()
  }

  /**
   * Gives up the connection because the reader has stopped taking bytes. The reader's next read fails, and the reader
   * may then request the rest of the body again.
   */
  release(): void {
    this.#finish()
    this.failure = new Error('Its reader had stalled, so its connection was given up')
    this.#chunks.length = 0
    this.bufferedBytes = 0
    this.#controller?.abort(ABANDONED_ERROR)
    // Drop the controller, because it references the socket and so keeps the socket's buffered bytes in memory.
    this.#controller = undefined
  }

  /**
   * Ends the transfer, and drains or aborts the rest of the body. Pass `isFailure` if the response shows that the
   * origin is failing or that our credentials are wrong. The diagnostics channel then reports a failure.
   */
  close(isFailure = false): void {
    if (this.#isClosed) return
    this.#isClosed = true
    this.#hasFailed ||= isFailure
    this.#report()
    this.#chunks.length = 0
    this.#wake?.()
    if (this.#hasEnded) return
    this.#finish()
    const controller = this.#controller
    const isWorthDraining =
      this.status !== 0 && (this.contentLength ?? 0) - this.#receivedBytes + this.bufferedBytes <= READ_AHEAD_BYTES
    if (!isWorthDraining || controller?.paused) {
      controller?.abort(ABANDONED_ERROR)
      return
    }
    setTimeout(() => {
      if (!this.#hasEnded) controller?.abort(ABANDONED_ERROR)
    }, DRAIN_TIMEOUT_MS).unref()
  }

  /**
   * Returns how many bytes may be buffered ahead of the reader. To save memory, a long body gets no read-ahead while
   * many transfers are open.
   */
  #readAheadLimit(): number {
    const isShortBody = this.contentLength !== undefined && this.contentLength <= READ_AHEAD_BYTES
    return this.#connections.isCrowded && !isShortBody && !this.#isClosed ? 0 : READ_AHEAD_BYTES
  }

  /** Pauses the response until the reader catches up, or aborts the response if no reader is left. */
  #applyBackPressure(controller: Dispatcher.DispatchController): void {
    if (this.#isFinished) {
      controller.abort(ABANDONED_ERROR)
      return
    }
    controller.pause()
    this.#connections.stall(this)
  }

  /**
   * Stops counting this transfer as a user of a connection. It runs when the request ends or is abandoned, whichever
   * comes first.
   */
  #finish(): void {
    if (this.#isFinished) return
    this.#isFinished = true
    this.#connections.leave(this)
    // Report the request now, unless it has an error status. In that case `close` reports it later, because the caller
    // may first have to read the error code in the body to know whether the origin has failed.
    if (this.status < 400) this.#report()
  }

  /** Reports the request on the diagnostics channel, once. */
  #report(): void {
    if (this.#isReported) return
    this.#isReported = true
    const ms = (this.#respondedAt ?? performance.now()) - this.#startedAt
    reportRequest(
      this.#connections.name,
      this.status,
      this.#receivedBytes,
      ms,
      this.#hasFailed || this.failure !== undefined,
    )
  }

  /**
   * Waits for the origin to send anything, and throws a timeout if `delayMs` passes first. `symptom` and
   * `configuredTimeoutMs` serve only to word the error's cause, as in "sent nothing for 30000 ms".
   */
  async #waitForActivity(
    abortable: Abortable,
    delayMs: number,
    symptom: string,
    configuredTimeoutMs: number,
  ): Promise<void> {
    const woken = new Promise<true>((resolve) => {
      // Assign the function to a variable first. If a function literal is assigned directly to a property, V8 allocates
      // it in the old generation of the heap. Everything that the function references would then stay alive until a
      // major garbage collection.
      const wake = (): void => resolve(true)
      this.#wake = wake
    })
    if (await withTimeout(delayMs, woken, abortable)) return
    this.#hasFailed = true
    throw new OriginTimeout({ cause: new Error(`${this.label} ${symptom} for ${configuredTimeoutMs} ms`) })
  }
}

/** Diagnostics channels belong to the process, so all stores publish on this one. */
const originChannel = channel('fastify-serve-content:origin')

/**
 * Publishes a finished request. `status` is 0 if no response arrived, and `ms` is the time to the response headers.
 * `isBroken` means that the connection failed, or that the origin timed out or cut the body short. A request that we
 * abandoned is not a failure.
 */
function reportRequest(name: string | undefined, status: number, bytes: number, ms: number, isBroken: boolean): void {
  if (!originChannel.hasSubscribers) return
  originChannel.publish({
    ...(name && { name }),
    status,
    bytes,
    ms,
    failed: isBroken || status >= 500 || status === 429,
  })
}

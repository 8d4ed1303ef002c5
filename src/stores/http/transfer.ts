import type { Readable } from 'node:stream'
import type { Dispatcher } from 'undici'
import { OriginFailed, OriginTimeout } from '../../errors.ts'

/** Reading this much to its end costs less than the new connection that giving up would. */
const WORTH_DRAINING = 128 * 1024
const DRAIN_TIMEOUT = 250

export function originFailure(reason: string, cause?: unknown): Error {
  return new OriginFailed({ cause: new Error(reason, { cause }) })
}

/** One response of an origin. It holds a connection until it is read to its end or closed. */
export class Transfer {
  readonly status: number
  /** Names the request in the log: no query and no credentials. */
  readonly label: string
  /** When the request was made, in epoch milliseconds. */
  readonly requestedAt: number
  readonly contentLength: number | undefined
  readonly #headers: Dispatcher.ResponseData['headers']
  readonly #body: Readable
  readonly #idleTimeout: number
  #received = 0
  #closed = false
  #wake: (() => void) | undefined

  constructor(response: Dispatcher.ResponseData, label: string, requestedAt: number, idleTimeout: number) {
    this.status = response.statusCode
    this.label = label
    this.requestedAt = requestedAt
    this.#headers = response.headers
    this.#body = response.body
    this.#idleTimeout = idleTimeout
    const length = this.header('content-length') ?? ''
    this.contentLength = /^\d{1,15}$/.test(length) ? Number(length) : undefined
    const wake = (): void => (this.#closed ? this.#discard() : this.#wake?.())
    this.#body.on('readable', wake).on('end', wake).on('error', wake)
  }

  header(name: string): string | undefined {
    const value = this.#headers[name]
    return Array.isArray(value) ? [...new Set(value)].join(', ') : value
  }

  /** The next chunk, or `undefined` at the end. Only time spent waiting here counts as idle, not a slow client's. */
  async next(signal?: AbortSignal): Promise<Buffer | undefined> {
    const body = this.#body
    while (true) {
      if (this.#closed) throw originFailure(`${this.label} was read after it was closed`)
      const chunk: Buffer | null = body.read()
      if (chunk) {
        this.#received += chunk.length
        return chunk
      }
      if (body.readableEnded) return undefined
      if (body.destroyed) throw originFailure(`${this.label} was cut after ${this.#received} bytes`, body.errored)
      await this.#waitForBody(signal)
    }
  }

  /** The start of the body as text, after which the transfer is closed. */
  async text(limit: number, signal?: AbortSignal): Promise<string> {
    const chunks: Buffer[] = []
    try {
      for (let chunk = await this.next(signal); chunk; chunk = await this.next(signal)) {
        chunks.push(chunk)
        if (this.#received >= limit) break
      }
      return Buffer.concat(chunks).toString()
    } finally {
      this.close()
    }
  }

  close(): void {
    if (this.#closed) return
    this.#closed = true
    this.#wake?.()
    const body = this.#body
    const unread = (this.contentLength ?? this.#received + 1) - this.#received
    if (body.readableEnded || body.destroyed) return
    if (unread > WORTH_DRAINING) {
      body.destroy()
      return
    }
    if (unread > 0) {
      const timer = setTimeout(() => body.destroy(), DRAIN_TIMEOUT).unref()
      body.once('close', () => clearTimeout(timer))
    }
    this.#received = 0
    this.#discard()
  }

  #discard(): void {
    for (let chunk = this.#body.read(); chunk; chunk = this.#body.read()) this.#received += chunk.length
    if (this.#received > WORTH_DRAINING) this.#body.destroy()
  }

  #waitForBody(signal?: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted()
      const settle = (error?: unknown): void => {
        clearTimeout(timer)
        signal?.removeEventListener('abort', onAbort)
        this.#wake = undefined
        if (error) reject(error)
        else resolve()
      }
      const onAbort = (): void => settle(signal?.reason)
      const timer = setTimeout(() => {
        settle(new OriginTimeout({ cause: new Error(`${this.label} sent nothing for ${this.#idleTimeout} ms`) }))
      }, this.#idleTimeout)
      signal?.addEventListener('abort', onAbort)
      this.#wake = settle
    })
  }
}

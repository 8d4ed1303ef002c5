// Reads the body of an upload and enforces its size limit. If the upload is given up, the unread bytes are discarded.
import { ReadStream } from 'node:fs'
import { aCount, either, oneOf, type Rule } from '../../util/option-rules.ts'
import { ABORT_REASON, ignore, withTimeout } from '../../util/waiting.ts'
import { TooLarge, TypeRefused } from '../errors.ts'
import { readAll } from './bytes.ts'
import type { AnyContent } from './types.ts'

/**
 * When an upload is given up, the rest of its body is drained (read and discarded). If draining exceeds either of these
 * limits, the body is destroyed and the uploader loses the connection.
 */
const MAX_DRAIN_BYTES = 256 * 1024 * 1024
const MAX_DRAIN_MS = 60_000
/**
 * How long the error response to an upload is delayed while the rest of the body is read and discarded. Discarding then
 * continues in the background.
 */
const MAX_REFUSAL_DELAY_MS = 1000

export const aMaxSize: Rule = [aCount[0], either(aCount, oneOf(Number.POSITIVE_INFINITY))[1]]

/** The properties by which an HTTP request and a file of @fastify/multipart are recognised. */
interface ClientStream {
  httpVersion?: string
  headers?: { 'content-length'?: string; connection?: string }
  truncated?: boolean
}

export class IncomingBody {
  readonly #content: AnyContent
  readonly #source: ClientStream
  readonly #maxSize: number
  readonly #reading = new AbortController()
  readonly #chunks: AsyncGenerator<Buffer, void>
  #size = 0
  #stopped: Promise<void> | undefined

  /** `source` is the body as the app passed it, such as a request or a Buffer. `content` wraps `source` for reading. */
  constructor(content: AnyContent, source: unknown, maxSize = Number.POSITIVE_INFINITY) {
    this.#content = content
    this.#source = source ?? {}
    this.#maxSize = maxSize
    this.#chunks = readAll(content, this.#reading)
  }

  /** Throws a 413 if the body announces a size above the limit, so that none of it has to be read. */
  checkAnnouncedSize(): void {
    const { httpVersion, headers } = this.#source
    const announced =
      this.#content.size ?? this.#content.streamSize ?? (httpVersion ? Number(headers?.['content-length']) : 0)
    if (announced > this.#maxSize) throw new TooLarge(this.#maxSize)
  }

  /** Yields the bytes, and throws a 413 once they pass the limit. Leaving the loop early does not close the source. */
  async *read(): AsyncGenerator<Buffer, void> {
    for (let next = await this.#chunks.next(); !next.done; next = await this.#chunks.next()) {
      this.#size += next.value.length
      if (this.#size > this.#maxSize) throw new TooLarge(this.#maxSize)
      yield next.value
    }
  }

  /**
   * Closes the source. If a client may still be sending, the rest of the body is read and discarded first. A browser
   * sends its whole request before it looks at the response, and reports a network error if the server stops reading.
   */
  stop(reason?: unknown): Promise<void> {
    this.#stopped ??= this.#mayHaveClient(reason) ? withTimeout(this.#maxDelayMs(), this.#drain()) : this.#close()
    return this.#stopped
  }

  /**
   * Returns how long the response may be delayed while the rest of the request body is read and discarded. Without
   * keep-alive, the response waits until the discarding ends. That is because Node.js closes such a socket as soon as
   * the response is written, even if the client is still sending.
   */
  #maxDelayMs(): number {
    const { httpVersion, headers } = this.#source
    const closesAfterResponse = httpVersion === '1.0' || /\bclose\b/i.test(headers?.connection ?? '')
    return closesAfterResponse ? MAX_DRAIN_MS : MAX_REFUSAL_DELAY_MS
  }

  /**
   * Returns whether an HTTP client may still be sending this body. The result is true for a request or a multipart
   * file, and false for a stream from a local file. Any other stream might be piped from a request. For such a stream,
   * the result is true only if the upload was refused for its type or size.
   */
  #mayHaveClient(reason: unknown): boolean {
    const source = this.#source
    if (source.httpVersion !== undefined || source.truncated !== undefined) return true
    const isRefusal = reason instanceof TypeRefused || reason instanceof TooLarge
    return isRefusal && this.#content.size === undefined && !(source instanceof ReadStream)
  }

  async #drain(): Promise<void> {
    const discard = async (): Promise<void> => {
      let discardedBytes = 0
      for await (const chunk of this.#chunks) {
        discardedBytes += chunk.length
        if (discardedBytes > MAX_DRAIN_BYTES || this.#reading.signal.aborted) return
      }
    }
    const close = (): Promise<void> => this.#close().catch(ignore)
    const timer = setTimeout(close, MAX_DRAIN_MS).unref()
    await discard().catch(ignore)
    clearTimeout(timer)
    await close()
  }

  async #close(): Promise<void> {
    if (this.#reading.signal.aborted) return
    this.#reading.abort(ABORT_REASON)
    // Do not await `return()`. The `#chunks` generator may be waiting for its next chunk, and that wait must not delay
    // closing the content.
    this.#chunks.return().catch(ignore)
    await this.#content.close?.()
  }
}

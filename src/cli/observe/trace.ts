// Records what happens to each request while it is served, and reports that to the access log and the metrics when the
// response has ended.
import { randomBytes } from 'node:crypto'
import { type IncomingMessage, ServerResponse } from 'node:http'
import { type Http2ServerRequest, Http2ServerResponse } from 'node:http2'
import { BlockList, isIP, isIPv6 } from 'node:net'
import { withoutSignature } from '../../core/http/url.ts'

/** The key under which a request's `Trace` is stored, both on the request and on the request's logger. */
export const TRACE = Symbol('trace')

export type Request = (IncomingMessage | Http2ServerRequest) & { [TRACE]?: Trace }
export type Response = TimedResponse | TimedHttp2Response

/** What is recorded about a request while it is being served. */
export interface Trace {
  id: string
  site: { name: string | undefined } | undefined
  /** How long the request has waited for its origin. */
  originMs: number | undefined
  /** The description of the request's first error. */
  error: string | undefined
}

/** An HTTP/1.1 response that records when its head was written. */
export class TimedResponse extends ServerResponse {
  headAt: number | undefined
  /**
   * The status line and headers as Node.js sent them. The sent headers are read from this private field, because
   * `getHeader` can miss headers that were passed straight to `writeHead`, as Fastify's are.
   */
  declare _header?: string | null

  override writeHead(...head: [number, ...unknown[]]): this {
    this.headAt = performance.now()
    return super.writeHead(...(head as [number]))
  }
}

/** An HTTP/2 response that records when its head was written. */
export class TimedHttp2Response extends Http2ServerResponse {
  headAt: number | undefined

  override writeHead(...head: [number, ...unknown[]]): this {
    this.headAt = performance.now()
    return super.writeHead(...(head as [number]))
  }
}

/**
 * Works out the id and the client address of a request. X-Request-Id and X-Forwarded-For are believed only if they come
 * from an address that `--trust-proxy` lists.
 */
export class Proxies {
  readonly #trusted: BlockList | undefined
  readonly #idPrefix = `${randomBytes(6).toString('hex')}-`
  #idCount = 0

  constructor(ranges: string[]) {
    this.#trusted = ranges.length > 0 ? new BlockList() : undefined
    for (const range of ranges) {
      const [address = '', bits] = range.split('/')
      const addressBits = isIPv6(address) ? 128 : 32
      this.#trusted?.addSubnet(address, Number(bits ?? addressBits), familyOf(address))
    }
  }

  /** Returns the X-Request-Id that a trusted proxy has sent, or else a new id. */
  idOf({ headers, socket }: Request): string {
    const sentId = headers['x-request-id']
    const isWellFormed = typeof sentId === 'string' && /^[!-~]{1,200}$/.test(sentId)
    if (isWellFormed && this.#trusts(socket.remoteAddress)) return sentId
    this.#idCount++
    return this.#idPrefix + this.#idCount.toString(36)
  }

  /**
   * Returns the client's address. It starts at the socket's peer, follows X-Forwarded-For from right to left, and stops
   * at the first address that is not a trusted proxy. The entries further left may be forged.
   */
  clientOf({ headers, socket }: Request): string | undefined {
    let client = socket.remoteAddress
    const hops = String(headers['x-forwarded-for'] ?? '').split(',')
    for (const hop of hops.reverse()) {
      // Remove the port, and the brackets of an IPv6 address.
      const address = hop.trim().replace(/^\[(.*)\](:\d+)?$|^([\d.]+):\d+$/, '$1$3')
      if (!this.#trusts(client) || !isIP(address)) break
      client = address
    }
    return client
  }

  #trusts(address: string | undefined): boolean {
    return Boolean(address && this.#trusted?.check(address, familyOf(address)))
  }
}

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIPv6(address) ? 'ipv6' : 'ipv4'
}

/** Returns the host that a request names: `:authority` in HTTP/2, or else the Host header. */
export function hostOf({ headers }: Request): string | undefined {
  return (headers[':authority'] as string | undefined) ?? headers.host
}

/** A line of the access log. */
export interface AccessLogLine {
  time: string
  id: string
  client: string | undefined
  host: string | undefined
  site: string | undefined
  method: string | undefined
  url: string
  range: string | undefined
  userAgent: string | undefined
  /** The status code. As in nginx, it is 499 if the client left before the response began. */
  status: number
  /** The bytes written to the connection. They include the headers for HTTP/1.1, but not for HTTP/2. */
  bytes: number
  ms: number
  /** The time until the head of the response was written. */
  ttfbMs: number | undefined
  originMs: number | undefined
  /** Whether the whole response was sent. It is false if either side cut the response short. */
  complete: boolean
  /** The Cache-Status that was sent. */
  cache: string | undefined
  error: string | undefined
}

/** What was sent for one response. */
interface SentResponse {
  bytes: number
  headBytes: number
  isComplete: boolean
  cache: string | undefined
}

/** Reports how each request of a gateway ended. Fastify's onResponse hook would miss responses that were cut short. */
export class RequestObserver {
  /** For each HTTP/1.1 connection, the bytes that have already been attributed to earlier responses. */
  readonly #reportedBytes = new WeakMap<object, number>()
  /** For each HTTP/1.1 connection, the close listeners of the pipelined responses that had to wait for their turn. */
  readonly #pipelinedListeners = new WeakMap<object, Set<() => void>>()

  /** When the response has finished or has been cut short, calls `listener` exactly once with the access log's line. */
  observe(
    request: Request,
    response: Response,
    trace: Trace,
    client: string | undefined,
    listener: (line: AccessLogLine, bodyBytes: number) => void,
  ): void {
    const { method, url = '', headers } = request
    const startedAt = performance.now()
    const rounded = (ms: number): number => Math.round(ms * 100) / 100
    const report = ({ bytes, headBytes, isComplete, cache }: SentResponse): void => {
      const { headAt } = response
      const line = {
        time: new Date().toISOString(),
        id: trace.id,
        client,
        host: hostOf(request),
        site: trace.site?.name,
        method,
        url: withoutSignature(url),
        range: headers.range,
        userAgent: headers['user-agent'],
        status: headAt === undefined ? 499 : response.statusCode,
        bytes,
        ms: rounded(performance.now() - startedAt),
        ttfbMs: headAt && rounded(headAt - startedAt),
        originMs: trace.originMs && rounded(trace.originMs),
        complete: isComplete,
        cache,
        error: trace.error,
      }
      listener(line, Math.max(bytes - headBytes, 0))
    }
    if (response instanceof TimedResponse) this.#watchSocket(response, report)
    else watchHttp2Stream(response, report)
  }

  /**
   * Calls `listener` exactly once, when the response closes. If a connection ends while a pipelined response is waiting
   * for its turn, Node.js emits no 'close' for that response. The socket of a waiting response is therefore watched
   * too.
   */
  #onceResponseClosed(response: TimedResponse, listener: () => void): void {
    if (response.socket) {
      response.on('close', listener)
      return
    }
    const { socket } = response.req
    const waiting = this.#pipelinedListeners.get(socket) ?? new Set()
    const callIfWaiting = (waitingListener: () => void): void => {
      if (waiting.delete(waitingListener)) waitingListener()
    }
    if (!this.#pipelinedListeners.has(socket)) {
      this.#pipelinedListeners.set(socket, waiting)
      socket.once('close', () => waiting.forEach(callIfWaiting))
    }
    waiting.add(listener)
    response.on('close', () => callIfWaiting(listener))
  }

  /** Measures an HTTP/1.1 response by the byte count of its socket. */
  #watchSocket(response: TimedResponse, report: (sent: SentResponse) => void): void {
    const { socket } = response.req
    let isComplete = false
    let writtenBytes: number | undefined
    // Read the byte count before Node's own 'finish' listener runs. That listener lets the next pipelined response
    // write to the socket, and those bytes would be counted for this response.
    response.prependListener('finish', () => {
      isComplete = !socket.destroyed
      writtenBytes = socket.bytesWritten
    })
    this.#onceResponseClosed(response, () => {
      // If the response never finished, read the byte count now. Fall back to 0, because a closed TLS socket no longer
      // reports a count.
      writtenBytes ??= socket.bytesWritten ?? 0
      const bytes = Math.max(writtenBytes - (this.#reportedBytes.get(socket) ?? 0), 0)
      this.#reportedBytes.set(socket, writtenBytes)
      const head = response._header ?? ''
      report({ bytes, headBytes: head.length, isComplete, cache: /\r\ncache-status: ([^\r]*)/.exec(head)?.[1] })
    })
  }
}

/** Measures an HTTP/2 response by counting the writes to its stream. */
function watchHttp2Stream(response: TimedHttp2Response, report: (sent: SentResponse) => void): void {
  const { stream } = response
  const { write } = stream
  let bytes = 0
  // Do not inline `writeCounted` into the assignment below. V8 allocates a function literal that is assigned directly
  // to a property in its long-lived heap (old space), where the function would keep everything that it references alive
  // until a full garbage collection.
  const writeCounted = (...args: [Buffer | string, ...unknown[]]): boolean => {
    bytes += Buffer.byteLength(args[0])
    return Reflect.apply(write, stream, args)
  }
  stream.write = writeCounted
  stream.on('close', () => {
    // Check writableFinished too. If the client resets the stream with NO_ERROR after the response was ended, the only
    // sign is that the last write never finished.
    const isComplete = response.headAt !== undefined && !stream.aborted && !stream.rstCode && stream.writableFinished
    report({ bytes, headBytes: 0, isComplete, cache: response.getHeader('cache-status') })
  })
}

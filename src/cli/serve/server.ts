// The server of the content port: HTTP/1.1, and with a certificate HTTP/2 beside it. It ends connections that stall or
// lie unused, and in the end all of them.
import http from 'node:http'
import http2, { type Http2Session } from 'node:http2'
import https from 'node:https'
import { Server as NetServer, type Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import type { TLSSocket } from 'node:tls'
import type { Handler } from './app.ts'
import type { Config } from './config.ts'
import { type Request, TimedHttp2Response, TimedResponse } from './trace.ts'

/** Room for 1024 ranges in a large file; Node.js allows 16 KiB by itself. */
const LONGEST_HEADERS = 64 * 1024
/** Between requests. Above the 60 s of common load balancers, so that they are the ones to close. */
const KEPT_ALIVE = 72_000
const SWEEP_INTERVAL = 1000
const DRAIN_INTERVAL = 50
/**
 * Node.js never takes the unsent bytes of a cancelled stream off a session's account, and refuses new streams once that
 * is over this many megabytes. What a session really holds is bounded by its streams, each of which waits for its client.
 */
const HTTP2_LIMITS = { maxSessionMemory: 2 ** 31 - 1, settings: { maxConcurrentStreams: 128 } }

/** How much of a write the kernel has yet to take. That of TLS has the socket's own as its parent. */
interface Handle {
  writeQueueSize?: number
  _parent?: Handle
}

/** Node.js keeps on a socket the response under way. */
type Connection = Socket & { _httpMessage?: TimedResponse | null; _handle?: Handle | null }

export class ContentServer {
  readonly http: http.Server
  readonly #config: Config
  /** How many bytes each had moved, either way, when it was last seen to be alive. */
  readonly #connections = new Map<Connection, { moved: number; at: number }>()
  /** The requests under way on each, and when it is ended if there are none. */
  readonly #sessions = new Map<Http2Session, { requests: Set<Request>; endsAt: number }>()

  constructor(config: Config, handle: Handler) {
    const { requestTimeout, idleTimeout, tls } = config
    const options = {
      ServerResponse: TimedResponse as typeof http.ServerResponse,
      maxHeaderSize: LONGEST_HEADERS,
      requestTimeout,
      headersTimeout: requestTimeout,
      connectionsCheckingInterval: Math.min(requestTimeout, SWEEP_INTERVAL),
    }
    const secure = {
      ...options,
      ...tls,
      handshakeTimeout: requestTimeout,
      ALPNProtocols: ['h2', 'http/1.1', 'http/1.0'],
    }
    this.#config = config
    this.http = tls ? https.createServer(secure) : http.createServer(options)
    this.http.on('request', handle as http.RequestListener)
    // One sweep takes the place of Node's timers, which are made anew for every request.
    this.http.keepAliveTimeout = 0
    if (tls) this.#addHttp2(handle)
    else this.http.on('connection', (socket) => this.#track(socket))
    setInterval(() => this.#sweep(), Math.min(idleTimeout, SWEEP_INTERVAL)).unref()
  }

  /** For the connections to come. */
  useCertificate(tls: Config['tls']): void {
    if (tls) (this.http as https.Server).setSecureContext(tls)
  }

  *requestsUnderWay(): Generator<Request> {
    for (const { _httpMessage } of this.#connections.keys()) if (_httpMessage) yield _httpMessage.req
    for (const { requests } of this.#sessions.values()) yield* requests
  }

  /**
   * Stops the server: responses under way get up to `grace` milliseconds.
   * The HTTP server's own `close` would cut a response whose last buffer is still waiting for a slow client.
   */
  async drain(grace: number): Promise<void> {
    NetServer.prototype.close.call(this.http)
    // Tells clients that come again on an open connection to make this their last request.
    this.http.prependListener('request', (_, response) => response.setHeader('connection', 'close'))
    const deadline = Date.now() + grace
    while (this.#connections.size + this.#sessions.size > 0) {
      await sleep(DRAIN_INTERVAL)
      const isOver = Date.now() >= deadline
      for (const socket of this.#connections.keys()) if (!socket._httpMessage || isOver) socket.destroy()
      for (const session of this.#sessions.keys()) session.close()
      if (isOver) for (const session of this.#sessions.keys()) this.#end(session)
    }
  }

  /** Each protocol has a server of its own, since Node's combined one gives HTTP/1.1 few of its options. */
  #addHttp2(handle: Handler): void {
    const [serveHttp1] = this.http.listeners('secureConnection')
    const server = http2.createServer({
      ...HTTP2_LIMITS,
      Http2ServerResponse: TimedHttp2Response as typeof http2.Http2ServerResponse,
    })
    this.http.removeAllListeners('secureConnection').on('secureConnection', (socket: TLSSocket) => {
      if (socket.alpnProtocol === 'h2') return server.emit('connection', socket)
      this.#track(socket)
      return serveHttp1?.call(this.http, socket)
    })
    server.on('session', (session) => {
      this.#sessions.set(session, { requests: new Set(), endsAt: performance.now() + this.#config.requestTimeout })
      session.once('close', () => this.#sessions.delete(session))
    })
    server.on('request', (request, response) => {
      const { stream } = request
      const state = stream.session && this.#sessions.get(stream.session)
      state?.requests.add(request)
      stream.once('close', () => {
        state?.requests.delete(request)
        if (state) state.endsAt = performance.now() + KEPT_ALIVE
      })
      stream.setTimeout(this.#config.idleTimeout)
      stream.on('timeout', () => {
        const isWaitingForOrigin = stream.writableLength === 0 && stream.state.remoteClose === 1
        if (isWaitingForOrigin) stream.setTimeout(this.#config.idleTimeout)
        else stream.destroy(new Error('The client has stalled'))
      })
      handle(request, response as TimedHttp2Response)
    })
  }

  #end(session: Http2Session): void {
    this.#sessions.delete(session)
    session.destroy()
  }

  #track(socket: Socket): void {
    this.#connections.set(socket, { moved: 0, at: performance.now() })
    socket.once('close', () => this.#connections.delete(socket))
  }

  #sweep(): void {
    const now = performance.now()
    for (const [socket, last] of this.#connections) {
      const { writeQueueSize = 0, _parent } = socket._handle ?? {}
      const moved = socket.bytesRead + socket.bytesWritten - writeQueueSize - (_parent?.writeQueueSize ?? 0)
      // A response that has nothing to write is waiting for its origin, which has timeouts of its own.
      const waiting = socket._httpMessage && socket.writableLength === 0
      if (waiting || moved !== last.moved) this.#connections.set(socket, { moved, at: now })
      else if (now - last.at >= (socket._httpMessage ? this.#config.idleTimeout : KEPT_ALIVE)) socket.destroy()
    }
    for (const [session, { requests, endsAt }] of this.#sessions)
      if (requests.size === 0 && now >= endsAt) this.#end(session)
  }
}

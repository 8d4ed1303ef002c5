// The server of the content port: HTTP/1.1, and with a certificate HTTP/2 beside it. It ends connections that stall or
// lie unused, and in the end all of them.
import http from 'node:http'
import https from 'node:https'
import { Server as NetServer, type Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import type { TLSSocket } from 'node:tls'
import type { Config } from '../config/config.ts'
import { type Request, TimedResponse } from '../observe/trace.ts'
import type { Handler } from './app.ts'
import { KEEP_ALIVE_MS, MAX_HEADER_BYTES, unsentBytes } from './connections.ts'
import { Http2Sessions } from './http2.ts'

const SWEEP_INTERVAL = 1000
const DRAIN_INTERVAL = 50

/** Node.js keeps on a socket the response under way. */
type Connection = Socket & { _httpMessage?: TimedResponse | null }

export class ContentServer {
  readonly http: http.Server
  readonly #config: Config
  /** How many bytes each had moved, either way, when it was last seen to be alive. */
  readonly #connections = new Map<Connection, { moved: number; at: number }>()
  readonly #sessions: Http2Sessions

  constructor(config: Config, handle: Handler) {
    const { requestTimeout, idleTimeout, tls } = config
    const options = {
      ServerResponse: TimedResponse as typeof http.ServerResponse,
      maxHeaderSize: MAX_HEADER_BYTES,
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
    this.#sessions = new Http2Sessions(config, handle)
    this.http = tls ? https.createServer(secure) : http.createServer(options)
    this.http.on('request', handle as http.RequestListener)
    // One sweep takes the place of Node's timers, which are made anew for every request.
    this.http.keepAliveTimeout = 0
    if (tls) this.#addHttp2()
    else this.http.on('connection', (socket) => this.#track(socket))
    setInterval(() => this.#sweep(), Math.min(idleTimeout, SWEEP_INTERVAL)).unref()
  }

  /** For the connections to come. */
  useCertificate(tls: Config['tls']): void {
    if (tls) (this.http as https.Server).setSecureContext(tls)
  }

  *requestsUnderWay(): Generator<Request> {
    for (const { _httpMessage } of this.#connections.keys()) if (_httpMessage) yield _httpMessage.req
    yield* this.#sessions.requestsUnderWay()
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
      this.#sessions.closeAll()
      if (isOver) this.#sessions.destroyAll()
    }
  }

  /** Each protocol has a server of its own, since Node's combined one gives HTTP/1.1 few of its options. */
  #addHttp2(): void {
    const [serveHttp1] = this.http.listeners('secureConnection')
    this.http.removeAllListeners('secureConnection').on('secureConnection', (socket: TLSSocket) => {
      if (socket.alpnProtocol === 'h2') return this.#sessions.accept(socket)
      this.#track(socket)
      return serveHttp1?.call(this.http, socket)
    })
  }

  #track(socket: Socket): void {
    this.#connections.set(socket, { moved: 0, at: performance.now() })
    socket.once('close', () => this.#connections.delete(socket))
  }

  #sweep(): void {
    const now = performance.now()
    for (const [socket, last] of this.#connections) {
      const moved = socket.bytesRead + socket.bytesWritten - unsentBytes(socket)
      // A response that has nothing to write is waiting for its origin, which has timeouts of its own.
      const waiting = socket._httpMessage && socket.writableLength === 0
      if (waiting || moved !== last.moved) this.#connections.set(socket, { moved, at: now })
      else if (now - last.at >= (socket._httpMessage ? this.#config.idleTimeout : KEEP_ALIVE_MS)) socket.destroy()
    }
    this.#sessions.sweep(now)
  }
}

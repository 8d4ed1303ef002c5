// Runs the server on a port that the public reaches, as opposed to the admin port. The server speaks HTTP/1.1, and also
// HTTP/2 if it has certificates. It closes stalled and idle connections, and drains all connections at shutdown.
import http from 'node:http'
import https from 'node:https'
import { Server as NetServer, type Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { createSecureContext, type SecureContext, type TLSSocket } from 'node:tls'
import { type Certificate, certificateFinder } from '../config/certificate.ts'
import type { Config } from '../config/config.ts'
import { type Request, TimedResponse } from '../observe/trace.ts'
import type { Handler } from './app.ts'
import { KEEP_ALIVE_MS, MAX_HEADER_BYTES, unsentBytes } from './connections.ts'
import { Http2Sessions } from './http2.ts'

const SWEEP_INTERVAL_MS = 1000
const DRAIN_INTERVAL_MS = 50

/** An HTTP/1.1 connection. Node.js keeps the response in flight in the socket's `_httpMessage`. */
type Connection = Socket & { _httpMessage?: TimedResponse | null }

/**
 * Accepts the connections on the port that serves content, and passes each request to `handle`. The same server keeps
 * running when the settings are reloaded.
 */
export class ContentServer {
  readonly http: http.Server
  readonly #config: Config
  /** Maps each HTTP/1.1 connection to the time of its last activity and to its byte count at that time. */
  readonly #connections = new Map<Connection, { transferredBytes: number; activeAt: number }>()
  readonly #sessions: Http2Sessions
  #findContext: (name: string) => SecureContext | undefined = () => undefined

  /** With `isSecure`, the server speaks TLS, and needs `loadCertificates` before it listens. */
  constructor(config: Config, isSecure: boolean, handle: Handler) {
    const { requestTimeout, idleTimeout } = config
    const options = {
      ServerResponse: TimedResponse as typeof http.ServerResponse,
      maxHeaderSize: MAX_HEADER_BYTES,
      requestTimeout,
      headersTimeout: requestTimeout,
      connectionsCheckingInterval: Math.min(requestTimeout, SWEEP_INTERVAL_MS),
    }
    const httpsOptions: https.ServerOptions = {
      ...options,
      SNICallback: (name, done) => done(null, this.#findContext(name)),
      handshakeTimeout: requestTimeout,
      ALPNProtocols: ['h2', 'http/1.1', 'http/1.0'],
    }
    this.#config = config
    this.#sessions = new Http2Sessions(config, handle)
    this.http = isSecure ? https.createServer(httpsOptions) : http.createServer(options)
    this.http.on('request', handle as http.RequestListener)
    // Turn off the keep-alive timers of Node.js, which are created anew for every request. The periodic `#sweep` closes
    // idle connections instead.
    this.http.keepAliveTimeout = 0
    if (isSecure) this.#addHttp2()
    else this.http.on('connection', (socket) => this.#track(socket))
    setInterval(() => this.#sweep(), Math.min(idleTimeout, SWEEP_INTERVAL_MS)).unref()
  }

  /**
   * Loads `certificates`, and returns a function that makes new connections use them. Open connections are not affected.
   * Loading is a step of its own, so that a certificate that OpenSSL refuses fails a reload before anything has changed.
   */
  loadCertificates(certificates: Certificate[]): () => void {
    const findCertificate = certificateFinder(certificates.map((entry) => ({ ...entry, context: contextOf(entry) })))
    return () => {
      this.#findContext = (name) => findCertificate(name)?.context
      // The server's own context is for the clients that send no name, such as those that connect by IP address.
      const pem = findCertificate(undefined)?.pem
      if (pem) (this.http as https.Server).setSecureContext(pem)
    }
  }

  *requestsInFlight(): Generator<Request> {
    for (const { _httpMessage } of this.#connections.keys()) if (_httpMessage) yield _httpMessage.req
    yield* this.#sessions.requestsInFlight()
  }

  /**
   * Stops accepting connections, and gives the responses in flight up to `graceMs` to finish. The HTTP server's own
   * `close` is avoided, because it would cut a response whose last buffer is still waiting for a slow client.
   */
  async drain(graceMs: number): Promise<void> {
    NetServer.prototype.close.call(this.http)
    // If a client sends another request on an open connection, tell it that the connection closes after the response.
    this.http.prependListener('request', (_, response) => response.setHeader('connection', 'close'))
    const deadline = Date.now() + graceMs
    while (this.#connections.size + this.#sessions.size > 0) {
      await sleep(DRAIN_INTERVAL_MS)
      const isPastDeadline = Date.now() >= deadline
      for (const socket of this.#connections.keys()) if (!socket._httpMessage || isPastDeadline) socket.destroy()
      this.#sessions.closeAll()
      if (isPastDeadline) this.#sessions.destroyAll()
    }
  }

  /**
   * Adds HTTP/2, by passing each TLS connection to an HTTP/2 or an HTTP/1.1 server according to its ALPN protocol.
   * Node.js has a server that speaks both protocols, but that server supports few of the HTTP/1.1 options.
   */
  #addHttp2(): void {
    const [serveHttp1] = this.http.listeners('secureConnection')
    this.http.removeAllListeners('secureConnection').on('secureConnection', (socket: TLSSocket) => {
      if (socket.alpnProtocol === 'h2') return this.#sessions.accept(socket)
      this.#track(socket)
      return serveHttp1?.call(this.http, socket)
    })
  }

  #track(socket: Socket): void {
    this.#connections.set(socket, { transferredBytes: 0, activeAt: performance.now() })
    socket.once('close', () => this.#connections.delete(socket))
  }

  /** Destroys the connections that have stalled during a response, or have been idle for too long between requests. */
  #sweep(): void {
    const now = performance.now()
    for (const [socket, last] of this.#connections) {
      const transferredBytes = socket.bytesRead + socket.bytesWritten - unsentBytes(socket)
      // Do not time out a response that has no bytes waiting to be sent. It is waiting for the origin, not for the
      // client, and requests to the origin have their own timeouts.
      const isWaitingForOrigin = socket._httpMessage && socket.writableLength === 0
      const timeoutMs = socket._httpMessage ? this.#config.idleTimeout : KEEP_ALIVE_MS
      if (isWaitingForOrigin || transferredBytes !== last.transferredBytes)
        this.#connections.set(socket, { transferredBytes, activeAt: now })
      else if (now - last.activeAt >= timeoutMs) socket.destroy()
    }
    this.#sessions.sweep(now)
  }
}

/** Returns the TLS context of a certificate, or `undefined` if the certificate has not been issued yet. */
function contextOf({ file, pem }: Certificate): SecureContext | undefined {
  try {
    return pem && createSecureContext(pem)
  } catch (cause) {
    throw new Error(`cannot use the certificate ${file}`, { cause })
  }
}

import { once } from 'node:events'
import type { Server } from 'node:http'
import { type AddressInfo, Server as NetServer, type Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'

/** Between requests. Above the 60 s of common load balancers, so that they are the ones to close. */
const KEPT_ALIVE = 72_000
const SWEEP_INTERVAL = 1000
const DRAIN_INTERVAL = 50

/** Node.js keeps on a socket the response under way, and how much of a write the kernel has yet to take. */
type Connection = Socket & { _httpMessage?: unknown; _handle?: { writeQueueSize?: number } | null }

/** Ends a server's connections: those that stall or lie unused, and in the end all. */
export class ClientConnections {
  readonly #server: Server
  readonly #stallTimeout: number
  /** How many bytes each had moved, either way, when it was last seen to be alive. */
  readonly #open = new Map<Connection, { moved: number; at: number }>()

  constructor(server: Server, stallTimeout: number) {
    this.#server = server
    this.#stallTimeout = stallTimeout
    // One sweep takes the place of Node's timers, which are made anew for every request.
    server.keepAliveTimeout = 0
    server.on('connection', (socket) => {
      this.#open.set(socket, { moved: 0, at: performance.now() })
      socket.once('close', () => this.#open.delete(socket))
    })
    setInterval(() => this.#sweep(), Math.min(stallTimeout, SWEEP_INTERVAL)).unref()
  }

  /**
   * Stops the server: responses under way get up to `grace` milliseconds.
   * The HTTP server's own `close` would cut a response whose last buffer is still waiting for a slow client.
   */
  async drain(grace: number): Promise<void> {
    NetServer.prototype.close.call(this.#server)
    // Tells clients that come again on an open connection to make this their last request.
    this.#server.prependListener('request', (_, response) => response.setHeader('connection', 'close'))
    const deadline = Date.now() + grace
    while (this.#open.size > 0) {
      await sleep(DRAIN_INTERVAL)
      for (const socket of this.#open.keys()) if (!socket._httpMessage || Date.now() >= deadline) socket.destroy()
    }
  }

  #sweep(): void {
    const now = performance.now()
    for (const [socket, last] of this.#open) {
      const moved = socket.bytesRead + socket.bytesWritten - (socket._handle?.writeQueueSize ?? 0)
      // A response that has nothing to write is waiting for its origin, which has timeouts of its own.
      const waiting = socket._httpMessage && socket.writableLength === 0
      if (waiting || moved !== last.moved) this.#open.set(socket, { moved, at: now })
      else if (now - last.at >= (socket._httpMessage ? this.#stallTimeout : KEPT_ALIVE)) socket.destroy()
    }
  }
}

/** Room for a burst of new connections; the kernel may cut it down. */
const BACKLOG = 4096

const REASONS = new Map<unknown, string>([
  ['EADDRINUSE', 'the port is already in use'],
  ['EACCES', 'the port needs more privileges'],
  ['EADDRNOTAVAIL', 'that is no address of this machine'],
  ['ENOTFOUND', 'the host name is unknown'],
])

export function urlOf(host: string, port: number): string {
  return `http://${host.includes(':') ? `[${host}]` : host}:${port}`
}

/** Resolves to the port that was bound. */
export async function listen(server: NetServer, host: string, port: number): Promise<number> {
  try {
    await once(server.listen({ host, port, backlog: BACKLOG }), 'listening')
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException
    throw new Error(`cannot listen on ${urlOf(host, port)}: ${REASONS.get(code) ?? message}`)
  }
  // A connection that cannot be accepted, for want of descriptors or memory, is no reason to end the process.
  server.on('error', () => {})
  return (server.address() as AddressInfo).port
}

/** A port that was free just now. */
export async function findPort(host: string): Promise<number> {
  const probe = new NetServer()
  const port = await listen(probe, host, 0)
  await once(probe.close(), 'close')
  return port
}

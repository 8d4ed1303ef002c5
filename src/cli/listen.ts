import { once } from 'node:events'
import type { Server } from 'node:http'
import { type AddressInfo, Server as NetServer, type Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'

/** Room for a burst of new connections; the kernel may cut it down. */
const BACKLOG = 4096
const SWEEP_INTERVAL = 50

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
  return (server.address() as AddressInfo).port
}

/** Node.js keeps the response under way on its socket. */
type Connection = Socket & { _httpMessage?: unknown }

/** A response that has nothing to write is waiting for its origin, which has timeouts of its own. */
export function dropStalledClients(server: Server, timeout: number): void {
  server.setTimeout(timeout, (socket: Connection) => {
    if (!socket._httpMessage || socket.writableLength > 0) socket.destroy()
  })
}

/** A port that was free just now. */
export async function findPort(host: string): Promise<number> {
  const probe = new NetServer()
  const port = await listen(probe, host, 0)
  await once(probe.close(), 'close')
  return port
}

/**
 * Gives the function that stops `server`: responses under way get up to `grace` milliseconds.
 * The HTTP server's own `close` would cut a response whose last buffer is still waiting for a slow client.
 */
export function drainer(server: Server): (grace: number) => Promise<void> {
  const sockets = new Set<Connection>()
  server.on('connection', (socket) => sockets.add(socket.once('close', () => sockets.delete(socket))))
  return async (grace) => {
    NetServer.prototype.close.call(server)
    // Tells clients that come again on an open connection to make this their last request.
    server.prependListener('request', (_, response) => response.setHeader('connection', 'close'))
    const deadline = Date.now() + grace
    while (sockets.size > 0) {
      await sleep(SWEEP_INTERVAL)
      for (const socket of sockets) if (!socket._httpMessage || Date.now() >= deadline) socket.destroy()
    }
  }
}

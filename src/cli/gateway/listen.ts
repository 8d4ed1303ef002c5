// Binds the ports of the gateway, and formats their addresses for messages.
import { once } from 'node:events'
import { type AddressInfo, Server as NetServer } from 'node:net'

/** The length of the accept queue, which is sized for a burst of new connections. The kernel may lower it. */
const LISTEN_BACKLOG = 4096

/** Plain explanations for the common error codes of `server.listen`. */
const LISTEN_ERROR_REASONS = new Map<unknown, string>([
  ['EADDRINUSE', 'the port is already in use'],
  ['EACCES', 'the port needs more privileges'],
  ['EADDRNOTAVAIL', 'that is no address of this machine'],
  ['ENOTFOUND', 'the host name is unknown'],
])

export function serverUrl(host: string, port: number, isSecure = false): string {
  return `http${isSecure ? 's' : ''}://${host.includes(':') ? `[${host}]` : host}:${port}`
}

export function isLoopback(host: string): boolean {
  return /^(localhost|::1|(::ffff:)?127(\.\d+){3})$/i.test(host)
}

/** Starts listening, and resolves to the port that was bound. If that fails, the error names the address. */
export async function listenOn(server: NetServer, host: string, port: number): Promise<number> {
  try {
    await once(server.listen({ host, port, backlog: LISTEN_BACKLOG }), 'listening')
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException
    throw new Error(`cannot listen on ${serverUrl(host, port)}: ${LISTEN_ERROR_REASONS.get(code) ?? message}`)
  }
  // Ignore later errors. Failing to accept a connection, for lack of descriptors or memory, must not end the process.
  server.on('error', () => {})
  return (server.address() as AddressInfo).port
}

/** Returns a port that was free a moment ago. Nothing reserves the port for the caller. */
export async function findFreePort(host: string): Promise<number> {
  const probe = new NetServer()
  const port = await listenOn(probe, host, 0)
  await once(probe.close(), 'close')
  return port
}

import { once } from 'node:events'
import { type AddressInfo, Server as NetServer } from 'node:net'

/** Room for a burst of new connections; the kernel may cut it down. */
const BACKLOG = 4096

const REASONS = new Map<unknown, string>([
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

/** Resolves to the port that was bound. */
export async function listen(server: NetServer, host: string, port: number): Promise<number> {
  try {
    await once(server.listen({ host, port, backlog: BACKLOG }), 'listening')
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException
    throw new Error(`cannot listen on ${serverUrl(host, port)}: ${REASONS.get(code) ?? message}`)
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

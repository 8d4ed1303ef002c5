// What HTTP/1.1 and HTTP/2 have in common on the content port: the limits of a connection, and a view of its backlog.
import type { Socket } from 'node:net'

/** Room for 1024 ranges in a large file; Node.js allows 16 KiB by itself. */
export const MAX_HEADER_BYTES = 64 * 1024
/** How long a connection is kept between requests. It is above the 60 s of common load balancers, so that they close first. */
export const KEEP_ALIVE_MS = 72_000

/** The part of a socket's handle that knows its backlog. The handle of TLS has the TCP socket's handle as its parent. */
interface Handle {
  writeQueueSize?: number
  _parent?: Handle
}

/** How many of the bytes that were written to the socket the kernel has yet to take. */
export function unsentBytes(socket: Socket & { _handle?: Handle | null }): number {
  const { writeQueueSize = 0, _parent } = socket._handle ?? {}
  return writeQueueSize + (_parent?.writeQueueSize ?? 0)
}

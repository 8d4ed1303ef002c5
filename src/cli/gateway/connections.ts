// What HTTP/1.1 and HTTP/2 share on the content port: the limits of a connection, and the size of its write queue.
import type { Socket } from 'node:net'

/** Leaves room for a Range header with 1024 ranges of a large file. The default of Node.js is 16 KiB. */
export const MAX_HEADER_BYTES = 64 * 1024
/** How long an idle connection is kept. It exceeds the 60 s of common load balancers, so that they close first. */
export const KEEP_ALIVE_MS = 72_000

/** The write queue of a socket's internal handle. The `_parent` of a TLS handle is the handle of its TCP socket. */
interface SocketHandle {
  writeQueueSize?: number
  _parent?: SocketHandle
}

/** Returns how many of the bytes that were written to the socket the kernel has not accepted yet. */
export function unsentBytes(socket: Socket & { _handle?: SocketHandle | null }): number {
  const { writeQueueSize = 0, _parent } = socket._handle ?? {}
  return writeQueueSize + (_parent?.writeQueueSize ?? 0)
}

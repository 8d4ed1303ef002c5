// Holds what the gateway's HTTP/1.1 and HTTP/2 servers share: the limits of a connection, and a way to measure its
// unsent bytes.
import type { Socket } from 'node:net'

/**
 * The size limit for a request's headers. It leaves room for a Range header with 1024 ranges of a large file. The
 * default of Node.js is 16 KiB.
 */
export const MAX_HEADER_BYTES = 64 * 1024
/**
 * How long an idle connection is kept. It exceeds the 60 s of common load balancers, so that the balancer closes the
 * connection first.
 */
export const KEEP_ALIVE_MS = 72_000

/** The write queue of a socket's internal handle. The `_parent` of a TLS handle is the handle of its TCP socket. */
interface SocketHandle {
  writeQueueSize?: number
  _parent?: SocketHandle
}

/** Returns the number of bytes that were written to the socket but that the kernel has not accepted yet. */
export function unsentBytes(socket: Socket & { _handle?: SocketHandle | null }): number {
  const { writeQueueSize = 0, _parent } = socket._handle ?? {}
  return writeQueueSize + (_parent?.writeQueueSize ?? 0)
}

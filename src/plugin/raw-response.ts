// What the plugin needs to know about the response underneath a reply.
import { ServerResponse } from 'node:http'
import type { Http2ServerResponse } from 'node:http2'
import { Socket } from 'node:net'
import type { FastifyReply } from 'fastify'

let routeContext: symbol | undefined

/**
 * Whether onSend hooks stand between `reply.send` and the response. Fastify has no public way to ask,
 * so this looks at its route context, and says yes if that is not as expected.
 */
export function hasSendHooks({ request }: FastifyReply): boolean {
  routeContext ??= Object.getOwnPropertySymbols(request).find(({ description }) => description === 'fastify.context')
  return !routeContext || Reflect.get(request, routeContext)?.onSend !== null
}

const { write, end } = ServerResponse.prototype

/** Whether chunks go straight to a socket, which is done with them at its write callback. Not so with `inject`. */
export function writesToSocket({ raw }: FastifyReply): boolean {
  return raw.write === write && raw.end === end && raw.socket instanceof Socket
}

/** Calls `listener` once the response is over, however that came about. */
export function onceClosed({ raw, request }: FastifyReply, listener: () => void): void {
  const { socket } = request.raw
  if (raw.destroyed || socket?.destroyed) {
    listener()
    return
  }
  raw.on('close', listener)
  // A pipelined response that still waits for its turn is not told when the connection ends.
  if (raw.socket === null) {
    const waiting = pipelined.get(socket) ?? watch(socket)
    waiting.add(listener)
    raw.on('close', () => waiting.delete(listener))
  }
}

const pipelined = new WeakMap<Socket, Set<() => void>>()

function watch(socket: Socket): Set<() => void> {
  const waiting = new Set<() => void>()
  pipelined.set(socket, waiting)
  socket.once('close', () => {
    for (const listener of waiting) listener()
  })
  return waiting
}

/** Ends a response so that the client can tell it is incomplete, after what was written has had its turn to leave. */
export function cutShort({ raw, request }: FastifyReply, error: Error): void {
  setImmediate(() => {
    // Without an error, HTTP/2 would reset the stream with NO_ERROR.
    if (request.raw.httpVersionMajor === 2) (raw as unknown as Http2ServerResponse).stream.destroy(error)
    else raw.destroy()
  })
}

/** Calls `listener` after all hooks have had their say, while the headers can still be changed. */
export function beforeHead({ raw }: FastifyReply, listener: () => void): void {
  const { writeHead } = raw
  raw.writeHead = (...head: unknown[]) => {
    raw.writeHead = writeHead
    listener()
    return Reflect.apply(writeHead, raw, head)
  }
}

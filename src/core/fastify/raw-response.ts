// What the plugin needs to know about the response underneath a reply.

import { type OutgoingHttpHeaders, ServerResponse } from 'node:http'
import { Http2ServerResponse, type Http2Stream } from 'node:http2'
import { Socket } from 'node:net'
import type { FastifyReply } from 'fastify'

const { write, end } = ServerResponse.prototype
/** Means no coding, but is not the spelling that compressors test for, so they take the body for encoded already. */
export const LEAVE_AS_IT_IS = 'Identity'
/** How often an HTTP/2 stream is checked for a reset that no event would tell. */
const RESET_POLL_MS = 1000

/** Whether chunks go straight to a socket, which is done with them at its write callback. Not so with `inject`. */
export function writesToSocket({ raw }: FastifyReply): boolean {
  return raw.write === write && raw.end === end && raw.socket instanceof Socket
}

/** Whether Express-style middleware has wrapped the response. */
export function hasMiddleware({ raw }: FastifyReply): boolean {
  return Object.hasOwn(raw, 'write')
}

/** Whether somebody may still change the headers as they go out, as `beforeHead` does. */
export function isHeadWatched({ raw }: FastifyReply): boolean {
  return Object.hasOwn(raw, 'writeHead')
}

/** Calls `listener` once the response is over, however that came about. */
export function onceClosed({ raw, request }: FastifyReply, listener: () => void): void {
  const { socket } = request.raw
  if (raw.destroyed || socket?.destroyed) {
    listener()
    return
  }
  // On HTTP/2, the response to a HEAD closes only once it has been ended, even if its stream was reset.
  const stream = http2StreamOf(raw)
  const closing = stream ?? raw
  closing.on('close', listener)
  if (stream) destroyOnReset(stream)
  // A pipelined response that still waits for its turn is not told when the connection ends.
  if (raw.socket === null) {
    const waiting = pipelined.get(socket) ?? watch(socket)
    waiting.add(listener)
    raw.on('close', () => waiting.delete(listener))
  }
}

const watchedStreams = new WeakSet<Http2Stream>()

/**
 * After a reset with NO_ERROR, Node.js destroys a stream only once its writes have finished, and a write that was
 * pending never does. So the stream would never emit 'close'. It emits 'aborted' if the response had not been ended
 * yet, and otherwise only 'end', for the request's side.
 */
function destroyOnReset(stream: Http2Stream): void {
  if (watchedStreams.has(stream)) return
  watchedStreams.add(stream)
  const check = (): void => {
    if (stream.closed && !stream.destroyed) setImmediate(destroyStream, stream)
  }
  stream.on('aborted', check).on('end', check)
  check()
  if (stream.endAfterHeaders) return
  // Not even 'end' comes while part of a request's body lies unread.
  const timer = setInterval(check, RESET_POLL_MS).unref()
  stream.on('close', () => clearInterval(timer))
}

function destroyStream(stream: Http2Stream): void {
  stream.destroy()
}

/** Calls `listener` if all of the response goes out. Node.js also says 'finish' for one whose last write failed. */
export function onceSent({ raw, request }: FastifyReply, listener: () => void): void {
  const stream = http2StreamOf(raw)
  const { socket } = request.raw
  raw.prependOnceListener('finish', () => {
    const isSent = stream
      ? !stream.aborted && !stream.rstCode && stream.writableFinished
      : !socket?.destroyed && !socket?.errored
    if (isSent) listener()
  })
}

function http2StreamOf(raw: ServerResponse | Http2ServerResponse): Http2Stream | undefined {
  return raw instanceof Http2ServerResponse ? raw.stream : undefined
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

/** Answers in one vectored write, past `reply.send`, which takes only one buffer and writes it at once. No hook runs. */
export function writeAtOnce(reply: FastifyReply, buffers: Buffer[]): void {
  const { raw } = reply
  raw.writeHead(reply.statusCode, reply.getHeaders() as OutgoingHttpHeaders)
  for (const buffer of buffers) raw.write(buffer)
  // Until then the bytes stay corked, so the responses of one turn are all prepared before the first system call.
  // Code that runs between two system calls finds the processor's caches cold, which costs a small response a sixth.
  process.nextTick(process.nextTick, () => raw.end())
}

/** Ends a response so that the client can tell it is incomplete, after what was written has had its turn to leave. */
export function cutShort({ raw }: FastifyReply, error: Error): void {
  setImmediate(() => {
    // Without an error, HTTP/2 would reset the stream with NO_ERROR.
    const stream = http2StreamOf(raw)
    if (stream) stream.destroy(error)
    else raw.destroy()
  })
}

/**
 * Calls `listener` after all hooks have had their say, while the headers can still be changed. It is called again if
 * Express-style middleware, which comes later still, then sets a Content-Encoding.
 */
export function beforeHead({ raw }: FastifyReply, listener: () => void): void {
  const { writeHead, setHeader } = raw
  const watchedSetHeader: typeof setHeader = (name, value) => {
    setHeader.call(raw, name, value)
    if (name.toLowerCase() === 'content-encoding') listener()
    return raw
  }
  const watchedWriteHead = (...head: unknown[]): typeof raw => {
    raw.writeHead = writeHead
    listener()
    raw.setHeader = watchedSetHeader
    return Reflect.apply(writeHead, raw, head)
  }
  raw.writeHead = watchedWriteHead
}

/**
 * Sends the headers as soon as the hooks have run, without waiting for a first chunk, and keeps compressing hooks and
 * middleware off the body, since they would hold its chunks until their own buffers are full.
 */
export function passOnPromptly(reply: FastifyReply, isStillOurs: () => boolean): void {
  const { raw } = reply
  raw.once('pipe', () => raw.flushHeaders())
  if (reply.hasHeader('content-encoding')) return
  reply.header('content-encoding', LEAVE_AS_IT_IS)
  beforeHead(reply, () => {
    if (reply.getHeader('content-encoding') === LEAVE_AS_IT_IS) removeHeader(reply, 'content-encoding')
    // Middleware decides later still, and goes by this directive.
    if (isStillOurs() && hasMiddleware(reply)) {
      setHeaderLate(reply, 'cache-control', [reply.getHeader('cache-control') ?? [], 'no-transform'].flat().join(', '))
    }
  })
}

/** Before 5.12, Fastify leaves the header on the raw response. */
export function removeHeader(reply: FastifyReply, name: string): void {
  reply.removeHeader(name)
  if (!reply.raw.headersSent) reply.raw.removeHeader(name)
}

/** Sets or removes a header, even after Fastify has copied the reply's headers to the response. */
export function setHeaderLate(reply: FastifyReply, name: string, value: unknown): void {
  if (value === undefined) removeHeader(reply, name)
  else reply.header(name, value)
  if (value !== undefined && reply.raw.hasHeader(name)) reply.raw.setHeader(name, String(value))
}

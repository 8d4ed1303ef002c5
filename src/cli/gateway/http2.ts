// HTTP/2 on the content port: its sessions, their limits, and the end of streams that their clients have stopped reading.
import http2, { type Http2ServerRequest, type Http2Session, type ServerHttp2Stream } from 'node:http2'
import type { TLSSocket } from 'node:tls'
import type { Config } from '../config/config.ts'
import { TimedHttp2Response } from '../observe/trace.ts'
import type { Handler } from './app.ts'
import { KEEP_ALIVE_MS, MAX_HEADER_BYTES, unsentBytes } from './connections.ts'

const MAX_CONCURRENT_STREAMS = 128
/**
 * Node.js never takes the unsent bytes of a cancelled stream off a session's account, and refuses new streams once that
 * is over this many megabytes. What a session really holds is bounded by its streams, each of which waits for its client.
 */
const MAX_SESSION_MEMORY = 2 ** 31 - 1
/** What each field counts beside its name and value (RFC 9113 section 6.5.2). */
const FIELD_OVERHEAD_BYTES = 32
/** The bounds of the pieces in which the progress of a write is measured. */
const MIN_PIECE_BYTES = 16 * 1024
const MAX_PIECE_BYTES = 256 * 1024

type WriteCallback = (error?: Error | null) => void

/** Times are those of `performance.now()`. */
interface SessionState {
  socket: TLSSocket
  /** The requests under way, each with the time at which its stream last began a write or sent a piece of one. */
  requests: Map<Http2ServerRequest, { activeAt: number }>
  /** When the session is ended, if it has no requests by then. */
  endsAt: number
  /** When the latest of the writes that have gone out was begun. */
  servedUpTo: number
  /** The socket's backlog at the last sweep. */
  unsentBytes: number
  /** When that backlog was last seen to move. */
  drainedAt: number
}

/** Serves the TLS connections that have chosen HTTP/2. */
export class Http2Sessions {
  readonly #config: Config
  readonly #server = http2.createServer({
    maxSessionMemory: MAX_SESSION_MEMORY,
    settings: { maxConcurrentStreams: MAX_CONCURRENT_STREAMS, maxHeaderListSize: MAX_HEADER_BYTES },
    Http2ServerResponse: TimedHttp2Response as typeof http2.Http2ServerResponse,
  })
  readonly #sessions = new Map<Http2Session, SessionState>()

  constructor(config: Config, handle: Handler) {
    this.#config = config
    this.#server.on('request', (request, response) => {
      this.#track(request)
      // Node.js enforces the setting only once the client has acknowledged it, which a client can put off for ever.
      if (headerBytesOf(request) > MAX_HEADER_BYTES) response.writeHead(431).end()
      else handle(request, response as TimedHttp2Response)
    })
  }

  get size(): number {
    return this.#sessions.size
  }

  accept(socket: TLSSocket): void {
    // A session hides its socket. The server makes it before `emit` returns, which is how the two are paired.
    const onSession = (session: Http2Session): void => {
      const endsAt = performance.now() + this.#config.requestTimeout
      this.#sessions.set(session, { socket, requests: new Map(), endsAt, servedUpTo: 0, unsentBytes: 0, drainedAt: 0 })
      session.once('close', () => this.#sessions.delete(session))
    }
    this.#server.on('session', onSession).emit('connection', socket)
    this.#server.off('session', onSession)
  }

  *requestsUnderWay(): Generator<Http2ServerRequest> {
    for (const { requests } of this.#sessions.values()) yield* requests.keys()
  }

  /** Tells every client to begin no more requests. Each session ends after its last response. */
  closeAll(): void {
    for (const session of this.#sessions.keys()) session.close()
  }

  destroyAll(): void {
    for (const session of this.#sessions.keys()) this.#destroy(session)
  }

  /** Ends the sessions that lie unused, and the streams that have stalled or have been reset. */
  sweep(now: number): void {
    for (const [session, state] of this.#sessions) {
      if (state.requests.size === 0 && now >= state.endsAt) this.#destroy(session)
      else this.#sweepStreams(state, now)
    }
  }

  /** Node's own timeout of a stream will not do here, since traffic on any other stream of the session puts it off. */
  #sweepStreams(state: SessionState, now: number): void {
    const unsent = unsentBytes(state.socket)
    if (unsent > 0 && unsent !== state.unsentBytes) state.drainedAt = now
    state.unsentBytes = unsent
    for (const [{ stream }, progress] of state.requests) {
      // A response that has nothing to write is waiting for its origin, which has timeouts of its own.
      if (stream.writableLength === 0 && !stream.writableEnded) progress.activeAt = now
      // On a slow line, a stream may only be queueing behind others. Once a later write has passed it, it is not.
      const wasPassed = state.servedUpTo > progress.activeAt
      const aliveAt = wasPassed ? progress.activeAt : Math.max(progress.activeAt, state.drainedAt)
      // After a reset with NO_ERROR, Node.js would wait for ever for a write that was pending, and never emit 'close'.
      if (stream.closed && !stream.writableFinished) stream.destroy()
      else if (now - aliveAt >= this.#config.idleTimeout) stream.destroy(new Error('The client has stalled'))
    }
  }

  #track(request: Http2ServerRequest): void {
    const { stream } = request
    const state = stream.session && this.#sessions.get(stream.session)
    if (!state) return
    const progress = { activeAt: performance.now() }
    state.requests.set(request, progress)
    stream.on('close', () => {
      state.requests.delete(request)
      state.endsAt = performance.now() + KEEP_ALIVE_MS
    })
    watchWrites(stream, progress, state)
    if (!stream.endAfterHeaders) endStalledUpload(stream, this.#config.idleTimeout)
  }

  #destroy(session: Http2Session): void {
    this.#sessions.delete(session)
    session.destroy()
  }
}

function headerBytesOf({ rawHeaders }: Http2ServerRequest): number {
  return rawHeaders.reduce((total, text) => total + text.length, (rawHeaders.length / 2) * FIELD_OVERHEAD_BYTES)
}

/** Ends the stream if its client goes silent before the end of the request's body. */
function endStalledUpload(stream: ServerHttp2Stream, timeoutMs: number): void {
  stream.setTimeout(timeoutMs)
  stream.on('timeout', () => {
    if (stream.state.remoteClose !== 1) stream.destroy(new Error('The client has stalled'))
  })
}

/**
 * Notes the progress of the stream's writes. Node.js tells only of a write's end, and a slow client may need minutes
 * for a large one. So a write is handed over in pieces, all at once, and the end of each piece counts as progress.
 */
function watchWrites(stream: ServerHttp2Stream, progress: { activeAt: number }, session: SessionState): void {
  const writePiece = stream._write
  const writeAll = (chunks: { chunk: Buffer | string; encoding: BufferEncoding }[], done: WriteCallback): void => {
    const startedAt = performance.now()
    const pieceBytes = pieceBytesOf(stream)
    let pending = 0
    let failure: Error | null | undefined
    const onSent: WriteCallback = (error) => {
      failure ??= error
      progress.activeAt = performance.now()
      if (!error) session.servedUpTo = Math.max(session.servedUpTo, startedAt)
      if (--pending === 0) done(failure)
    }
    progress.activeAt = startedAt
    for (const { chunk, encoding } of chunks) {
      const bytes = typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk
      // An empty chunk is one piece too.
      for (let offset = 0; offset === 0 || offset < bytes.length; offset += pieceBytes) {
        const piece = bytes.length > pieceBytes ? bytes.subarray(offset, offset + pieceBytes) : bytes
        pending++
        writePiece.call(stream, piece, 'buffer' as BufferEncoding, onSent)
      }
    }
  }
  // V8 would make a function that is assigned straight to a property in its old heap, with all that it leads to.
  const writeOne: typeof writePiece = (chunk, encoding, done) => writeAll([{ chunk, encoding }], done)
  stream._writev = writeAll
  stream._write = writeOne
}

/** Clients ask for more when they have read half of their window, so smaller pieces would show nothing more. */
function pieceBytesOf({ session }: ServerHttp2Stream): number {
  const halfWindow = Math.floor((session?.remoteSettings.initialWindowSize ?? 0) / 2)
  return Math.min(Math.max(halfWindow, MIN_PIECE_BYTES), MAX_PIECE_BYTES)
}

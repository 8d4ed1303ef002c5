// Serves HTTP/2 on the content port. This file holds the limits of a session, and ends the streams whose clients have
// stopped reading.
import http2, { type Http2ServerRequest, type Http2Session, type ServerHttp2Stream } from 'node:http2'
import type { TLSSocket } from 'node:tls'
import type { Config } from '../config/config.ts'
import { TimedHttp2Response } from '../observe/trace.ts'
import type { Handler } from './app.ts'
import { KEEP_ALIVE_MS, MAX_HEADER_BYTES, unsentBytes } from './connections.ts'

const MAX_CONCURRENT_STREAMS = 128
/**
 * This value is so large that it turns off Node.js's memory limit for a session. That limit would end up refusing all
 * new streams, because Node.js keeps counting the unsent bytes of cancelled streams against it. A session's real memory
 * is still bounded, because the number of streams is limited and each stream waits for the client to read.
 */
const MAX_SESSION_MEMORY_MB = 2 ** 31 - 1
/** Each header field counts as this many bytes on top of its name and value (RFC 9113 section 6.5.2). */
const FIELD_OVERHEAD_BYTES = 32
/** A write is split into pieces so that its progress can be measured. The size of a piece lies between these limits. */
const MIN_PIECE_BYTES = 16 * 1024
const MAX_PIECE_BYTES = 256 * 1024

type WriteCallback = (error?: Error | null) => void
type Write = (chunk: Uint8Array | string, encoding?: BufferEncoding | WriteCallback, done?: WriteCallback) => boolean

interface StreamProgress {
  /** When the stream last began a write, or finished sending a piece of a write. */
  activeAt: number
}

/**
 * The state of one HTTP/2 session, which the periodic `sweep` reads to find idle sessions and stalled streams. All
 * times come from `performance.now()`.
 */
interface SessionState {
  socket: TLSSocket
  /** The requests in flight. */
  requests: Map<Http2ServerRequest, StreamProgress>
  /** When the session will be closed, if it has no requests at that time. */
  idleDeadline: number
  /**
   * The start time of the newest write, on any stream, that has sent some bytes. A stream that has made no progress
   * since before this time is not just waiting for its turn, because a later write has already got through.
   */
  lastSentWriteStartedAt: number
  /** The socket's unsent bytes at the last sweep. */
  unsentBytes: number
  /** When a sweep last saw the socket's unsent bytes change. */
  drainedAt: number
}

/** Serves the TLS connections that have chosen HTTP/2. */
export class Http2Sessions {
  readonly #config: Config
  readonly #server = http2.createServer({
    maxSessionMemory: MAX_SESSION_MEMORY_MB,
    settings: { maxConcurrentStreams: MAX_CONCURRENT_STREAMS, maxHeaderListSize: MAX_HEADER_BYTES },
    Http2ServerResponse: TimedHttp2Response as typeof http2.Http2ServerResponse,
  })
  readonly #sessions = new Map<Http2Session, SessionState>()

  constructor(config: Config, handle: Handler) {
    this.#config = config
    this.#server.on('request', (request, response) => {
      this.#track(request)
      // Check the size here too. Node.js enforces maxHeaderListSize only after the client has acknowledged the
      // setting, which a client can put off forever.
      if (headerBytesOf(request) > MAX_HEADER_BYTES) response.writeHead(431).end()
      else handle(request, response as TimedHttp2Response)
    })
  }

  get size(): number {
    return this.#sessions.size
  }

  /** Starts a session on a connection that has completed its TLS handshake. */
  accept(socket: TLSSocket): void {
    // A session does not expose its socket. We can pair the two because the server creates the session synchronously,
    // inside the call to `emit`.
    const onSession = (session: Http2Session): void => {
      const idleDeadline = performance.now() + this.#config.requestTimeout
      this.#sessions.set(session, {
        socket,
        requests: new Map(),
        idleDeadline,
        lastSentWriteStartedAt: 0,
        unsentBytes: 0,
        drainedAt: 0,
      })
      session.once('close', () => this.#sessions.delete(session))
    }
    this.#server.on('session', onSession).emit('connection', socket)
    this.#server.off('session', onSession)
  }

  *requestsInFlight(): Generator<Http2ServerRequest> {
    for (const { requests } of this.#sessions.values()) yield* requests.keys()
  }

  /** Sends GOAWAY, so that clients start no more requests. Each session ends after its last response. */
  closeAll(): void {
    for (const session of this.#sessions.keys()) session.close()
  }

  destroyAll(): void {
    for (const session of this.#sessions.keys()) this.#destroy(session)
  }

  /** Closes idle sessions, and destroys the streams that have stalled or have been reset. */
  sweep(now: number): void {
    for (const [session, state] of this.#sessions) {
      if (state.requests.size === 0 && now >= state.idleDeadline) this.#destroy(session)
      else this.#sweepStreams(state, now)
    }
  }

  /**
   * Destroys the streams of one session that have stalled or have been reset. Node.js's `stream.setTimeout` cannot
   * detect a stall, because traffic on any other stream of the session restarts the timer.
   */
  #sweepStreams(state: SessionState, now: number): void {
    const unsent = unsentBytes(state.socket)
    if (unsent > 0 && unsent !== state.unsentBytes) state.drainedAt = now
    state.unsentBytes = unsent
    for (const [{ stream }, progress] of state.requests) {
      // Count a response that has nothing to write as active. It is waiting for the origin, not for the client, and
      // requests to the origin have their own timeouts.
      if (stream.writableLength === 0 && !stream.writableEnded) progress.activeAt = now
      // A stream normally counts as alive while the socket is sending, because it may just be queued behind other
      // streams. The exception is a stream that was overtaken: a write that began later has already sent bytes. The
      // client has stopped reading such a stream, so only the stream's own progress keeps it alive.
      const wasOvertaken = state.lastSentWriteStartedAt > progress.activeAt
      const aliveAt = wasOvertaken ? progress.activeAt : Math.max(progress.activeAt, state.drainedAt)
      // Destroy a stream that was closed before it finished writing. If the client reset it with NO_ERROR, Node.js
      // would otherwise wait forever for the pending write, and never emit 'close'.
      if (stream.closed && !stream.writableFinished) stream.destroy()
      else if (now - aliveAt >= this.#config.idleTimeout) stream.destroy(new Error('The client has stalled'))
    }
  }

  /** Registers a request with its session until its stream closes, and starts watching the stream for stalls. */
  #track(request: Http2ServerRequest): void {
    const { stream } = request
    const state = stream.session && this.#sessions.get(stream.session)
    if (!state) return
    const progress = { activeAt: performance.now() }
    state.requests.set(request, progress)
    stream.on('close', () => {
      state.requests.delete(request)
      state.idleDeadline = performance.now() + KEEP_ALIVE_MS
    })
    watchWrites(stream, progress, state)
    if (!stream.endAfterHeaders) endStalledUpload(stream, this.#config.idleTimeout)
  }

  #destroy(session: Http2Session): void {
    this.#sessions.delete(session)
    session.destroy()
  }
}

/** Returns the size of the request's header list, as SETTINGS_MAX_HEADER_LIST_SIZE counts it. */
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
 * Records the progress of the stream's writes. Node.js reports only the end of a write, and a slow client may need
 * minutes for a large write. A large write is therefore split into pieces, and the end of each piece counts as progress.
 * The split happens before the stream's own queue, because Node.js 24 cannot handle overlapping calls to `_write`.
 */
function watchWrites(stream: ServerHttp2Stream, progress: StreamProgress, session: SessionState): void {
  const { _write, _writev } = stream
  const write = stream.write as Write
  const watched = (done: WriteCallback): WriteCallback => {
    const startedAt = performance.now()
    progress.activeAt = startedAt
    return (error) => {
      progress.activeAt = performance.now()
      if (!error) session.lastSentWriteStartedAt = Math.max(session.lastSentWriteStartedAt, startedAt)
      done(error)
    }
  }
  // Do not inline these functions into the assignments below. If a function literal is assigned directly to a property,
  // V8 allocates the function in its long-lived heap (old space). Everything that the function references would then
  // stay in memory until a full garbage collection.
  const sendOne: typeof _write = (chunk, encoding, done) => _write.call(stream, chunk, encoding, watched(done))
  const sendTogether: typeof _writev = (chunks, done) => _writev?.call(stream, chunks, watched(done))
  const writeInPieces: Write = (chunk, encoding, done) => {
    if (typeof encoding === 'function') return writeInPieces(chunk, undefined, encoding)
    let rest = typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk
    const pieceBytes = pieceBytesOf(stream)
    // Queued writes are joined only while they fit into one piece. Otherwise the stream would undo the split.
    stream._writev = stream.writableLength + rest.length > pieceBytes ? undefined : sendTogether
    for (; rest.length > pieceBytes; rest = rest.subarray(pieceBytes)) write.call(stream, rest.subarray(0, pieceBytes))
    return write.call(stream, rest, undefined, done)
  }
  stream._write = sendOne
  stream.write = writeInPieces
}

/**
 * Returns the size of the pieces into which a write is split to measure its progress. The size is half of the client's
 * flow-control window, clamped to the minimum and maximum piece size. Clients send WINDOW_UPDATE after reading half of
 * their window, so smaller pieces would not show progress any sooner.
 */
function pieceBytesOf({ session }: ServerHttp2Stream): number {
  const halfWindow = Math.floor((session?.remoteSettings.initialWindowSize ?? 0) / 2)
  return Math.min(Math.max(halfWindow, MIN_PIECE_BYTES), MAX_PIECE_BYTES)
}

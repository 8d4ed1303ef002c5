// Owns the connection pools of one store. A slow client keeps a connection to the origin occupied, so this file also
// takes connections back from transfers whose readers have stalled.

import { LRUCache } from 'lru-cache'
import type { buildConnector, Dispatcher } from 'undici'
import type { Awaitable } from '../../core/content/types.ts'
import { lazyImport } from '../../util/lazy-import.ts'
import { ignore } from '../../util/waiting.ts'
import { DEFAULT_CONNECTIONS, type OriginOptions } from './options.ts'

/** Loads undici by its file name, because Bun resolves the bare package name to a substitute of its own. */
const loadUndici = lazyImport('undici/index.js', () => import('undici/index.js'))

/** A reader that pauses for less than this time is merely busy, and keeps its connection. */
const MIN_STALL_MS = 250
/**
 * If a request is waiting for a connection, a transfer that has stalled for this long is aborted even if it cannot be
 * resumed.
 */
const ABORT_STALLED_AFTER_MS = 3000
/**
 * A transfer whose reader has stalled for this long loses its connection, provided that a new request can resume the
 * transfer. This applies even if our pool has room, because the origin may allow fewer connections than we do.
 */
const RELEASE_STALLED_AFTER_MS = 15_000
/**
 * If more than this many transfers are stalled, the resumable ones lose their connections. This bounds memory, because
 * each stalled transfer buffers about a third of a MiB.
 */
const MAX_STALLED_TRANSFERS = 256
/** Limits how many origins have a pool, because redirects may lead to any number of origins. */
const MAX_ORIGINS = 64

/**
 * The part of a transfer's interface that `Connections` needs in order to take the transfer's connection away. A
 * transfer is one request and its response.
 */
export interface ConnectionHolder {
  /** Whether the transfer's reader can continue with a new request if the connection is taken away. */
  readonly isResumable: boolean
  /** Gives up the connection and discards the bytes that were read ahead. */
  release(): void
}

/** Counts the connections of one store, and takes them back from stalled readers. */
export class Connections {
  /** The store's name on the diagnostics channel. */
  readonly name: string | undefined
  readonly #userDispatcher: Dispatcher | undefined
  readonly #maxConnections: number
  readonly #firstByteTimeoutMs: number
  /**
   * One pool for each origin. undici's Agent is not used, because it discards a pool once all the pool's connections
   * have closed, and so loses the count that enforces the connection limit.
   */
  readonly #pools = new LRUCache<string, Dispatcher>({
    max: MAX_ORIGINS,
    dispose: (pool) => pool.close().catch(ignore),
  })
  /** The number of transfers that have a connection or are waiting for one. */
  #transferCount = 0
  /** The time at which each stalled transfer began to wait for its reader, oldest first. */
  readonly #stalledSince = new Map<ConnectionHolder, number>()
  #sweepTimer: NodeJS.Timeout | undefined
  isClosed = false

  constructor({ name, dispatcher, connections = DEFAULT_CONNECTIONS }: OriginOptions, firstByteTimeoutMs: number) {
    this.name = name
    this.#userDispatcher = dispatcher
    this.#maxConnections = connections
    this.#firstByteTimeoutMs = firstByteTimeoutMs
  }

  dispatcherFor(origin: string): Awaitable<Dispatcher> {
    return this.#userDispatcher ?? this.#pools.get(origin) ?? this.#createPool(origin)
  }

  /**
   * The number of connections that optional parallel reads may still take. Such reads may fill only half of the pool,
   * so that the other half stays free for new requests.
   */
  get spareCount(): number {
    return Math.ceil(this.#maxConnections / 2) - this.#transferCount
  }

  /** Whether so many transfers are open that each should minimize its read-ahead buffer to save memory. */
  get isCrowded(): boolean {
    return this.#transferCount > MAX_STALLED_TRANSFERS
  }

  /** Counts a new transfer. If no connection is free for it, connections are taken back from stalled readers. */
  enter(): void {
    if (++this.#transferCount > this.#maxConnections) this.#sweep()
  }

  /** Stops counting a transfer that has ended or has been abandoned. */
  leave(holder: ConnectionHolder): void {
    this.#transferCount--
    this.#stalledSince.delete(holder)
  }

  /** Records that a transfer is paused because its reader is not taking bytes. */
  stall(holder: ConnectionHolder): void {
    if (!this.#stalledSince.has(holder)) this.#stalledSince.set(holder, performance.now())
    this.#sweepTimer ??= setInterval(() => this.#sweep(), this.#capDelay(MIN_STALL_MS) / 2).unref()
  }

  /** Records that the reader of a transfer wants bytes again. */
  unstall(holder: ConnectionHolder): void {
    this.#stalledSince.delete(holder)
  }

  /** Destroys the pools. A dispatcher that the user supplied is the user's to close. */
  async close(): Promise<void> {
    this.isClosed = true
    await Promise.all([...this.#pools.values()].map((pool) => pool.destroy()))
  }

  async #createPool(origin: string): Promise<Dispatcher> {
    const undici = await loadUndici()
    if (this.isClosed) throw new Error('The store was closed')
    // Make the connect timeout longer than the first-byte timeout, so that the first-byte timeout is what fails a
    // request. The connect timeout only disposes of a socket that never connects.
    const connect = withResetsAsFailures(undici.buildConnector({ timeout: this.#firstByteTimeoutMs + 1000 }))
    // Look again, because another request may have created the pool while undici was loading.
    const pool = this.#pools.get(origin) ?? new undici.Pool(origin, { connections: this.#maxConnections, connect })
    this.#pools.set(origin, pool)
    return pool
  }

  /**
   * Takes the connections from transfers that have stalled for too long, and stops the timer if none is still stalled.
   */
  #sweep(): void {
    const isRequestWaiting = (): boolean => this.#transferCount > this.#maxConnections
    this.#releaseStalled(RELEASE_STALLED_AFTER_MS, ({ isResumable }) => isResumable)
    this.#releaseStalled(
      MIN_STALL_MS,
      ({ isResumable }) => isResumable && (isRequestWaiting() || this.#stalledSince.size > MAX_STALLED_TRANSFERS),
    )
    this.#releaseStalled(ABORT_STALLED_AFTER_MS, isRequestWaiting)
    if (this.#stalledSince.size > 0) return
    clearInterval(this.#sweepTimer)
    this.#sweepTimer = undefined
  }

  /** Releases each transfer that has been stalled for at least `minStalledMs` and for which `isDue` holds. */
  #releaseStalled(minStalledMs: number, isDue: (holder: ConnectionHolder) => boolean): void {
    const cutoff = performance.now() - this.#capDelay(minStalledMs)
    for (const [holder, since] of this.#stalledSince) {
      if (since > cutoff) return
      if (isDue(holder)) holder.release()
    }
  }

  /**
   * Limits `delayMs`, the time for which a stalled transfer may keep its connection, to half of the first-byte timeout.
   * A request that is waiting for that connection then still has time to get its response.
   */
  #capDelay(delayMs: number): number {
    return Math.min(delayMs, this.#firstByteTimeoutMs / 2)
  }
}

/**
 * Wraps a connector so that a connection reset fails the response. If a body has neither a length nor chunked encoding,
 * undici takes ECONNRESET for its normal end. The wrapper changes the error's code, so that undici reports a failure.
 */
function withResetsAsFailures(connect: buildConnector.connector): buildConnector.connector {
  return (options, callback) =>
    connect(options, (...outcome) => {
      const [, socket] = outcome
      socket?.on('error', (error: NodeJS.ErrnoException) => {
        if (error.code === 'ECONNRESET') error.code = 'UND_ERR_SOCKET'
      })
      callback(...outcome)
    })
}

import { LRUCache } from 'lru-cache'
import type { buildConnector, Dispatcher } from 'undici'
import type { Awaitable } from '../../core/content/types.ts'
import { lazily } from '../../util/lazily.ts'
import { ignore } from '../../util/waiting.ts'
import { DEFAULT_CONNECTIONS, type OriginOptions } from './options.ts'

/** The file is named because Bun answers the bare name with a stand-in of its own. */
const loadUndici = lazily('undici/index.js', () => import('undici/index.js'))

/** A reader that has taken nothing for less than this is only busy. */
const MOMENT = 250
/** A transfer that cannot be resumed is cut after this long, if a request is waiting for its connection. */
const CUT_AFTER = 3000
/** One that can is given up after this long in any case, since the origin may have fewer connections than we allow. */
const RELEASE_AFTER = 15_000
/** Each stalled transfer holds about a third of a MiB. */
const MOST_STALLED = 256
/** The origins to which connections are kept. Redirects may lead to any number. */
const MOST_ORIGINS = 64

export interface ConnectionHolder {
  /** Whether its reader can go on with a new request. */
  readonly resumable: boolean
  /** Lets go of the connection and of all that was read ahead. */
  release(): void
}

/** The connections of one store, which it takes back from stalled readers. */
export class Connections {
  readonly name: string | undefined
  readonly #given: Dispatcher | undefined
  readonly #limit: number
  readonly #firstByteTimeout: number
  /** By origin. undici's Agent would drop a pool whose connections have all closed, and with it the count of them. */
  readonly #pools = new LRUCache<string, Dispatcher>({
    max: MOST_ORIGINS,
    dispose: (pool) => pool.close().catch(ignore),
  })
  /** Transfers that have a connection or wait for one. */
  #wanted = 0
  /** Since when each has been waiting for its reader, the longest first. */
  readonly #stalled = new Map<ConnectionHolder, number>()
  #sweeper: NodeJS.Timeout | undefined
  closed = false

  constructor({ name, dispatcher, connections = DEFAULT_CONNECTIONS }: OriginOptions, firstByteTimeout: number) {
    this.name = name
    this.#given = dispatcher
    this.#limit = connections
    this.#firstByteTimeout = firstByteTimeout
  }

  dispatcherFor(origin: string): Awaitable<Dispatcher> {
    return this.#given ?? this.#pools.get(origin) ?? this.#makePool(origin)
  }

  /** How many more than they need reads may take. Half of the connections are kept for those that need theirs. */
  get spare(): number {
    return Math.ceil(this.#limit / 2) - this.#wanted
  }

  /** Whether so many transfers are open that each should read ahead as little as it can. */
  get crowded(): boolean {
    return this.#wanted > MOST_STALLED
  }

  enter(): void {
    if (++this.#wanted > this.#limit) this.#sweep()
  }

  leave(holder: ConnectionHolder): void {
    this.#wanted--
    this.#stalled.delete(holder)
  }

  stall(holder: ConnectionHolder): void {
    if (!this.#stalled.has(holder)) this.#stalled.set(holder, performance.now())
    this.#sweeper ??= setInterval(() => this.#sweep(), this.#within(MOMENT) / 2).unref()
  }

  unstall(holder: ConnectionHolder): void {
    this.#stalled.delete(holder)
  }

  async close(): Promise<void> {
    this.closed = true
    await Promise.all([...this.#pools.values()].map((pool) => pool.destroy()))
  }

  async #makePool(origin: string): Promise<Dispatcher> {
    const undici = await loadUndici()
    if (this.closed) throw new Error('The store was closed')
    // The connect timer only tidies up: it must not fire before the first-byte timer has.
    const connect = tellingResets(undici.buildConnector({ timeout: this.#firstByteTimeout + 1000 }))
    const pool = this.#pools.get(origin) ?? new undici.Pool(origin, { connections: this.#limit, connect })
    this.#pools.set(origin, pool)
    return pool
  }

  #sweep(): void {
    const someoneWaits = (): boolean => this.#wanted > this.#limit
    this.#release(RELEASE_AFTER, ({ resumable }) => resumable)
    this.#release(MOMENT, ({ resumable }) => resumable && (someoneWaits() || this.#stalled.size > MOST_STALLED))
    this.#release(CUT_AFTER, someoneWaits)
    if (this.#stalled.size > 0) return
    clearInterval(this.#sweeper)
    this.#sweeper = undefined
  }

  #release(stalledFor: number, isDue: (holder: ConnectionHolder) => boolean): void {
    const latest = performance.now() - this.#within(stalledFor)
    for (const [holder, since] of this.#stalled) {
      if (since > latest) return
      if (isDue(holder)) holder.release()
    }
  }

  /** Shortened to leave a request that waits for a connection the time to be answered. */
  #within(milliseconds: number): number {
    return Math.min(milliseconds, this.#firstByteTimeout / 2)
  }
}

/** Where a body ends with its connection, undici takes a reset for that end. Under another code, it is a failure. */
function tellingResets(connect: buildConnector.connector): buildConnector.connector {
  return (options, callback) =>
    connect(options, (...outcome) => {
      outcome[1]?.on('error', (error: NodeJS.ErrnoException) => {
        if (error.code === 'ECONNRESET') error.code = 'UND_ERR_SOCKET'
      })
      callback(...outcome)
    })
}

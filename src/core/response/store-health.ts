// Tracks whether one store of a list is down, so that requests can skip it instead of waiting for it to fail.
//
// No error says whether it concerns one object or the whole store: a single object can time out or get a 500. So a
// failure only starts a probe, which asks the store for other keys. The store is down if it answers none of them. It is
// then probed in the background until it answers again.
import { randomUUID } from 'node:crypto'
import type { FastifyBaseLogger } from 'fastify'
import { ABORT_REASON, ignore, withTimeout } from '../../util/waiting.ts'
import { originOf } from '../content/description.ts'
import { classifyError } from '../content/failures.ts'
import type { AnyContent, Awaitable, OwnStore, StoreContext } from '../content/types.ts'
import { OriginTimeout } from '../errors.ts'
import { parseCacheStatus } from '../http/cache-status.ts'
import { adopt } from './adopt.ts'

/** How often a store that is down is probed. */
const PROBE_INTERVAL_MS = 1000
/**
 * How long a quick probe waits for an answer. A store that has just failed counts as down after this time. While a
 * patient probe hangs, quick probes run beside it, so that a recovery is noticed soon.
 */
const QUICK_PROBE_MS = 2000
/** How long a patient probe waits for an answer. It lets a store that is merely slow come back into use. */
const PATIENT_PROBE_MS = 60_000
/**
 * If a request gives up after waiting this long for the store, the store is probed. Otherwise a store that hangs would
 * never be found down while clients are less patient than its timeout.
 */
const LONG_WAIT_MS = 1000
/** Failures of single objects are logged as a warning at most this often. */
const WARNING_INTERVAL_MS = 60_000

/** An error of a store. It is wrapped because a store may throw any value, even `undefined`. */
export interface Outage {
  error: unknown
}

export class StoreHealth {
  /** The failure that took the store out of use. It is `undefined` while the store is up. */
  outage: Outage | undefined
  /** Whether the store is known to be a cache, which can answer with `cachedOnly` while its origin is down. */
  isCache = false
  /** The store's position in the list, counted from 1. It names the store in the log. */
  readonly position: number
  readonly #store: OwnStore
  readonly #log: FastifyBaseLogger
  /** The functions that release the requests that are waiting for the store, should it be found down. */
  readonly #waiters = new Set<(error: unknown) => void>()
  /** The running probes, by their time limit. At most one of each kind runs at a time. */
  readonly #probes = new Map<number, { controller: AbortController; result: Promise<boolean> }>()
  /**
   * The last key that the store found, and the last key that was wanted while it was down. Probes ask for these beside
   * a key that cannot exist, because some origins respond to every missing key with an error.
   */
  readonly #sampleKeys: { found?: string; wanted?: string } = {}
  #timer: NodeJS.Timeout | undefined
  #warnedAtMs = Number.NEGATIVE_INFINITY
  #isClosed = false

  constructor(store: OwnStore, position: number, log: FastifyBaseLogger) {
    this.#store = store
    this.position = position
    this.#log = log
  }

  /**
   * Runs `query`, which asks the store for something. Rejects at once if the store is down, and as soon as it is found
   * to be down. A result that arrives after that is passed to `discard`.
   */
  async run<Result>(
    query: () => Awaitable<Result>,
    context: StoreContext,
    discard: (late: Result) => unknown = ignore,
  ): Promise<Result> {
    if (this.outage) throw this.outage.error
    const startedAtMs = performance.now()
    let release: (error: unknown) => void = ignore
    let running: Promise<Result> | undefined
    try {
      return await new Promise<Result>((resolve, reject) => {
        release = reject
        this.#waiters.add(release)
        running = Promise.resolve(query())
        running.then(resolve, reject)
      })
    } catch (error) {
      running?.then(discard).catch(ignore)
      if (!context.signal?.aborted) await this.noteError(error)
      else if (performance.now() - startedAtMs >= LONG_WAIT_MS) void this.#checkPatiently()
      throw error
    } finally {
      this.#waiters.delete(release)
    }
  }

  noteKey(outcome: 'found' | 'wanted', key: string): void {
    this.#sampleKeys[outcome] = key
  }

  /** Finds out whether `error` means that the whole store is down, and takes the store out of use if it does. */
  async noteError(error: unknown): Promise<void> {
    const { isStoreFailure, isFromCache } = classifyError(error)
    this.isCache ||= isFromCache
    if (!isStoreFailure || this.outage) return
    if (!(await this.#probe(QUICK_PROBE_MS))) return this.#markDown(error)
    const isDue = performance.now() - this.#warnedAtMs >= WARNING_INTERVAL_MS
    if (isDue) this.#warnedAtMs = performance.now()
    const message = `store ${this.position} of the list failed a request, but is not down`
    this.#log[isDue ? 'warn' : 'debug']({ err: error, store: this.position }, message)
  }

  /** Stops all probing. */
  close(): void {
    this.#isClosed = true
    clearInterval(this.#timer)
    for (const { controller } of this.#probes.values()) controller.abort(ABORT_REASON)
  }

  async #checkPatiently(): Promise<void> {
    if (this.outage || (await this.#probe(PATIENT_PROBE_MS))) return
    this.#markDown(new OriginTimeout({ cause: new Error('The store answered neither a request nor a probe') }))
  }

  #markDown(error: unknown): void {
    if (this.outage || this.#isClosed) return
    this.outage = { error }
    const message = `store ${this.position} of the list is down, and is skipped until it answers again`
    this.#log.warn({ err: error, store: this.position }, message)
    for (const release of this.#waiters) release(error)
    this.#timer = setInterval(async () => {
      if (await this.#probe(this.#probes.has(PATIENT_PROBE_MS) ? QUICK_PROBE_MS : PATIENT_PROBE_MS)) this.#markUp()
    }, PROBE_INTERVAL_MS).unref()
  }

  #markUp(): void {
    if (!this.outage || this.#isClosed) return
    this.outage = undefined
    this.#sampleKeys.wanted = undefined
    clearInterval(this.#timer)
    // End the probes that still hang, so that their failure cannot be taken for a new outage.
    for (const { controller } of this.#probes.values()) controller.abort(ABORT_REASON)
    this.#log.info({ store: this.position }, `store ${this.position} of the list is up again`)
  }

  /**
   * Returns whether the store answers for any key within `timeoutMs`. Concurrent callers share one probe. A probe that
   * is ended early returns true, because it has found no fault.
   */
  #probe(timeoutMs: number): Promise<boolean> {
    const running = this.#probes.get(timeoutMs)
    if (running || this.#isClosed) return running?.result ?? Promise.resolve(true)
    const controller = new AbortController()
    const { signal } = controller
    // The key that cannot exist is different each time, so that no cache can answer for it.
    const absentKey = `serve-content-probe-${randomUUID()}`
    const keys = new Set([absentKey, ...Object.values(this.#sampleKeys).filter(Boolean)])
    const answers = [...keys].map((key) => this.#requireAnswer(key, signal, key === absentKey))
    const result = withTimeout(timeoutMs, Promise.any(answers), signal)
      .then(Boolean, () => signal.aborted)
      .finally(() => {
        this.#probes.delete(timeoutMs)
        controller.abort(ABORT_REASON)
      })
    this.#probes.set(timeoutMs, { controller, result })
    return result
  }

  /**
   * Resolves if the store's source works, judging by `key`, and rejects otherwise. A miss or a refusal counts only if
   * `key` is the one that cannot exist, because a store may turn down an odd key without asking its source.
   */
  async #requireAnswer(key: string, signal: AbortSignal, isAbsent: boolean): Promise<true> {
    let cacheStatus: string | undefined
    const noteCacheStatus = (header: string): void => {
      cacheStatus = header
    }
    let content: AnyContent | undefined
    try {
      const found = await this.#store.open(key, { signal, hint: { offset: 0, length: 0 }, noteCacheStatus })
      content = adopt({ own: ignore }, found)
    } catch (error) {
      const { kind, status, isFromCache } = classifyError(error)
      this.isCache ||= isFromCache || cacheStatus !== undefined
      if (isAbsent && (kind === 'refused' || status < 500)) return true
      throw error
    }
    await content?.close?.()
    if (isAbsent || (content && !isFromCacheAlone(content))) return true
    throw new Error('The answer does not show that the source works')
  }
}

/** Returns whether a cache supplied `content` without having heard from its origin. */
function isFromCacheAlone(content: AnyContent): boolean {
  const { cacheStatus } = originOf(content)
  if (!cacheStatus) return false
  const { forwarded, detail } = parseCacheStatus(cacheStatus)
  return !forwarded || forwarded === 'partial' || detail !== undefined
}

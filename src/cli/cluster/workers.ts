// The primary's side of a cluster. It keeps the workers running, and passes reloads and purges on to them.
import type { Worker } from 'node:cluster'
import cluster from 'node:cluster'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { describeError } from '../arguments.ts'
import type { Config } from '../config/config.ts'
import type { Gateway, PurgedKeys, SiteSummary } from '../gateway/gateway.ts'
import { findFreePort } from '../gateway/listen.ts'
import { log } from '../observe/logs.ts'
import type { Snapshot } from '../observe/metrics.ts'
import { type Report, TaskSender } from './worker.ts'

/**
 * If a worker exits within this time of its start, the primary waits this long before replacing it, so that a crash
 * loop cannot spin.
 */
const MIN_LIFETIME_MS = 1000
const REPORT_TIMEOUT_MS = 2000
const TASK_TIMEOUT_MS = 60_000
/** How long a worker may take to open its sites. Indexing a large CAR file may take minutes. */
const OPEN_TIMEOUT_MS = 30 * 60_000
/** How much longer the primary waits for a worker to exit after the shutdown grace period (`--grace`) has ended. */
const EXIT_TIMEOUT_MS = 5000

/** Runs the server as a cluster, and keeps the configured number of worker processes running. */
export class Workers implements Gateway {
  readonly port: number
  readonly httpPort: number | undefined
  sites: SiteSummary[] = []
  #config: Config
  readonly #tasks = new TaskSender()
  /** The settings of the reload in progress, and the workers that were told to prepare those settings. */
  #prepared: { config: Config; workers: Worker[] } | undefined
  readonly #alive = new Set<Worker>()
  /**
   * The workers that have been told to start. This includes workers that are not yet in `#listening`, because a worker
   * can begin to serve before the primary learns that it is listening.
   */
  readonly #started = new Set<Worker>()
  /** The workers that have been told to stop. Their settings may be out of date. */
  readonly #dismissed = new WeakSet<Worker>()
  /** The workers that are listening, each with the metrics that it last reported. */
  readonly #listening = new Map<Worker, Snapshot[]>()
  /** The sum of the counters of the workers that have exited. */
  #exitedTotals: Promise<Snapshot> = Promise.resolve([])
  #state: 'starting' | 'serving' | 'stopping' = 'starting'

  private constructor(config: Config, port: number, httpPort: number | undefined) {
    this.port = port
    this.httpPort = httpPort
    this.#config = config
  }

  static async start(config: Config): Promise<Workers> {
    // For `--port 0`, choose the free port here in the primary. If the workers chose the port, it would change whenever
    // all workers were replaced at the same time.
    const port = config.port || (await findFreePort(config.host))
    const httpPort = config.httpPort === 0 ? await findFreePort(config.host) : config.httpPort
    const workers = new Workers(config, port, httpPort)
    process.on('exit', () => workers.#killAll())
    await Promise.all(Array.from({ length: config.workers }, () => workers.#fork()))
    workers.#state = 'serving'
    return workers
  }

  isHealthy(): boolean {
    return this.#listening.size > 0
  }

  /** Collects the metrics of all workers. A worker that is too busy to report contributes its previous report. */
  async snapshots(): Promise<Snapshot[]> {
    await Promise.allSettled(
      [...this.#listening.keys()].map((worker) => this.#tasks.send(worker, { task: 'report' }, REPORT_TIMEOUT_MS)),
    )
    const snapshots = [...this.#listening.values()].flat()
    return [await this.#exitedTotals, ...snapshots]
  }

  /**
   * Purges in three rounds:
   * 1. Every worker drops the entries from memory, and stops writing their cache files. It also opens the cache files
   *    that it is still sending, so that those responses survive the deletion.
   * 2. The files are deleted.
   * 3. Memory is purged again, in case a worker started meanwhile and read a file before it was deleted.
   */
  async purge(sites: string[], keys: PurgedKeys): Promise<number> {
    const purgeIn = async (worker: Worker, disk: boolean): Promise<number | undefined> =>
      (await this.#tasks.send(worker, { task: 'purge', sites, keys, disk }, TASK_TIMEOUT_MS)).purged
    const purgeMemory = (): Promise<(number | undefined)[]> =>
      Promise.all([...this.#started].map((worker) => purgeIn(worker, false)))

    const inMemory = await purgeMemory()
    // Give every active worker the whole job of deleting the purged entries from disk. If some workers exit midway, the
    // purge still succeeds as long as one worker finishes.
    const deleters = [...this.#listening.keys()].filter((worker) => !this.#dismissed.has(worker))
    const onDisk = await Promise.all(deleters.map((worker) => purgeIn(worker, true)))
    if (onDisk.every((count) => count === undefined)) throw new Error('no worker was running to finish the purge')
    await purgeMemory()

    // Work out how many entries were purged. Add up the workers' disk counts, because only one worker can delete a
    // given entry. Take the maximum of their memory counts, because several workers may have held the same entry in
    // memory.
    const deleted = onDisk.reduce((total: number, count = 0) => total + count, 0)
    return Math.max(deleted, ...inMemory.map((count = 0) => count))
  }

  async prepare(config: Config): Promise<void> {
    if (!this.isHealthy()) throw new Error('no worker is running')
    const workers = [...this.#listening.keys()]
    this.#prepared = { config, workers }
    const reports = workers.map((worker) => this.#tasks.send(worker, { task: 'prepare', config }, OPEN_TIMEOUT_MS))
    // Wait for all workers before throwing the first error. A worker must have finished preparing before it is told
    // to discard what it prepared.
    await Promise.allSettled(reports)
    await Promise.all(reports)
  }

  async settle(shouldApply: boolean): Promise<void> {
    const { config = this.#config, workers = [] } = this.#prepared ?? {}
    this.#prepared = undefined
    if (shouldApply) this.#config = config
    // Replace any worker that started after `prepare`, because it has the old settings.
    for (const worker of this.#alive) if (shouldApply && !workers.includes(worker)) this.#dismiss(worker)
    const reports = workers
      .filter((worker) => this.#alive.has(worker))
      .map(async (worker) => {
        const report = await this.#tasks.send(worker, { task: 'settle', shouldApply }, TASK_TIMEOUT_MS)
        this.sites = report.sites ?? this.sites
      })
    await Promise.allSettled(reports)
  }

  async stop(): Promise<void> {
    this.#state = 'stopping'
    const exits = [...this.#alive].map((worker) => once(worker, 'exit'))
    for (const worker of this.#alive) this.#dismiss(worker)
    await Promise.race([Promise.allSettled(exits), sleep(this.#config.grace + EXIT_TIMEOUT_MS)])
  }

  /** Stops a worker gracefully if it is listening, and kills it otherwise. */
  #dismiss(worker: Worker): void {
    this.#dismissed.add(worker)
    if (this.#listening.has(worker)) this.#tasks.send(worker, { task: 'stop' }, EXIT_TIMEOUT_MS).catch(() => {})
    else worker.process.kill('SIGKILL')
  }

  #killAll(): void {
    for (const worker of this.#alive) worker.process.kill('SIGKILL')
  }

  /** Starts a worker. Resolves when the worker is listening, and rejects if it fails or exits before that. */
  async #fork(): Promise<void> {
    const worker = cluster.fork()
    // Without free descriptors or memory the fork can fail. There is then an 'error' event, but no process to exit.
    if (worker.process.pid === undefined) {
      const [error] = await once(worker, 'error')
      throw error
    }
    const startedAt = Date.now()
    this.#alive.add(worker)
    rescueHandoffs(worker, () => this.isHealthy())
    return new Promise((resolve, reject) => {
      worker.on('error', reject)
      worker.on('message', ({ snapshots }: Report) => {
        if (snapshots && this.#listening.has(worker)) this.#listening.set(worker, snapshots)
      })
      // The worker's first message says that it is ready for tasks.
      worker.once('message', async () => {
        if (!this.#alive.has(worker)) return
        this.#started.add(worker)
        try {
          const { sites } = await this.#tasks.send(
            worker,
            {
              task: 'start',
              config: { ...this.#config, port: this.port, httpPort: this.httpPort },
              isReplacement: this.#state === 'serving',
            },
            OPEN_TIMEOUT_MS,
          )
          if (!sites || !this.#alive.has(worker) || this.#dismissed.has(worker)) return
          this.sites = sites
          this.#listening.set(worker, [])
          resolve()
        } catch (error) {
          reject(error)
          worker.process.kill('SIGKILL')
        }
      })
      worker.on('exit', (code, signal) => {
        const exitMessage = `worker ${worker.process.pid} ended with ${signal ?? `code ${code}`}`
        reject(new Error(exitMessage))
        this.#removeExited(worker)
        if (this.#state !== 'serving') return
        log(this.#config, 'warn', `${exitMessage}; starting another`)
        const delayMs = Date.now() - startedAt < MIN_LIFETIME_MS ? MIN_LIFETIME_MS : 0
        setTimeout(() => this.#replace(), delayMs)
      })
    })
  }

  /** Starts a replacement worker, and tries again later if no process could be created. */
  #replace(): void {
    if (this.#state !== 'serving') return
    const aliveBefore = this.#alive.size
    this.#fork().catch((error) => log(this.#config, 'warn', describeError(error)))
    if (this.#alive.size === aliveBefore) setTimeout(() => this.#replace(), MIN_LIFETIME_MS)
  }

  /** Forgets a worker that has exited, but keeps its counters in the totals. */
  #removeExited(worker: Worker): void {
    const [lastSnapshot] = this.#listening.get(worker) ?? []
    this.#alive.delete(worker)
    this.#started.delete(worker)
    this.#listening.delete(worker)
    if (!lastSnapshot) return
    // The import of metrics.ts cannot fail. `lastSnapshot` exists only if metrics were requested, and the code that
    // requests them has already loaded that module.
    this.#exitedTotals = this.#exitedTotals.then(async (totals) => {
      const { addExitedWorker } = await import('../observe/metrics.ts')
      return addExitedWorker(totals, lastSnapshot)
    })
  }
}

/** A connection that the primary has sent to a worker, and that the worker has not acknowledged yet. */
interface Handoff {
  seq: number | undefined
  connection: { close(): void }
}

/**
 * Stops a connection from hanging forever if the given worker dies while the connection is being handed to it.
 * node:cluster accepts each connection in the primary, sends it to a worker, and holds it until that worker
 * acknowledges it. If the worker exits first, this function passes the connection to another worker, or closes it if
 * there is none.
 */
function rescueHandoffs({ process: child }: Worker, hasOtherWorkers: () => boolean): void {
  let pending: Handoff | undefined
  const { send } = child
  child.send = (...args: unknown[]): boolean => {
    const [message, connection] = args as [{ act?: string; seq?: number }, Handoff['connection']]
    if (message.act === 'newconn') pending = { seq: message.seq, connection }
    return Reflect.apply(send, child, args)
  }
  child.on('internalMessage', ({ ack }: { ack?: number }) => {
    if (ack === pending?.seq) pending = undefined
  })
  child.once('close', () => {
    if (!pending) return
    // Emit 'disconnect' so that node:cluster stops sending connections to the dead worker. Node.js does not emit the
    // event itself while a connection is still unacknowledged.
    child.emit('disconnect')
    if (hasOtherWorkers()) child.emit('internalMessage', { cmd: 'NODE_CLUSTER', ack: pending.seq, accepted: false })
    else pending.connection.close()
  })
}

// The primary's side of a group of workers: it keeps them running, and passes reloads and purges on to them.
import type { Worker } from 'node:cluster'
import cluster from 'node:cluster'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { describeError } from '../arguments.ts'
import type { Config } from '../config/config.ts'
import type { Gateway, PurgedKeys, SiteFacts } from '../gateway/gateway.ts'
import { findPort } from '../gateway/listen.ts'
import { log } from '../observe/logs.ts'
import type { Snapshot } from '../observe/metrics.ts'
import { order, type Report } from './worker.ts'

/** A worker that dies sooner than this is replaced only after as long again, so that a crash cannot spin. */
const SHORTEST_LIFE = 1000
const REPORT_TIMEOUT = 2000
const PURGE_TIMEOUT = 60_000
/** The index of a large CAR file may take minutes. */
const OPEN_TIMEOUT = 30 * 60_000
/** How long past the grace period a worker may take to exit. */
const EXIT_TIMEOUT = 5000

/** Keeps the wanted number of workers running. */
export class Workers implements Gateway {
  readonly port: number
  sites: SiteFacts[] = []
  #config: Config
  /** The settings that have been prepared, and by whom. */
  #next: { config: Config; workers: Worker[] } | undefined
  readonly #alive = new Set<Worker>()
  /** The workers that have been told to start. One may be serving before its report that it listens has arrived. */
  readonly #started = new Set<Worker>()
  /** The workers that have been told to stop, and whose settings may be out of date. */
  readonly #dismissed = new WeakSet<Worker>()
  readonly #listening = new Map<Worker, Snapshot[]>()
  #retired: Promise<Snapshot> = Promise.resolve([])
  #state: 'starting' | 'serving' | 'stopping' = 'starting'

  private constructor(config: Config, port: number) {
    this.port = port
    this.#config = config
  }

  static async start(config: Config): Promise<Workers> {
    // Settled here, or replacements for all of the workers would take another free port.
    const workers = new Workers(config, config.port || (await findPort(config.host)))
    process.on('exit', () => workers.#kill())
    await Promise.all(Array.from({ length: config.workers }, () => workers.#fork()))
    workers.#state = 'serving'
    return workers
  }

  isHealthy(): boolean {
    return this.#listening.size > 0
  }

  /** A worker that is too busy to report counts with what it last reported. */
  async snapshots(): Promise<Snapshot[]> {
    await Promise.allSettled(
      [...this.#listening.keys()].map((worker) => order(worker, { task: 'report' }, REPORT_TIMEOUT)),
    )
    const living = [...this.#listening.values()].flat()
    return [await this.#retired, ...living]
  }

  /**
   * Purges in three rounds. In the first, every worker stops writing the files and opens those that it is still sending.
   * In the second, the files are deleted. The third is for a worker that started meanwhile and read one before it went.
   */
  async purge(sites: string[], keys: PurgedKeys): Promise<number> {
    const purgeIn = async (worker: Worker, disk: boolean): Promise<number | undefined> =>
      (await order(worker, { task: 'purge', sites, keys, disk }, PURGE_TIMEOUT)).purged
    const forget = (): Promise<(number | undefined)[]> =>
      Promise.all([...this.#started].map((worker) => purgeIn(worker, false)))

    const inMemory = await forget()
    // Each of these deletes all of the files, so it is enough that one lives to the end.
    const deleters = [...this.#listening.keys()].filter((worker) => !this.#dismissed.has(worker))
    const onDisk = await Promise.all(deleters.map((worker) => purgeIn(worker, true)))
    if (onDisk.every((count) => count === undefined)) throw new Error('no worker was running to finish the purge')
    await forget()

    // Several workers may hold one entry, but only one can delete it.
    const deleted = onDisk.reduce((total: number, count = 0) => total + count, 0)
    return Math.max(deleted, ...inMemory.map((count = 0) => count))
  }

  async prepare(config: Config): Promise<void> {
    if (!this.isHealthy()) throw new Error('no worker is running')
    const workers = [...this.#listening.keys()]
    this.#next = { config, workers }
    const orders = workers.map((worker) => order(worker, { task: 'prepare', config }, OPEN_TIMEOUT))
    // Each must be done before it is told to drop what it has prepared.
    await Promise.allSettled(orders)
    await Promise.all(orders)
  }

  async settle(inForce: boolean): Promise<void> {
    const { config = this.#config, workers = [] } = this.#next ?? {}
    this.#next = undefined
    if (inForce) this.#config = config
    // One that has begun since then has the old settings, and is replaced.
    for (const worker of this.#alive) if (inForce && !workers.includes(worker)) this.#dismiss(worker)
    const orders = workers
      .filter((worker) => this.#alive.has(worker))
      .map(async (worker) => {
        this.sites = (await order(worker, { task: 'settle', inForce }, PURGE_TIMEOUT)).sites ?? this.sites
      })
    await Promise.allSettled(orders)
  }

  async stop(): Promise<void> {
    this.#state = 'stopping'
    const exits = [...this.#alive].map((worker) => once(worker, 'exit'))
    for (const worker of this.#alive) this.#dismiss(worker)
    await Promise.race([Promise.allSettled(exits), sleep(this.#config.grace + EXIT_TIMEOUT)])
  }

  #dismiss(worker: Worker): void {
    this.#dismissed.add(worker)
    if (this.#listening.has(worker)) order(worker, { task: 'stop' }, EXIT_TIMEOUT).catch(() => {})
    else worker.process.kill('SIGKILL')
  }

  #kill(): void {
    for (const worker of this.#alive) worker.process.kill('SIGKILL')
  }

  /** Settles when the worker listens, or has failed to. */
  async #fork(): Promise<void> {
    const worker = cluster.fork()
    // For want of descriptors or memory there may be no process, and so no exit to wait for.
    if (worker.process.pid === undefined) throw (await once(worker, 'error'))[0]
    const startedAt = Date.now()
    this.#alive.add(worker)
    rescueHandoffs(worker, () => this.isHealthy())
    return new Promise((resolve, reject) => {
      worker.on('error', reject)
      worker.on('message', ({ snapshots }: Report) => {
        if (snapshots && this.#listening.has(worker)) this.#listening.set(worker, snapshots)
      })
      worker.once('message', async () => {
        if (!this.#alive.has(worker)) return
        this.#started.add(worker)
        try {
          const { sites } = await order(
            worker,
            { task: 'start', config: { ...this.#config, port: this.port }, isReplacement: this.#state === 'serving' },
            OPEN_TIMEOUT,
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
        const end = `worker ${worker.process.pid} ended with ${signal ?? `code ${code}`}`
        reject(new Error(end))
        this.#bury(worker)
        if (this.#state !== 'serving') return
        log(this.#config, 'warn', `${end}; starting another`)
        setTimeout(() => this.#replace(), Date.now() - startedAt < SHORTEST_LIFE ? SHORTEST_LIFE : 0)
      })
    })
  }

  #replace(): void {
    if (this.#state !== 'serving') return
    const living = this.#alive.size
    this.#fork().catch((error) => log(this.#config, 'warn', describeError(error)))
    if (this.#alive.size === living) setTimeout(() => this.#replace(), SHORTEST_LIFE)
  }

  #bury(worker: Worker): void {
    const [last] = this.#listening.get(worker) ?? []
    this.#alive.delete(worker)
    this.#started.delete(worker)
    this.#listening.delete(worker)
    if (!last) return
    // Whoever asked for that snapshot has loaded the module, so this import cannot fail.
    this.#retired = this.#retired.then(async (retired) => (await import('../observe/metrics.ts')).retire(retired, last))
  }
}

// node:cluster accepts each connection in the primary, hands it to a worker, and keeps it open until the worker has
// said that it took it. If the worker dies first, nobody ever answers or closes that connection.

interface Handoff {
  seq: number | undefined
  connection: { close(): void }
}

/** When `worker` ends, passes on the connection that it had not yet taken, or closes it if nobody else is serving. */
function rescueHandoffs({ process: child }: Worker, othersServe: () => boolean): void {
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
    // Held back while a handoff is unanswered, and it is what takes the worker out of the rotation.
    child.emit('disconnect')
    if (othersServe()) child.emit('internalMessage', { cmd: 'NODE_CLUSTER', ack: pending.seq, accepted: false })
    else pending.connection.close()
  })
}

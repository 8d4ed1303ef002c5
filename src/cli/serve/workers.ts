import type { Worker } from 'node:cluster'
import cluster from 'node:cluster'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { describeError } from '../arguments.ts'
import type { Config } from './config.ts'
import { findPort } from './connections.ts'
import type { Gateway, PurgedKeys } from './gateway.ts'
import { warn } from './logs.ts'
import type { Snapshot } from './metrics.ts'
import { order, type Report } from './worker.ts'

/** A worker that dies sooner than this is replaced only after as long again, so that a crash cannot spin. */
const SHORTEST_LIFE = 1000
const REPORT_TIMEOUT = 2000
const PURGE_TIMEOUT = 60_000
/** How long past the grace period a worker may take to exit. */
const EXIT_TIMEOUT = 5000

/** Keeps the wanted number of workers running. */
export class Workers implements Gateway {
  readonly port: number
  readonly #config: Config
  readonly #alive = new Set<Worker>()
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

  healthy(): boolean {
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

  /** The files go only once every worker has stopped writing them, and has opened those that it is still sending. */
  async purge(keys: PurgedKeys): Promise<number> {
    const round = async (disk: boolean): Promise<number[]> => {
      if (!this.healthy()) throw new Error('no worker is running')
      const orders = [...this.#listening.keys()].map((worker) =>
        order(worker, { task: 'purge', keys, disk }, PURGE_TIMEOUT),
      )
      return (await Promise.all(orders)).map(({ purged = 0 }) => purged)
    }
    const [inMemory, onDisk] = [await round(false), await round(true)]
    // Several workers may hold one entry, but only one can delete it.
    return Math.max(
      ...inMemory,
      onDisk.reduce((total, count) => total + count, 0),
    )
  }

  async stop(): Promise<void> {
    this.#state = 'stopping'
    const exits = [...this.#alive].map((worker) => once(worker, 'exit'))
    for (const worker of this.#alive) {
      if (this.#listening.has(worker)) order(worker, { task: 'stop' }, EXIT_TIMEOUT).catch(() => {})
      else worker.process.kill('SIGKILL')
    }
    await Promise.race([Promise.allSettled(exits), sleep(this.#config.grace + EXIT_TIMEOUT)])
  }

  #kill(): void {
    for (const worker of this.#alive) worker.process.kill('SIGKILL')
  }

  /** Settles when the worker listens, or has failed to. */
  async #fork(): Promise<void> {
    const worker = cluster.fork({ SERVE_CONTENT_WORKER_PORT: this.port })
    // For want of descriptors or memory there may be no process, and so no exit to wait for.
    if (worker.process.pid === undefined) throw (await once(worker, 'error'))[0]
    const startedAt = Date.now()
    this.#alive.add(worker)
    rescueHandoffs(worker, () => this.healthy())
    return new Promise((resolve, reject) => {
      worker.on('error', reject)
      worker.on('message', (report: Report) => {
        if (report.failed) return reject(new Error(report.failed))
        if (!this.#alive.has(worker)) return
        this.#listening.set(worker, report.snapshots ?? this.#listening.get(worker) ?? [])
        resolve()
      })
      worker.on('exit', (code, signal) => {
        const end = `worker ${worker.process.pid} ended with ${signal ?? `code ${code}`}`
        // After the worker's last message, which says more.
        setTimeout(reject, 100, new Error(end))
        this.#bury(worker)
        if (this.#state !== 'serving') return
        warn(this.#config, `${end}; starting another`)
        setTimeout(() => this.#replace(), Date.now() - startedAt < SHORTEST_LIFE ? SHORTEST_LIFE : 0)
      })
    })
  }

  #replace(): void {
    if (this.#state !== 'serving') return
    const living = this.#alive.size
    this.#fork().catch((error) => warn(this.#config, describeError(error)))
    if (this.#alive.size === living) setTimeout(() => this.#replace(), SHORTEST_LIFE)
  }

  #bury(worker: Worker): void {
    const [last] = this.#listening.get(worker) ?? []
    this.#alive.delete(worker)
    this.#listening.delete(worker)
    if (!last) return
    // Whoever asked for that snapshot has loaded the module, so this import cannot fail.
    this.#retired = this.#retired.then(async (retired) => (await import('./metrics.ts')).retire(retired, last))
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

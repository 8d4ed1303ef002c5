import cluster, { type Worker } from 'node:cluster'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { describeError } from '../messages.ts'
import type { Config } from './config.ts'
import { type Gateway, startGateway } from './gateway.ts'
import { findPort } from './listen.ts'
import { exitAfterLogs, logStream } from './log-stream.ts'
import type { Snapshot } from './metrics.ts'
import { openSource } from './source.ts'

type Order = 'stop' | 'report'
type Report = { listening: true } | { failed: string } | { snapshots: Snapshot[] }

/** A worker that dies sooner than this is replaced only after as long again, so that a crash cannot spin. */
const SHORTEST_LIFE = 1000
const REPORT_TIMEOUT = 2000
/** How long past the grace period a worker may take to exit. */
const EXIT_TIMEOUT = 5000

/** The worker's side. */
export async function runWorker(config: Config): Promise<void> {
  const report = (message: Report): unknown => process.send?.(message, undefined, undefined, () => {})
  // A terminal or a service manager signals the whole group, and the primary then says when to stop.
  process.on('SIGINT', () => {})
  try {
    const gateway = await startGateway(
      { ...config, port: Number(process.env.SERVE_CONTENT_WORKER_PORT) },
      await openSource(config),
    )
    const stop = (): unknown => gateway.stop().then(exitAfterLogs)
    process.on('SIGTERM', stop)
    process.on('message', async (order: Order) =>
      order === 'stop' ? stop() : report({ snapshots: await gateway.snapshots() }),
    )
    report({ listening: true })
  } catch (error) {
    process.send?.({ failed: describeError(error) } satisfies Report, undefined, undefined, () => process.exit(1))
  }
}

/** The primary's side: keeps the wanted number of workers running. */
export class Workers implements Gateway {
  readonly port: number
  readonly #config: Config
  readonly #log = logStream(process.stderr)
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
    const signal = AbortSignal.timeout(REPORT_TIMEOUT)
    const asked = [...this.#listening.keys()].map((worker) => once(order(worker, 'report'), 'message', { signal }))
    await Promise.allSettled(asked)
    const living = [...this.#listening.values()].flat()
    return [await this.#retired, ...living]
  }

  async stop(): Promise<void> {
    this.#state = 'stopping'
    const exits = [...this.#alive].map((worker) => once(worker, 'exit'))
    for (const worker of this.#alive) {
      if (this.#listening.has(worker)) order(worker, 'stop')
      else worker.process.kill('SIGKILL')
    }
    await Promise.race([Promise.allSettled(exits), sleep(this.#config.grace + EXIT_TIMEOUT)])
  }

  #kill(): void {
    for (const worker of this.#alive) worker.process.kill('SIGKILL')
  }

  /** Settles when the worker listens, or has failed to. */
  #fork(): Promise<void> {
    const worker = cluster.fork({ SERVE_CONTENT_WORKER_PORT: this.port })
    const startedAt = Date.now()
    this.#alive.add(worker)
    return new Promise((resolve, reject) => {
      worker.on('error', reject)
      worker.on('message', (report: Report) => {
        if ('failed' in report) return reject(new Error(report.failed))
        if (!this.#alive.has(worker)) return
        this.#listening.set(worker, 'snapshots' in report ? report.snapshots : [])
        resolve()
      })
      worker.on('exit', (code, signal) => {
        const end = `worker ${worker.process.pid} ended with ${signal ?? `code ${code}`}`
        // After the worker's last message, which says more.
        setTimeout(reject, 100, new Error(end))
        this.#bury(worker)
        if (this.#state !== 'serving') return
        this.#warn(`${end}; starting another`)
        setTimeout(() => this.#replace(), Date.now() - startedAt < SHORTEST_LIFE ? SHORTEST_LIFE : 0)
      })
    })
  }

  #replace(): void {
    if (this.#state === 'serving') this.#fork().catch((error) => this.#warn(describeError(error)))
  }

  #bury(worker: Worker): void {
    const [last] = this.#listening.get(worker) ?? []
    this.#alive.delete(worker)
    this.#listening.delete(worker)
    if (last)
      this.#retired = this.#retired.then(async (retired) => (await import('./metrics.ts')).retire(retired, last))
  }

  /** In the form of the workers' own log lines. */
  #warn(msg: string): void {
    if (['error', 'silent'].includes(this.#config.logLevel)) return
    this.#log.write(`${JSON.stringify({ level: 40, time: Date.now(), pid: process.pid, msg })}\n`)
  }
}

/** A worker that cannot be reached is about to be reported dead. */
function order(worker: Worker, message: Order): Worker {
  worker.send(message, () => {})
  return worker
}

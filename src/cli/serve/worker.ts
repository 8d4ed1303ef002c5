// A worker's side of the group, and the messages between it and the primary.

import type { Worker } from 'node:cluster'
import { describeError } from '../arguments.ts'
import type { Config } from './config.ts'
import { type Gateway, type PurgedKeys, startGateway } from './gateway.ts'
import { exitAfterLogs } from './logs.ts'
import type { Snapshot } from './metrics.ts'
import { openSource } from './source.ts'

type Task = { task: 'stop' | 'report' } | { task: 'purge'; keys: PurgedKeys; disk: boolean }
type Order = Task & { serial: number }

export interface Report {
  /** That of the order which this answers. The first report answers none, and says whether the worker listens. */
  serial?: number
  failed?: string
  snapshots?: Snapshot[]
  purged?: number
}

let lastSerial = 0

export async function runWorker(config: Config): Promise<void> {
  const report = (message: Report, then = (): void => {}): unknown =>
    process.send?.(message, undefined, undefined, then)
  // A terminal or a service manager signals the whole group, and the primary then says when to stop.
  process.on('SIGINT', () => {})
  try {
    const port = Number(process.env.SERVE_CONTENT_WORKER_PORT)
    const gateway = await startGateway({ ...config, port }, await openSource(config))
    process.on('SIGTERM', () => carryOut(gateway, { task: 'stop' }))
    process.on('message', async (order: Order) => {
      const outcome = await carryOut(gateway, order).catch((error) => ({ failed: describeError(error) }))
      report({ ...outcome, serial: order.serial })
    })
    report({})
  } catch (error) {
    report({ failed: describeError(error) }, () => process.exit(1))
  }
}

async function carryOut(gateway: Gateway, order: Task): Promise<Report> {
  if (order.task === 'report') return { snapshots: await gateway.snapshots() }
  if (order.task === 'purge') return { purged: await gateway.purge(order.keys, order.disk) }
  await gateway.stop().then(exitAfterLogs)
  return {}
}

/** For the primary. Resolves when the worker has done the task or has ended, and rejects if that takes too long. */
export function order(worker: Worker, task: Task, timeout: number): Promise<Report> {
  const serial = ++lastSerial
  return new Promise((resolve, reject) => {
    const settle = (report: Report): void => {
      clearTimeout(timer)
      worker.off('message', onReport).off('exit', onExit)
      if (report.failed) reject(new Error(`worker ${worker.process.pid}: ${report.failed}`))
      else resolve(report)
    }
    const onReport = (report: Report): unknown => report.serial === serial && settle(report)
    const onExit = (): void => settle({})
    const timer = setTimeout(settle, timeout, { failed: `no answer within ${timeout} ms` })
    worker.setMaxListeners(0).on('message', onReport).on('exit', onExit)
    // A worker that cannot be reached is about to be reported dead.
    worker.send({ ...task, serial } satisfies Order, () => {})
  })
}

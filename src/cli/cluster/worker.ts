// A worker's side of the group, and the messages between it and the primary.

import type { Worker } from 'node:cluster'
import { describeError, UsageError } from '../arguments.ts'
import type { Config } from '../config/config.ts'
import type { Gateway, LocalGateway, PurgedKeys, SiteFacts } from '../gateway/gateway.ts'
import { exitAfterLogs } from '../observe/logs.ts'
import type { Snapshot } from '../observe/metrics.ts'

/** A worker reads no settings itself, so one that replaces another has those in force, whatever the file says by then. */
type Task =
  | { task: 'start'; config: Config; isReplacement: boolean }
  | { task: 'prepare'; config: Config }
  | { task: 'settle'; inForce: boolean }
  | { task: 'stop' | 'report' }
  | { task: 'purge'; sites: string[]; keys: PurgedKeys; disk: boolean }
type Order = Task & { serial: number }

export interface Report {
  /** That of the order which this answers. The first report answers none, and asks for the settings. */
  serial?: number
  failed?: string
  isUsageError?: boolean
  sites?: SiteFacts[]
  snapshots?: Snapshot[]
  purged?: number
}

let lastSerial = 0

export function runWorker(): void {
  let created: Promise<LocalGateway> | undefined
  let started: Promise<Gateway> | undefined
  // A terminal or a service manager signals the whole group, and the primary then says what to do.
  process.on('SIGINT', () => {}).on('SIGHUP', () => {})
  process.on('SIGTERM', () =>
    started?.then(
      (gateway) => carryOut(gateway, { task: 'stop' }),
      () => {},
    ),
  )
  process.on('message', async (order: Order) => {
    if (order.task === 'start') {
      created = import('../gateway/gateway.ts').then(({ LocalGateway }) => LocalGateway.create(order.config))
      started = created.then((gateway) => gateway.start(order.isReplacement))
    }
    const failure = (error: unknown): Report => ({
      failed: describeError(error),
      isUsageError: error instanceof UsageError,
    })
    // A purge does not wait for the sites to open, which may take minutes.
    const ready: Promise<Gateway> | undefined = order.task === 'purge' ? created : started
    const outcome = await ready?.then((gateway) => carryOut(gateway, order)).catch(failure)
    process.send?.({ ...outcome, serial: order.serial }, undefined, undefined, () => {})
  })
  // An order that came before this would have been lost.
  process.send?.({})
}

async function carryOut(gateway: Gateway, order: Task): Promise<Report> {
  if (order.task === 'report') return { snapshots: await gateway.snapshots() }
  if (order.task === 'purge') return { purged: await gateway.purge(order.sites, order.keys, order.disk) }
  if (order.task === 'prepare') await gateway.prepare(order.config)
  if (order.task === 'settle') await gateway.settle(order.inForce)
  if (order.task === 'stop') await gateway.stop().then(exitAfterLogs)
  return { sites: gateway.sites }
}

/** For the primary. Resolves when the worker has done the task or has ended, and rejects if that takes too long. */
export function order(worker: Worker, task: Task, timeout: number): Promise<Report> {
  const serial = ++lastSerial
  return new Promise((resolve, reject) => {
    const settle = (report: Report): void => {
      clearTimeout(timer)
      worker.off('message', onReport).off('exit', onExit)
      if (report.failed) reject(new (report.isUsageError ? UsageError : Error)(report.failed))
      else resolve(report)
    }
    const onReport = (report: Report): unknown => report.serial === serial && settle(report)
    const onExit = (): void => settle({})
    const timer = setTimeout(settle, timeout, {
      failed: `worker ${worker.process.pid} gave no answer within ${timeout} ms`,
    })
    worker.setMaxListeners(0).on('message', onReport).on('exit', onExit)
    // A worker that cannot be reached is about to be reported dead.
    worker.send({ ...task, serial } satisfies Order, () => {})
  })
}

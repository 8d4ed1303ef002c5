// The worker's side of a cluster, and the messages that pass between a worker and the primary.
import type { Worker } from 'node:cluster'
import { describeError, UsageError } from '../arguments.ts'
import type { Config } from '../config/config.ts'
import type { Gateway, LocalGateway, PurgedKeys, SiteSummary } from '../gateway/gateway.ts'
import { exitAfterLogs } from '../observe/logs.ts'
import type { Snapshot } from '../observe/metrics.ts'

/**
 * A command from the primary to a worker. Workers get their settings from these commands and never read the
 * configuration file. A worker that replaces a dead one therefore runs with the same settings as the others, even if
 * the file has been edited in the meantime.
 */
type Task =
  | { task: 'start'; config: Config; isReplacement: boolean }
  | { task: 'prepare'; config: Config }
  | { task: 'settle'; shouldApply: boolean }
  | { task: 'stop' | 'report' }
  | { task: 'purge'; sites: string[]; keys: PurgedKeys; disk: boolean }
type TaskMessage = Task & { serial: number }

/** A worker's response to a task. */
export interface Report {
  /** The serial number of the task. A worker's first report has none, and only says that it is ready for tasks. */
  serial?: number
  /** The description of the error, if the task failed. */
  failure?: string
  isUsageError?: boolean
  sites?: SiteSummary[]
  snapshots?: Snapshot[]
  /** The number of cache entries that a purge removed. */
  purged?: number
}

/** Makes this process a worker, which runs the tasks that the primary sends and reports their results. */
export function runWorker(): void {
  let created: Promise<LocalGateway> | undefined
  let started: Promise<Gateway> | undefined
  // Ignore SIGINT and SIGHUP. A terminal or a service manager sends them to every process of the cluster, but only the
  // primary should act on them.
  process.on('SIGINT', () => {}).on('SIGHUP', () => {})
  process.on('SIGTERM', () =>
    started?.then(
      (gateway) => runTask(gateway, { task: 'stop' }),
      () => {},
    ),
  )
  process.on('message', async (message: TaskMessage) => {
    if (message.task === 'start') {
      created = import('../gateway/gateway.ts').then(({ LocalGateway }) => LocalGateway.create(message.config))
      started = created.then((gateway) => gateway.start(message.isReplacement))
    }
    const toFailureReport = (error: unknown): Report => ({
      failure: describeError(error),
      isUsageError: error instanceof UsageError,
    })
    // A purge does not wait for the sites to open, which may take minutes.
    const ready: Promise<Gateway> | undefined = message.task === 'purge' ? created : started
    const outcome = await ready?.then((gateway) => runTask(gateway, message)).catch(toFailureReport)
    // The empty callback swallows the error that occurs if the primary has already exited.
    process.send?.({ ...outcome, serial: message.serial }, undefined, undefined, () => {})
  })
  // Tell the primary that the listener is installed. A task that arrived any earlier would have been lost.
  process.send?.({})
}

async function runTask(gateway: Gateway, message: Task): Promise<Report> {
  if (message.task === 'report') return { snapshots: await gateway.snapshots() }
  if (message.task === 'purge') return { purged: await gateway.purge(message.sites, message.keys, message.disk) }
  if (message.task === 'prepare') await gateway.prepare(message.config)
  if (message.task === 'settle') await gateway.settle(message.shouldApply)
  if (message.task === 'stop') await gateway.stop().then(exitAfterLogs)
  return { sites: gateway.sites }
}

/** Sends tasks from the primary to its workers, and matches each report to its task by a serial number. */
export class TaskSender {
  #lastSerial = 0

  /**
   * Resolves to the worker's report, or to an empty report if the worker exits first. Rejects if the task fails or
   * takes longer than `timeoutMs`.
   */
  send(worker: Worker, task: Task, timeoutMs: number): Promise<Report> {
    this.#lastSerial++
    const serial = this.#lastSerial
    return new Promise((resolve, reject) => {
      const finishTask = (report: Report): void => {
        clearTimeout(timer)
        worker.off('message', onReport).off('exit', onExit)
        if (!report.failure) resolve(report)
        else reject(report.isUsageError ? new UsageError(report.failure) : new Error(report.failure))
      }
      const onReport = (report: Report): void => {
        if (report.serial === serial) finishTask(report)
      }
      const onExit = (): void => finishTask({})
      const timer = setTimeout(finishTask, timeoutMs, {
        failure: `worker ${worker.process.pid} gave no answer within ${timeoutMs} ms`,
      })
      worker.setMaxListeners(0).on('message', onReport).on('exit', onExit)
      // Ignore a failure to send. A worker that cannot be reached is about to emit 'exit'.
      worker.send({ ...task, serial } satisfies TaskMessage, () => {})
    })
  }
}

// The default command, which runs the gateway. It starts the gateway, reloads it on SIGHUP, and stops it on
// SIGTERM or SIGINT.
import cluster from 'node:cluster'
import { setTimeout as sleep } from 'node:timers/promises'
import { describeError } from '../arguments.ts'
import { runWorker } from '../cluster/worker.ts'
import { Workers } from '../cluster/workers.ts'
import { certificateFaults, certificateWarnings, checkCertificateChange } from '../config/certificate.ts'
import { type Config, changesNeedingRestart, readConfig } from '../config/config.ts'
import { exposureWarnings, ineffectiveSettingWarnings, unknownVariableWarnings } from '../config/warnings.ts'
import type { Gateway } from '../gateway/gateway.ts'
import { exitAfterLogs, log } from '../observe/logs.ts'
import { bannerOf } from './banner.ts'

const CERTIFICATE_CHECK_INTERVAL_MS = 86_400_000

/** Starts the gateway and installs its signal handlers. In a cluster worker, runs the worker's side instead. */
export async function runServe(args: string[]): Promise<void> {
  if (cluster.isWorker) return runWorker()
  let isStopping = false
  let isReloadDue = false
  const starting = startFromArguments(args)
  // Reloads run one at a time, and only after the gateway has started. A SIGHUP is dropped if a reload is already
  // waiting in the queue, because that reload will read the latest settings.
  let reloadQueue: Promise<unknown> = starting.catch(() => {})
  process.on('SIGHUP', () => {
    if (isReloadDue) return
    isReloadDue = true
    reloadQueue = reloadQueue.then(async () => {
      isReloadDue = false
      const running = await starting.catch(() => undefined)
      if (running && !isStopping) await reload(running, args)
    })
  })
  const running = await starting
  if (!running) return
  const { gateway, config } = running
  setInterval(() => warnOfCertificates(running.config), CERTIFICATE_CHECK_INTERVAL_MS).unref()

  const state = { gateway, config: () => running.config, isStopping: () => isStopping }
  const monitorStarting =
    config.metricsPort === undefined
      ? undefined
      : import('../observe/monitor.ts').then(({ startMonitor }) => startMonitor(state))
  const stop = async (signal: NodeJS.Signals): Promise<void> => {
    // A second Ctrl-C exits at once, with the code that shells use for SIGINT.
    if (isStopping && signal === 'SIGINT') process.exit(130)
    if (isStopping) return
    isStopping = true
    await sleep(running.config.drainDelay)
    monitorStarting?.then((monitor) => monitor.close())
    await gateway.stop()
    exitAfterLogs()
  }
  process.on('SIGTERM', stop).on('SIGINT', stop)

  const monitor = await monitorStarting
  if (!config.quiet) console.log(bannerOf(gateway, config, monitor?.url))
}

/** A gateway that has started, with its current settings. A reload replaces `config`. */
interface Running {
  gateway: Gateway
  config: Config
}

/** Reads the settings and starts the gateway. With `--check`, runs the check instead and returns `undefined`. */
async function startFromArguments(args: string[]): Promise<Running | undefined> {
  const config = await readConfig(args)
  if (config.check) {
    const { runCheck } = await import('./check.ts')
    await runCheck(config)
    return undefined
  }
  for (const message of [...unknownVariableWarnings(), ...config.warnings]) log(config, 'warn', message)
  const gateway = await startGateway(config)
  warnOfSettings({ gateway, config })
  return { gateway, config }
}

async function startGateway(config: Config): Promise<Gateway> {
  if (config.workers > 1) return Workers.start(config)
  // Import the gateway only here, because the primary of a cluster never needs Fastify.
  const { LocalGateway } = await import('../gateway/gateway.ts')
  const gateway = await LocalGateway.create(config)
  return gateway.start()
}

/** Reads the settings again and applies all of them, or none. A failure is logged, and the old settings stay. */
async function reload(running: Running, args: string[]): Promise<void> {
  const { gateway } = running
  try {
    const config = await readConfig(args)
    for (const message of config.warnings) log(config, 'warn', message)
    const restartOnly = changesNeedingRestart(running.config, config)
    if (restartOnly.length > 0) throw new Error(`a change of ${restartOnly.join(', ')} needs a restart`)
    checkCertificateChange(running.config.certificates, config.certificates)
    await gateway.prepare(config)
    await gateway.settle(true)
    running.config = config
    warnOfSettings(running)
    log(config, 'info', 'reloaded')
  } catch (error) {
    log(running.config, 'error', `the old settings stay, since the reload failed: ${describeError(error)}`)
    await gateway.settle(false)
  }
}

/**
 * Logs the problems of the TLS certificates. Even an expired certificate is only logged, because refusing to start with
 * it would turn a restart into a full outage.
 */
function warnOfCertificates(config: Config): void {
  for (const fault of certificateFaults(config.certificates)) log(config, 'error', fault)
  for (const message of certificateWarnings(config)) log(config, 'warn', message)
}

function warnOfSettings({ config, gateway: { sites } }: Running): void {
  warnOfCertificates(config)
  const kinds = sites.flatMap((site) => site.kinds)
  const siteWarnings = sites.flatMap(({ warnings }) => warnings)
  const warnings = [...ineffectiveSettingWarnings(config, kinds), ...siteWarnings, ...exposureWarnings(config)]
  for (const message of new Set(warnings)) log(config, 'warn', message)
}

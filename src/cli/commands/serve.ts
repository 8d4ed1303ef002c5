// The default command, which runs the gateway. It starts the gateway, reloads it on SIGHUP, and stops it on
// SIGTERM or SIGINT.
import cluster from 'node:cluster'
import { setTimeout as sleep } from 'node:timers/promises'
import { describeError, escapeControls } from '../arguments.ts'
import { runWorker } from '../cluster/worker.ts'
import { Workers } from '../cluster/workers.ts'
import { certificateFault, certificateWarnings } from '../config/certificate.ts'
import {
  type Config,
  changesNeedingRestart,
  ineffectiveSettingWarnings,
  readConfig,
  unknownVariableWarnings,
} from '../config/config.ts'
import type { Gateway } from '../gateway/gateway.ts'
import { isLoopback, serverUrl } from '../gateway/listen.ts'
import { exitAfterLogs, log } from '../observe/logs.ts'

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
  setInterval(() => warnOfCertificate(running.config), CERTIFICATE_CHECK_INTERVAL_MS).unref()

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
  if (config.quiet) return
  const served = gateway.sites.map(({ description }, index) =>
    [description, config.sites[index]?.name].filter(Boolean).join(' as '),
  )
  const metrics = monitor ? ` (metrics at ${monitor.url}/metrics)` : ''
  const url = serverUrl(config.host, gateway.port, Boolean(config.tls))
  console.log(`Listening on ${url} and serving ${escapeControls(served.join(', '))}${metrics}`)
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
    // Only a new certificate is checked. A faulty certificate that is already in use must not block other changes.
    const fault = config.tls?.cert !== running.config.tls?.cert && certificateFault(config)
    if (fault) throw new Error(fault)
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
 * Logs the problems of the TLS certificate. Even an expired certificate is only logged, because refusing to start with
 * it would turn a restart into a full outage.
 */
function warnOfCertificate(config: Config): void {
  const fault = certificateFault(config)
  if (fault) log(config, 'error', fault)
  for (const message of certificateWarnings(config)) log(config, 'warn', message)
}

function warnOfSettings({ config, gateway: { sites } }: Running): void {
  warnOfCertificate(config)
  const { metricsPort, metricsHost = '', purgeToken } = config
  const kinds = sites.map(({ kind }) => kind)
  for (const message of [...ineffectiveSettingWarnings(config, kinds), ...sites.flatMap(({ warnings }) => warnings)]) {
    log(config, 'warn', message)
  }
  if (metricsPort !== undefined && !purgeToken && !isLoopback(metricsHost)) {
    log(
      config,
      'warn',
      `/purge is open to all who reach ${metricsHost}; set --purge-token, or --metrics-host 127.0.0.1`,
    )
  }
}

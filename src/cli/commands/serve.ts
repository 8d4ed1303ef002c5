// The life of the command's first process: it starts the gateway, reloads it on SIGHUP, and stops it.
import cluster from 'node:cluster'
import { setTimeout as sleep } from 'node:timers/promises'
import { describeError, printable } from '../arguments.ts'
import { runWorker } from '../cluster/worker.ts'
import { Workers } from '../cluster/workers.ts'
import { certificateFault, certificateWarnings } from '../config/certificate.ts'
import { type Config, idleSettings, needingRestart, readConfig, unknownVariables } from '../config/config.ts'
import type { Gateway } from '../gateway/gateway.ts'
import { isLoopback, urlOf } from '../gateway/listen.ts'
import { exitAfterLogs, log } from '../observe/logs.ts'

const CERTIFICATE_CHECK_INTERVAL_MS = 86_400_000

export async function serve(args: string[]): Promise<void> {
  if (cluster.isWorker) return runWorker()
  let stopping = false
  let isReloadDue = false
  const starting = start(args)
  // One at a time, and none before the start is over. Signals that come meanwhile share the next.
  let turn: Promise<unknown> = starting.catch(() => {})
  process.on('SIGHUP', () => {
    if (isReloadDue) return
    isReloadDue = true
    turn = turn.then(async () => {
      isReloadDue = false
      const running = await starting.catch(() => undefined)
      if (running && !stopping) await reload(running, args)
    })
  })
  const running = await starting
  if (!running) return
  const { gateway, config } = running
  setInterval(() => warnOfCertificate(running.config), CERTIFICATE_CHECK_INTERVAL_MS).unref()

  const state = { gateway, config: () => running.config, isStopping: () => stopping }
  const opening =
    config.metricsPort === undefined
      ? undefined
      : import('../observe/monitor.ts').then(({ startMonitor }) => startMonitor(state))
  const stop = async (signal: NodeJS.Signals): Promise<void> => {
    if (stopping && signal === 'SIGINT') process.exit(130)
    if (stopping) return
    stopping = true
    await sleep(running.config.drainDelay)
    opening?.then((monitor) => monitor.close())
    await gateway.stop()
    exitAfterLogs()
  }
  process.on('SIGTERM', stop).on('SIGINT', stop)

  const monitor = await opening
  if (config.quiet) return
  const served = gateway.sites.map(({ description }, at) =>
    [description, config.sites[at]?.name].filter(Boolean).join(' as '),
  )
  const metrics = monitor ? ` (metrics at ${monitor.url}/metrics)` : ''
  console.log(
    `Listening on ${urlOf(config.host, gateway.port, Boolean(config.tls))} and serving ${printable(served.join(', '))}${metrics}`,
  )
}

interface Running {
  gateway: Gateway
  config: Config
}

/** `undefined` after a check. */
async function start(args: string[]): Promise<Running | undefined> {
  const config = await readConfig(args)
  if (config.check) return (await import('./check.ts')).check(config).then(() => undefined)
  for (const message of [...unknownVariables(), ...config.warnings]) log(config, 'warn', message)
  const gateway = await startGateway(config)
  warnOfSettings({ gateway, config })
  return { gateway, config }
}

async function startGateway(config: Config): Promise<Gateway> {
  if (config.workers > 1) return Workers.start(config)
  // Imported only here, since the primary of several workers never needs Fastify.
  const { LocalGateway } = await import('../gateway/gateway.ts')
  return (await LocalGateway.create(config)).start()
}

/** All of the new settings take effect, or none. */
async function reload(running: Running, args: string[]): Promise<void> {
  const { gateway } = running
  try {
    const config = await readConfig(args)
    for (const message of config.warnings) log(config, 'warn', message)
    const fixed = needingRestart(running.config, config)
    if (fixed.length > 0) throw new Error(`a change of ${fixed.join(', ')} needs a restart`)
    // A certificate that is in use already makes nothing worse, and must not hold up a change to the other settings.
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

/** A certificate that is out of date does not stop a start, since a restart must not turn it into a full outage. */
function warnOfCertificate(config: Config): void {
  const fault = certificateFault(config)
  if (fault) log(config, 'error', fault)
  for (const message of certificateWarnings(config)) log(config, 'warn', message)
}

function warnOfSettings({ config, gateway: { sites } }: Running): void {
  warnOfCertificate(config)
  const { metricsPort, metricsHost = '', purgeToken } = config
  const kinds = sites.map(({ kind }) => kind)
  for (const message of [...idleSettings(config, kinds), ...sites.flatMap(({ warnings }) => warnings)]) {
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

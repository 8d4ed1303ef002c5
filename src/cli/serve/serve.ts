import cluster from 'node:cluster'
import { printable } from '../arguments.ts'
import { type Config, idleSettings } from './config.ts'
import { urlOf } from './connections.ts'
import { type PurgedKeys, startGateway } from './gateway.ts'
import { exitAfterLogs, warn } from './logs.ts'
import { openSource } from './source.ts'
import { runWorker } from './worker.ts'
import { Workers } from './workers.ts'

export async function serve(config: Config): Promise<void> {
  if (cluster.isWorker) return runWorker(config)
  // Also where workers will serve it, so that a bad source is reported once.
  const source = await openSource(config)
  for (const message of idleSettings(config, source.kind)) warn(config, message)
  if (config.workers > 1) await source.store.close?.()
  const gateway = config.workers > 1 ? await Workers.start(config) : await startGateway(config, source)

  let stopping = false
  const stop = (signal: NodeJS.Signals): void => {
    if (stopping && signal === 'SIGINT') process.exit(130)
    if (!stopping) gateway.stop().then(exitAfterLogs)
    stopping = true
  }
  process.on('SIGTERM', stop).on('SIGINT', stop)

  let monitor = ''
  if (config.metricsPort !== undefined) {
    const { startMonitor } = await import('./monitor.ts')
    const watched = {
      snapshots: () => gateway.snapshots(),
      healthy: () => !stopping && gateway.healthy(),
      purge: source.cache && ((keys: PurgedKeys) => gateway.purge(keys)),
    }
    const port = await startMonitor(watched, config.host, config.metricsPort)
    monitor = ` (metrics at ${urlOf(config.host, port)}/metrics)`
  }
  console.log(`Listening on ${urlOf(config.host, gateway.port)} and serving ${printable(source.description)}${monitor}`)
}

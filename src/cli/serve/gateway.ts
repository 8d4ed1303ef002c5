import { executionAsyncResource } from 'node:async_hooks'
import type { Config } from './config.ts'
import { ClientConnections, listen } from './connections.ts'
import { logStream, observe } from './logs.ts'
import type { Snapshot } from './metrics.ts'
import type { OpenSource } from './source.ts'

export type PurgedKeys = string[] | { prefix: string }

/** Something that serves on the content port: this process, or a group of workers. */
export interface Gateway {
  port: number
  healthy(): boolean
  snapshots(): Promise<Snapshot[]>
  /** Gives the number of entries that went. With `disk` false, those on disk stay. */
  purge(keys: PurgedKeys, disk?: boolean): Promise<number>
  /** Takes no new connections, and resolves when the downloads are done or the grace period is over. */
  stop(): Promise<void>
}

export async function startGateway(config: Config, source: OpenSource): Promise<Gateway> {
  // Not before: the primary of several workers never needs Fastify.
  const { createApp } = await import('./app.ts')
  keepTickShape()
  const app = await createApp(config, source)
  const { server } = app
  const { cache } = source
  const accessLog = config.log && logStream(process.stdout)
  if (accessLog) observe(server, (outcome) => accessLog.write(`${JSON.stringify(outcome)}\n`))
  const connections = new ClientConnections(server, config.idleTimeout)
  const snapshot = config.metricsPort === undefined ? undefined : (await import('./metrics.ts')).measure(server, source)
  await app.ready()
  const port = await listen(server, config.host, config.port)
  return {
    port,
    healthy: () => true,
    snapshots: async () => (snapshot ? [await snapshot()] : []),
    purge: async (keys, disk) => (await cache?.purge(keys, { disk })) ?? 0,
    async stop() {
      await connections.drain(config.grace)
      await app.close().catch((err) => app.log.error({ err }, 'the app failed to close'))
    },
  }
}

const kept = new Set<object>()

/**
 * Keeps one of the objects that `process.nextTick` makes. Where a full collection finds none, V8 forgets their shape,
 * and from then on builds each one slowly. A response needs about ten, which then take up to a quarter of its time.
 */
function keepTickShape(): void {
  if (kept.size === 0) process.nextTick(() => kept.add(executionAsyncResource()))
}

import { createServer, type IncomingMessage } from 'node:http'
import { describeError } from '../arguments.ts'
import { listen } from './connections.ts'
import type { Gateway } from './gateway.ts'
import { sum } from './metrics.ts'

/** Without `purge` where there is no cache. */
type Watched = Pick<Gateway, 'healthy' | 'snapshots'> & Partial<Pick<Gateway, 'purge'>>
type MonitorAnswer = [status: number, body: string, headers?: Record<string, string>]

/** Serves /metrics, /healthz and /purge, on a port of their own so that they hide no content and need not be public. */
export function startMonitor(gateway: Watched, host: string, port: number): Promise<number> {
  const server = createServer(async (request, response) => {
    const failure = (error: unknown): MonitorAnswer => [500, `${describeError(error)}\n`]
    const [status, body, headers] = await answer(gateway, request).catch(failure)
    response.writeHead(status, { 'content-type': 'text/plain; charset=utf-8', 'cache-control': 'no-store', ...headers })
    response.end(body)
  })
  return listen(server, host, port)
}

async function answer(gateway: Watched, { method, url = '' }: IncomingMessage): Promise<MonitorAnswer> {
  const [path = ''] = url.split('?', 1)
  if (path === '/healthz') return gateway.healthy() ? [200, 'ok\n'] : [503, 'not serving\n']
  if (path === '/purge') return purge(gateway, method, new URLSearchParams(url.slice(path.length)).getAll('key'))
  if (path !== '/metrics') return [404, 'There are /metrics, /healthz and /purge\n']
  const registry = sum(await gateway.snapshots())
  return [200, await registry.metrics(), { 'content-type': registry.contentType }]
}

async function purge(gateway: Watched, method: string | undefined, keys: string[]): Promise<MonitorAnswer> {
  if (method !== 'POST') return [405, 'Use POST /purge?key=\n', { allow: 'POST' }]
  if (keys.length === 0 || keys.includes('')) return [400, 'Name a key, as in /purge?key=videos/a.mp4\n']
  if (!gateway.purge) return [409, 'This gateway has no cache of an origin\n']
  // A leading slash is probably that of a URL's path, but may be part of a key in a bucket.
  const spellings = new Set(keys.flatMap((key) => [key, key.replace(/^\/(?=.)/, '')]))
  for (const key of spellings) await gateway.purge(key)
  return [200, 'purged\n']
}

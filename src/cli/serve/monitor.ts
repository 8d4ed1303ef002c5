import { createServer, type IncomingMessage } from 'node:http'
import { describeError, formatBytes } from '../arguments.ts'
import { listen } from './connections.ts'
import type { Gateway } from './gateway.ts'
import { sum } from './metrics.ts'

/** Room for 100,000 keys of the usual length. */
const LONGEST_BODY = 16 * 1024 * 1024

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

async function answer(gateway: Watched, request: IncomingMessage): Promise<MonitorAnswer> {
  const { url = '' } = request
  const [path = ''] = url.split('?', 1)
  if (path === '/healthz') return gateway.healthy() ? [200, 'ok\n'] : [503, 'not serving\n']
  if (path === '/purge') return purge(gateway, request, new URLSearchParams(url.slice(path.length)))
  if (path !== '/metrics') return [404, 'There are /metrics, /healthz and /purge\n']
  const registry = sum(await gateway.snapshots())
  return [200, await registry.metrics(), { 'content-type': registry.contentType }]
}

async function purge(gateway: Watched, request: IncomingMessage, query: URLSearchParams): Promise<MonitorAnswer> {
  if (request.method !== 'POST') return [405, 'Use POST /purge?key= or /purge?prefix=\n', { allow: 'POST' }]
  const lines = await readLines(request)
  if (!lines) return [413, `The body may have at most ${formatBytes(LONGEST_BODY)}\n`, { connection: 'close' }]
  const [keys, prefixes] = [[...query.getAll('key'), ...lines], query.getAll('prefix')]
  if (keys.length + prefixes.length === 0 || [...keys, ...prefixes].includes('')) {
    return [400, 'Name a key or a prefix, as in /purge?key=a.mp4 or /purge?prefix=videos/, or put keys in the body\n']
  }
  if (!gateway.purge) return [409, 'This gateway has no cache of an origin\n']
  // A leading slash is probably that of a URL's path, but may be part of a key in a bucket.
  const spellings = (names: string[]): string[] => [
    ...new Set(names.flatMap((name) => [name, name.replace(/^\//, '')])),
  ]
  let count = keys.length > 0 ? await gateway.purge(spellings(keys)) : 0
  for (const prefix of spellings(prefixes)) count += await gateway.purge({ prefix })
  return [200, `purged ${count}\n`]
}

/** The lines that are not empty, or `undefined` if the body is too long. Windows may write it as UTF-16. */
async function readLines(request: IncomingMessage): Promise<string[] | undefined> {
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of request.iterator({ destroyOnReturn: false })) {
    size += chunk.length
    if (size > LONGEST_BODY) return undefined
    chunks.push(chunk)
  }
  const body = Buffer.concat(chunks)
  const charset = { fffe: 'utf-16le', feff: 'utf-16be' }[body.toString('hex', 0, 2)]
  return new TextDecoder(charset)
    .decode(body)
    .split(/\r\n?|\n/)
    .filter(Boolean)
}

// The admin port. It is one of its own, so that it hides no content and need not be public.
import { createHash, timingSafeEqual } from 'node:crypto'
import { createServer, type IncomingMessage } from 'node:http'
import { decodeText, describeError, formatBytes } from '../arguments.ts'
import type { Config } from '../config/config.ts'
import { siteFinder } from '../config/hosts.ts'
import type { Gateway } from '../gateway/gateway.ts'
import { listen, serverUrl } from '../gateway/listen.ts'
import { log } from './logs.ts'
import { sum } from './metrics.ts'

/** Room for 100,000 keys of the usual length. */
const LONGEST_BODY = 16 * 1024 * 1024

interface Watched {
  gateway: Gateway
  /** The settings in force. */
  config(): Config
  isStopping(): boolean
}

type MonitorAnswer = [status: number, body: string, headers?: Record<string, string>]

/** Serves /metrics, /healthz and /purge. */
export async function startMonitor(watched: Watched): Promise<{ url: string; close(): void }> {
  const { metricsHost = '', metricsPort = 0 } = watched.config()
  const server = createServer(async (request, response) => {
    const failure = (error: unknown): MonitorAnswer => [500, `${describeError(error)}\n`]
    const [status, body, headers] = await answer(watched, request).catch(failure)
    response.writeHead(status, { 'content-type': 'text/plain; charset=utf-8', 'cache-control': 'no-store', ...headers })
    response.end(body)
  })
  return { url: serverUrl(metricsHost, await listen(server, metricsHost, metricsPort)), close: () => server.close() }
}

async function answer({ gateway, config, isStopping }: Watched, request: IncomingMessage): Promise<MonitorAnswer> {
  const { url = '' } = request
  const [path = ''] = url.split('?', 1)
  if (path === '/healthz') return !isStopping() && gateway.isHealthy() ? [200, 'ok\n'] : [503, 'not serving\n']
  if (path === '/purge') return purge(gateway, config(), request, new URLSearchParams(url.slice(path.length)))
  if (path !== '/metrics') return [404, 'There are /metrics, /healthz and /purge\n']
  const registry = sum(await gateway.snapshots())
  return [200, await registry.metrics(), { 'content-type': registry.contentType }]
}

async function purge(
  gateway: Gateway,
  config: Config,
  request: IncomingMessage,
  query: URLSearchParams,
): Promise<MonitorAnswer> {
  if (request.method !== 'POST') return [405, 'Use POST /purge?key= or /purge?prefix=\n', { allow: 'POST' }]
  const client = request.socket.remoteAddress
  if (config.purgeToken && !hasToken(request, config.purgeToken)) {
    log(config, 'warn', 'a purge was refused for want of its token', { client })
    return [401, 'Send the purge token as Authorization: Bearer <token>\n', { 'www-authenticate': 'Bearer' }]
  }
  const lines = await readLines(request)
  if (!lines) return [413, `The body may have at most ${formatBytes(LONGEST_BODY)}\n`, { connection: 'close' }]
  const [keys, prefixes] = [[...query.getAll('key'), ...lines], query.getAll('prefix')]
  if (keys.length + prefixes.length === 0 || [...keys, ...prefixes].includes('')) {
    return [400, 'Name a key or a prefix, as in /purge?key=a.mp4 or /purge?prefix=videos/, or put keys in the body\n']
  }
  const host = query.get('host')
  // The gateway's own list is used, since a reload may have changed the sites while the body was arriving.
  const known = gateway.sites
  const picked = host === null ? undefined : siteFinder(known)(host)
  if (host !== null && !picked) return [404, 'No site has this host\n']
  const cached = (picked ? [picked] : known).filter(({ isCached }) => isCached)
  if (cached.length === 0) return [409, `This ${picked ? 'site' : 'gateway'} has no cache of an origin\n`]
  const sites = cached.map(({ name = '' }) => name)
  // A leading slash is probably that of a URL's path, but may be part of a key in a bucket.
  const spellings = (names: string[]): string[] => [
    ...new Set(names.flatMap((name) => [name, name.replace(/^\//, '')])),
  ]
  const asked = { client, site: sites.join() || undefined, keys: keys.slice(0, 10), keyCount: keys.length, prefixes }
  try {
    let count = keys.length > 0 ? await gateway.purge(sites, spellings(keys)) : 0
    for (const prefix of spellings(prefixes)) count += await gateway.purge(sites, { prefix })
    log(config, 'info', 'purged', { ...asked, purged: count })
    return [200, `purged ${count}\n`]
  } catch (error) {
    log(config, 'error', `a purge failed, and has to be repeated: ${describeError(error)}`, asked)
    throw error
  }
}

/** Hashes are compared, so that the time taken shows neither the token nor its length. */
function hasToken({ headers }: IncomingMessage, token: string): boolean {
  const hashOf = (text = ''): Buffer => createHash('sha256').update(text).digest()
  return timingSafeEqual(hashOf(/^bearer +(.*)$/i.exec(headers.authorization ?? '')?.[1]), hashOf(token))
}

/** The lines that are not empty, or `undefined` if the body is too long. */
async function readLines(request: IncomingMessage): Promise<string[] | undefined> {
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of request.iterator({ destroyOnReturn: false })) {
    size += chunk.length
    if (size > LONGEST_BODY) return undefined
    chunks.push(chunk)
  }
  return decodeText(Buffer.concat(chunks))
    .split(/\r\n?|\n/)
    .filter(Boolean)
}

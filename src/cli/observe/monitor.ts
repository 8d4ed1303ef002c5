// The admin server, which serves /metrics, /healthz and /purge. It has its own port, so that these paths hide no
// content and need not be public.
import { createHash, timingSafeEqual } from 'node:crypto'
import { createServer, type IncomingMessage } from 'node:http'
import { decodeText, describeError, formatBytes } from '../arguments.ts'
import type { Config } from '../config/config.ts'
import { hostFinder } from '../config/hosts.ts'
import { isUnder, mountOf, siteFinder } from '../config/routing.ts'
import type { Gateway, SiteSummary } from '../gateway/gateway.ts'
import { listenOn, serverUrl } from '../gateway/listen.ts'
import { log } from './logs.ts'
import { sumSnapshots } from './metrics.ts'

/** The limit for the body of a purge. It leaves room for 100,000 keys of typical length. */
const MAX_BODY_BYTES = 16 * 1024 * 1024

/** The log line of a purge lists at most this many keys. */
const MAX_LOGGED_KEYS = 10

/** The running gateway, as the admin port sees it. */
interface GatewayState {
  gateway: Gateway
  /** Returns the current settings, which a reload may replace. */
  config(): Config
  isStopping(): boolean
}

type AdminResponse = [status: number, body: string, headers?: Record<string, string>]

/** Starts the admin server, and resolves when it is listening. */
export async function startMonitor(state: GatewayState): Promise<{ url: string; close(): void }> {
  const { metricsHost = '', metricsPort = 0 } = state.config()
  const server = createServer(async (request, response) => {
    const toErrorResponse = (error: unknown): AdminResponse => [500, `${describeError(error)}\n`]
    const [status, body, headers] = await handleAdminRequest(state, request).catch(toErrorResponse)
    response.writeHead(status, { 'content-type': 'text/plain; charset=utf-8', 'cache-control': 'no-store', ...headers })
    response.end(body)
  })
  const port = await listenOn(server, metricsHost, metricsPort)
  return { url: serverUrl(metricsHost, port), close: () => server.close() }
}

async function handleAdminRequest(
  { gateway, config, isStopping }: GatewayState,
  request: IncomingMessage,
): Promise<AdminResponse> {
  const { url = '' } = request
  const [path = ''] = url.split('?', 1)
  if (path === '/healthz') return !isStopping() && gateway.isHealthy() ? [200, 'ok\n'] : [503, 'not serving\n']
  if (path === '/purge') return handlePurge(gateway, config(), request, new URLSearchParams(url.slice(path.length)))
  if (path !== '/metrics') return [404, 'There are /metrics, /healthz and /purge\n']
  const registry = sumSnapshots(await gateway.snapshots())
  return [200, await registry.metrics(), { 'content-type': registry.contentType }]
}

/**
 * Handles POST /purge. Keys come from the query and from the body, which has one key per line. The `host` parameter
 * limits the purge to some sites.
 */
async function handlePurge(
  gateway: Gateway,
  config: Config,
  request: IncomingMessage,
  query: URLSearchParams,
): Promise<AdminResponse> {
  if (request.method !== 'POST') return [405, 'Use POST /purge?key= or /purge?prefix=\n', { allow: 'POST' }]
  const client = request.socket.remoteAddress
  if (config.purgeToken && !hasToken(request, config.purgeToken)) {
    log(config, 'warn', 'a purge was refused for want of its token', { client })
    return [401, 'Send the purge token as Authorization: Bearer <token>\n', { 'www-authenticate': 'Bearer' }]
  }
  const lines = await readBodyLines(request)
  if (!lines) return [413, `The body may have at most ${formatBytes(MAX_BODY_BYTES)}\n`, { connection: 'close' }]
  const keys = [...query.getAll('key'), ...lines]
  const prefixes = query.getAll('prefix')
  if (keys.length + prefixes.length === 0 || [...keys, ...prefixes].includes('')) {
    return [400, 'Name a key or a prefix, as in /purge?key=a.mp4 or /purge?prefix=videos/, or put keys in the body\n']
  }
  const host = query.get('host')
  // Use the gateway's list of sites instead of `config`, because a reload may have happened while the body arrived.
  const chosenSites = host === null ? gateway.sites : sitesAt(gateway.sites, host)
  if (chosenSites.length === 0) return [404, `No site has this host${host?.includes('/') ? ' and prefix' : ''}\n`]
  const cachedSites = chosenSites.filter(({ isCached }) => isCached)
  if (cachedSites.length === 0) return [409, `This ${host === null ? 'gateway' : 'site'} has no cache of an origin\n`]
  const sites = cachedSites.map(({ name = '' }) => name)
  const logFields = {
    client,
    site: sites.join() || undefined,
    keys: keys.slice(0, MAX_LOGGED_KEYS),
    keyCount: keys.length,
    prefixes,
  }
  try {
    let count = 0
    for (const mount of new Set(cachedSites.map(mountOf))) {
      const names = cachedSites.filter((site) => mountOf(site) === mount).map(({ name = '' }) => name)
      if (keys.length > 0) count += await gateway.purge(names, withPathVariants(keys, mount))
      const coversSite = prefixes.some((prefix) => `${mount}/`.startsWith(prefix))
      for (const prefix of coversSite ? [''] : withPathVariants(prefixes, mount))
        count += await gateway.purge(names, { prefix })
    }
    log(config, 'info', 'purged', { ...logFields, purged: count })
    return [200, `purged ${count}\n`]
  } catch (error) {
    log(config, 'error', `a purge failed, and has to be repeated: ${describeError(error)}`, logFields)
    throw error
  }
}

/** Returns all sites of a host such as `example.org`, or the one site at an address such as `example.org/media`. */
function sitesAt(sites: SiteSummary[], address: string): SiteSummary[] {
  const slash = address.indexOf('/')
  if (slash < 0) return hostFinder(sites)(address)
  const site = siteFinder(sites)(address.slice(0, slash), address.slice(slash))
  return site && mountOf(site) === mountOf({ prefix: address.slice(slash) }) ? [site] : []
}

/**
 * Returns `names`, plus the keys that they stand for if the user copied them from a URL: `/a.mp4` may mean `a.mp4`, and
 * so may `/media/a.mp4` for the site under the prefix `mount`. The original name is kept too, because a key in a bucket
 * can really start with a slash.
 */
function withPathVariants(names: string[], mount: string): string[] {
  const withoutMount = (name: string): string => (isUnder(name, mount) ? name.slice(mount.length + 1) : name)
  return [...new Set(names.flatMap((name) => [name, name.replace(/^\//, ''), withoutMount(name)]))]
}

/** Checks the bearer token. Hashes are compared, so that the timing reveals neither the token nor its length. */
function hasToken({ headers }: IncomingMessage, token: string): boolean {
  const sha256OfToken = (text = ''): Buffer => createHash('sha256').update(text).digest()
  const sentToken = /^bearer +(.*)$/i.exec(headers.authorization ?? '')?.[1]
  return timingSafeEqual(sha256OfToken(sentToken), sha256OfToken(token))
}

/** Returns the non-empty lines of the request's body, or `undefined` if the body is too large. */
async function readBodyLines(request: IncomingMessage): Promise<string[] | undefined> {
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of request.iterator({ destroyOnReturn: false })) {
    size += chunk.length
    if (size > MAX_BODY_BYTES) return undefined
    chunks.push(chunk)
  }
  return decodeText(Buffer.concat(chunks))
    .split(/\r\n?|\n/)
    .filter(Boolean)
}

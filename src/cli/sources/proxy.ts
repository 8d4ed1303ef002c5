// Sets up an HTTP proxy for requests to origins and for the AWS SDK's credential requests.
import type { Dispatcher, Pool } from 'undici'
import { displayUrl, UsageError } from '../arguments.ts'
import type { OriginSettings } from '../config/config.ts'

/** A request as the AWS SDK passes it to a request handler. */
interface AwsRequest {
  method: Dispatcher.HttpMethod
  protocol: string
  hostname: string
  port?: number
  path: string
  query?: Record<string, string>
  headers: Record<string, string>
  body?: string
}

/**
 * Returns a dispatcher for `--proxy`. Without that flag, HTTP_PROXY and HTTPS_PROXY are used if NODE_USE_ENV_PROXY=1 is
 * set. Returns `undefined` if no proxy is to be used.
 */
export async function proxyDispatcher({ proxy, originConnections }: OriginSettings): Promise<Dispatcher | undefined> {
  const proxies = proxy
    ? { httpProxy: proxyUrl('--proxy', proxy), httpsProxy: '', noProxy: '' }
    : { httpProxy: proxyFromEnvironment('http_proxy'), httpsProxy: proxyFromEnvironment('https_proxy') }
  if (!proxies.httpProxy && !proxies.httpsProxy) return undefined
  // Import the file by its path, because Bun replaces the bare name `undici` with its own stub.
  const undici = await import('undici/index.js')
  return new undici.EnvHttpProxyAgent({
    ...proxies,
    // Do not tunnel plain HTTP, because proxies commonly allow CONNECT only to port 443.
    proxyTunnel: false,
    // Set the connection limit on each pool. Otherwise undici's pool for plain HTTP requests, which are not tunnelled,
    // would have no limit.
    factory: (origin, options: Pool.Options) => new undici.Pool(origin, { ...options, connections: originConnections }),
  })
}

/**
 * Returns the handler with which the AWS SDK reaches STS and SSO. It has a timeout, and uses the proxy if one is
 * set.
 */
export function awsRequestHandler(dispatcher: Dispatcher | undefined, timeoutMs: number): Record<string, unknown> {
  if (!dispatcher) return { requestTimeout: timeoutMs, throwOnRequestTimeout: true }
  return {
    async handle({ method, protocol, hostname, port, path, query, headers, body }: AwsRequest) {
      const search = String(new URLSearchParams(query))
      const response = await dispatcher.request({
        origin: `${protocol}//${hostname}${port ? `:${port}` : ''}`,
        path: search ? `${path}?${search}` : path,
        method,
        headers,
        body,
        signal: AbortSignal.timeout(timeoutMs),
      })
      return { response }
    },
  }
}

/**
 * Returns the proxy URL in the variable `name`, which may be spelled in lower or upper case. Returns an empty string if
 * no proxy applies.
 */
function proxyFromEnvironment(name: string): string {
  const { env } = process
  const text = env.NODE_USE_ENV_PROXY === '1' && (env[name] || env[name.toUpperCase()])
  return text ? proxyUrl(name.toUpperCase(), text) : ''
}

/** Checks and returns the URL of a proxy. As with curl, the scheme may be left out. */
function proxyUrl(name: string, text: string): string {
  const url = text.includes('://') ? text : `http://${text}`
  if (/^https?:/i.test(url) && URL.canParse(url)) return url
  throw new UsageError(`${name} must be an http:// or https:// URL, not "${displayUrl(url)}"`)
}

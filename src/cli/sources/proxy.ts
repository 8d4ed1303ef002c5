import type { Dispatcher, Pool } from 'undici'
import { displayUrl, UsageError } from '../arguments.ts'
import type { SiteConfig } from '../config/config.ts'

/** A request as the AWS SDK hands it over. */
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

/** For `--proxy`, or for the usual variables where NODE_USE_ENV_PROXY=1. Else `undefined`: no proxy is used. */
export async function proxyDispatcher({ proxy, originConnections }: SiteConfig): Promise<Dispatcher | undefined> {
  const proxies = proxy
    ? { httpProxy: proxyUrl('--proxy', proxy), httpsProxy: '', noProxy: '' }
    : { httpProxy: fromEnvironment('http_proxy'), httpsProxy: fromEnvironment('https_proxy') }
  if (!proxies.httpProxy && !proxies.httpsProxy) return undefined
  // Bun answers the bare name with a stand-in of its own.
  const undici = await import('undici/index.js')
  return new undici.EnvHttpProxyAgent({
    ...proxies,
    // Proxies commonly allow a tunnel only to port 443.
    proxyTunnel: false,
    // The pool for requests without a tunnel would otherwise have no limit.
    factory: (origin, options: Pool.Options) => new undici.Pool(origin, { ...options, connections: originConnections }),
  })
}

/** How the AWS SDK reaches STS and SSO: through the proxy if there is one, and never waiting for ever. */
export function awsRequestHandler(dispatcher: Dispatcher | undefined, timeout: number): Record<string, unknown> {
  if (!dispatcher) return { requestTimeout: timeout, throwOnRequestTimeout: true }
  return {
    async handle({ method, protocol, hostname, port, path, query, headers, body }: AwsRequest) {
      const search = String(new URLSearchParams(query))
      const response = await dispatcher.request({
        origin: `${protocol}//${hostname}${port ? `:${port}` : ''}`,
        path: search ? `${path}?${search}` : path,
        method,
        headers,
        body,
        signal: AbortSignal.timeout(timeout),
      })
      return { response }
    },
  }
}

function fromEnvironment(name: string): string {
  const { env } = process
  const text = env.NODE_USE_ENV_PROXY === '1' && (env[name] || env[name.toUpperCase()])
  return text ? proxyUrl(name.toUpperCase(), text) : ''
}

/** As for curl, the scheme may be left out. */
function proxyUrl(name: string, text: string): string {
  const url = text.includes('://') ? text : `http://${text}`
  if (/^https?:/i.test(url) && URL.canParse(url)) return url
  throw new UsageError(`${name} must be an http:// or https:// URL, not "${displayUrl(url)}"`)
}

import { createServer } from 'node:http'
import { describeError } from '../messages.ts'
import type { Gateway } from './gateway.ts'
import { listen } from './listen.ts'
import { sum } from './metrics.ts'

/** Serves /metrics and /healthz, on a port of their own so that they hide no content and need not be public. */
export function startMonitor(
  gateway: Pick<Gateway, 'healthy' | 'snapshots'>,
  host: string,
  port: number,
): Promise<number> {
  async function answer(path: string | undefined): Promise<[status: number, body: string, type?: string]> {
    if (path === '/healthz') return gateway.healthy() ? [200, 'ok\n'] : [503, 'not serving\n']
    if (path !== '/metrics') return [404, 'There are /metrics and /healthz\n']
    const registry = sum(await gateway.snapshots())
    return [200, await registry.metrics(), registry.contentType]
  }
  const server = createServer(async (request, response) => {
    const failure = (error: unknown): [number, string] => [500, `${describeError(error)}\n`]
    const [status, body, type = 'text/plain; charset=utf-8'] = await answer(request.url?.split('?', 1)[0]).catch(
      failure,
    )
    response.writeHead(status, { 'content-type': type, 'cache-control': 'no-store' }).end(body)
  })
  return listen(server, host, port)
}

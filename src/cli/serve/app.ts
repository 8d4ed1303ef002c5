import Fastify, {
  type FastifyError,
  type FastifyInstance,
  type FastifyReply,
  type FastifyRequest,
  type FastifyServerOptions,
  LogController,
} from 'fastify'
import serveContent from '../../index.ts'
import type { Config } from './config.ts'
import { logStream } from './log-stream.ts'
import type { Source } from './source.ts'

/** Room for 1024 ranges in a large file; Node.js allows 16 KiB by itself. */
const LONGEST_HEADERS = 64 * 1024

const EXPOSED_HEADERS = [
  'Accept-Ranges',
  'Age',
  'Content-Disposition',
  'Content-Encoding',
  'Content-Length',
  'Content-Range',
  'ETag',
  'Last-Modified',
  'Repr-Digest',
]

/** The gateway: the plugin over one source, read-only. */
export async function createApp(config: Config, { store, hasFolders }: Source): Promise<FastifyInstance> {
  const { requestTimeout, logLevel } = config
  const app = Fastify({
    ...logging(logLevel),
    logController: new LogController({ disableRequestLogging: true }),
    requestTimeout,
    return503OnClosing: false,
    http: {
      maxHeaderSize: LONGEST_HEADERS,
      requestTimeout,
      headersTimeout: requestTimeout,
      connectionsCheckingInterval: Math.min(requestTimeout, 1000),
    },
  })
  app.removeAllContentTypeParsers()
  app.setNotFoundHandler(answerUnrouted)
  app.setErrorHandler<FastifyError>((err, { method, url, log }) => {
    if ((err.statusCode ?? 500) >= 500) log.error({ err, method, path: url.split('?', 1)[0] }, 'request failed')
    throw err
  })
  if (config.cors) {
    const { default: cors } = await import('@fastify/cors')
    await app.register(cors, { origin: '*', methods: ['GET', 'HEAD'], exposedHeaders: EXPOSED_HEADERS, maxAge: 7200 })
  }
  await app.register(serveContent, {
    store,
    query: true,
    redirect: hasFolders || undefined,
    list: config.list,
    preCompressed: config.precompressed,
    fallback: config.spa ? 'index.html' : undefined,
    maxAge: config.maxAge,
    sandbox: config.sandbox,
  })
  return app
}

/**
 * An app that has a logger times every response and makes a child logger for it, which only debugging needs.
 * Otherwise the app has none, and its requests share one.
 */
function logging(level: Config['logLevel']): Pick<FastifyServerOptions, 'logger' | 'childLoggerFactory'> {
  const logger = { level, stream: logStream(process.stderr) }
  if (level === 'debug') return { logger }
  const { log } = Fastify({ logger })
  return { childLoggerFactory: () => log }
}

function answerUnrouted({ method }: FastifyRequest, reply: FastifyReply): void {
  reply.header('x-content-type-options', 'nosniff')
  if (method === 'GET' || method === 'HEAD') {
    reply.code(404).send({ statusCode: 404, error: 'Not Found', message: 'There is nothing at this path' })
  } else {
    reply.code(405).header('allow', 'GET, HEAD')
    reply.send({ statusCode: 405, error: 'Method Not Allowed', message: 'This gateway only serves GET and HEAD' })
  }
}

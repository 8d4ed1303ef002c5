import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { FastifyInstance } from 'fastify'
import Fastify, { type FastifyServerOptions } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import serveContent from '../../index.ts'
import type { Config } from './config.ts'
import { answerError, answerUnrouted } from './error-pages.ts'
import { logStream } from './logs.ts'
import type { OpenSource } from './source.ts'

/** Room for 1024 ranges in a large file; Node.js allows 16 KiB by itself. */
const LONGEST_HEADERS = 64 * 1024

const EXPOSED_HEADERS = [
  'Accept-Ranges',
  'Age',
  'Cache-Status',
  'Content-Disposition',
  'Content-Encoding',
  'Content-Length',
  'Content-Range',
  'ETag',
  'Last-Modified',
  'Repr-Digest',
]

/** The gateway: the plugin over one source, read-only. */
export async function createApp(config: Config, { store, knowsFolders }: OpenSource): Promise<FastifyInstance> {
  const { requestTimeout, logLevel } = config
  const logger = { level: logLevel, stream: logStream(process.stderr) }
  // An app that has a logger times every response and makes a child logger for it, which only debugging needs.
  const sharedLog = logLevel === 'debug' ? undefined : Fastify({ logger }).log
  const app = Fastify({
    logger: !sharedLog && logger,
    ...withoutRequestLogging(),
    frameworkErrors: answerError,
    requestTimeout,
    return503OnClosing: false,
    http: {
      maxHeaderSize: LONGEST_HEADERS,
      requestTimeout,
      headersTimeout: requestTimeout,
      connectionsCheckingInterval: Math.min(requestTimeout, 1000),
    },
  })
  if (sharedLog) app.setChildLoggerFactory(() => sharedLog).log = sharedLog
  // The gateway reads no bodies, but a user's routes may.
  if (config.plugin.length === 0) app.removeAllContentTypeParsers()
  if (config.cors) {
    const { default: cors } = await import('@fastify/cors')
    await app.register(cors, { origin: '*', methods: ['GET', 'HEAD'], exposedHeaders: EXPOSED_HEADERS, maxAge: 7200 })
  }
  const { errorHandler } = app
  for (const file of config.plugin) await registerUserPlugin(app, file)
  if (app.errorHandler === errorHandler) app.setErrorHandler(answerError)
  try {
    app.setNotFoundHandler(answerUnrouted)
  } catch {
    // A user's plugin has set its own, which Fastify offers no way to ask.
  }
  await app.register(serveContent, {
    store,
    prefix: config.prefix,
    extensions: config.cleanUrls ? 'html' : undefined,
    notFound: config.notFound,
    siteFiles: config.siteFiles,
    compress: config.compress,
    index: config.index.length > 0 ? config.index : undefined,
    dotfiles: config.dotfiles,
    types: Object.fromEntries(config.type),
    headers:
      config.header.length > 0
        ? config.header.map(({ glob, field, value }) => ({ [glob]: { [field]: value } }))
        : undefined,
    relativeRedirect: true,
    tidyPaths: true,
    query: true,
    // An HTTP origin says by its own redirect that a name is a folder.
    redirect: knowsFolders ? undefined : true,
    list: config.list,
    listFormat: config.listFormat,
    zipFolders: config.zipFolders,
    preCompressed: config.precompressed,
    fallback: config.fallback ?? (config.spa ? (config.index[0] ?? 'index.html') : undefined),
    maxAge: config.maxAge,
    sandbox: config.sandbox,
  })
  return app
}

/** Later versions of Fastify warn of the option that earlier ones need. */
function withoutRequestLogging(): Pick<FastifyServerOptions, 'logController' | 'disableRequestLogging'> {
  const options = { disableRequestLogging: true }
  return Fastify.LogController ? { logController: new Fastify.LogController(options) } : options
}

/** Registers the default export of the module `file`, unencapsulated, so that its hooks reach the content's routes. */
async function registerUserPlugin(app: FastifyInstance, file: string): Promise<void> {
  try {
    const { default: exported } = await import(pathToFileURL(resolve(file)).href)
    // A CommonJS module that was compiled from an ES module has its default one level down.
    const plugin = typeof exported === 'function' ? exported : exported?.default
    if (typeof plugin !== 'function') throw new Error('its default export is no function')
    await app.register(fastifyPlugin(plugin))
  } catch (cause) {
    throw new Error(`cannot use the plugin ${file}`, { cause })
  }
}

// The Fastify app of one site.

import type { Server } from 'node:http'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import Fastify, {
  type FastifyBaseLogger,
  type FastifyInstance,
  type FastifyServerOptions,
  type onRequestHookHandler,
} from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import { parseCacheStatus } from '../../core/http/cache-status.ts'
import { withVary } from '../../core/http/negotiation.ts'
import serveContent, { type ServeContentOptions, type Store } from '../../index.ts'
import { describeError } from '../arguments.ts'
import type { Config, SiteConfig } from '../config/config.ts'
import { REMOTE_KINDS } from '../config/flags.ts'
import { errorLog } from '../observe/logs.ts'
import { type Request, type Response, TRACE, type Trace } from '../observe/trace.ts'
import type { OpenSource } from '../sources/source.ts'
import { answerError, answerUnreadable, answerUnrouted } from './error-pages.ts'

export type Handler = (request: Request, response: Response) => void

/** A request's logger knows its trace. */
type Traced = { [TRACE]?: Trace }

const EXPOSED_HEADERS =
  'Accept-Ranges, Age, Cache-Status, Content-Disposition, Content-Encoding, Content-Length, Content-Range, ETag, Last-Modified, Repr-Digest'

/** The plugin over one source, read-only. It does not listen: the gateway gives it the requests for its hosts. */
export async function createApp(
  site: SiteConfig,
  config: Config,
  source: OpenSource,
  server: Server,
): Promise<{ app: FastifyInstance; handle: Handler }> {
  const app = Fastify({
    ...withoutRequestLogging(),
    serverFactory: () => server,
    frameworkErrors: answerError,
    clientErrorHandler: answerUnreadable,
    return503OnClosing: false,
    trustProxy: config.trustProxy.length > 0 && config.trustProxy,
    genReqId: (request: Request) => request[TRACE]?.id ?? 'injected',
  })
  // An app that has a logger of its own times every response and makes a child logger for it, which costs far more.
  const log = createLogger(config).child({ site: site.name })
  app.log = log
  app.setChildLoggerFactory((_parent, _bindings, _options, request: Request) => {
    const own: FastifyBaseLogger & Traced = Object.create(log)
    own[TRACE] = request[TRACE]
    return own
  })
  // The gateway reads no bodies, but a user's routes may.
  if (site.plugin.length === 0) app.removeAllContentTypeParsers()
  if (site.cors || site.corsOrigin.length > 0) app.addHook('onRequest', allowOrigins(site.corsOrigin))
  const { errorHandler } = app
  for (const file of site.plugin) await registerUserPlugin(app, file)
  if (app.errorHandler === errorHandler) app.setErrorHandler(answerError)
  try {
    app.setNotFoundHandler(answerUnrouted)
  } catch {
    // A user's plugin has set its own, which Fastify offers no way to ask.
  }
  const store = config.log && REMOTE_KINDS.includes(source.kind) ? timed(source.store) : source.store
  await app.register(serveContent, { ...optionsOf(site), store, redirect: source.knowsFolders ? undefined : true })
  await app.ready()
  return { app, handle: app.routing as Handler }
}

function optionsOf(site: SiteConfig): ServeContentOptions {
  const unlessEmpty = <Item>(list: Item[]): Item[] | undefined => (list.length > 0 ? list : undefined)
  return {
    prefix: site.prefix,
    extensions: site.cleanUrls ? 'html' : undefined,
    notFound: site.notFound,
    siteFiles: site.siteFiles,
    compress: site.compress,
    index: unlessEmpty(site.index),
    dotfiles: site.dotfiles,
    types: Object.fromEntries(site.type),
    headers: unlessEmpty(site.header.map(({ glob, field, value }) => ({ [glob]: { [field]: value } }))),
    relativeRedirect: true,
    tidyPaths: true,
    query: true,
    list: site.list,
    listFormat: site.listFormat,
    zipFolders: site.zipFolders,
    preCompressed: site.precompressed,
    fallback: site.fallback ?? (site.spa ? (site.index[0] ?? 'index.html') : undefined),
    maxAge: site.maxAge,
    sandbox: site.sandbox,
    linkSecret: unlessEmpty(site.linkSecret),
  }
}

/** Its lines have the id of their request, whose own line in the access log gets their error. */
function createLogger({ logLevel }: Config): FastifyBaseLogger {
  function logMethod(this: Traced, args: unknown[], write: (...args: never[]) => void, level: number): void {
    const trace = this[TRACE]
    const [first, ...rest] = typeof args[0] === 'object' ? args : [{}, ...args]
    const fields: Record<string, unknown> = first instanceof Error ? { err: first } : { ...(first as object) }
    const { code } = Object(fields.err)
    if (trace && fields.err && level >= 50) trace.error ??= describeError(fields.err)
    // Our own stack says nothing of why an origin failed.
    if (/^FST_CONTENT_ORIGIN_/.test(code))
      fields.err = Object.setPrototypeOf({ code, message: describeError(fields.err) }, null)
    // Whoever debugs may go by Fastify's name for it.
    const reqId = logLevel === 'debug' ? trace?.id : undefined
    Reflect.apply(write, this, [{ id: trace?.id, reqId, ...fields }, ...rest])
  }
  return Fastify({
    logger: { level: logLevel, stream: errorLog, hooks: { logMethod } } as FastifyServerOptions['logger'],
  }).log
}

/** Notes how long each request waits for the origin, whether it asks itself or shares another's question. */
function timed(store: Store): Store {
  const open: Store['open'] = async (key, context) => {
    const trace = (context?.log as Traced | undefined)?.[TRACE]
    const start = performance.now()
    let content: Awaited<ReturnType<Store['open']>>
    try {
      content = await store.open(key, context)
      return content
    } finally {
      const cacheStatus = content?.origin?.cacheStatus
      const isHit = cacheStatus !== undefined && !parseCacheStatus(cacheStatus).forwarded
      if (trace && !isHit) trace.originMs = (trace.originMs ?? 0) + performance.now() - start
    }
  }
  return { ...store, open }
}

/** A hook and no plugin, so that a user's plugin is free to register @fastify/cors. No origins means all. */
function allowOrigins(origins: string[]): onRequestHookHandler {
  return ({ method, headers }, reply, done) => {
    const allowed = origins.length === 0 ? '*' : origins.find((origin) => origin === headers.origin)
    if (origins.length > 0) reply.header('vary', 'Origin')
    if (allowed)
      reply.headers({ 'access-control-allow-origin': allowed, 'access-control-expose-headers': EXPOSED_HEADERS })
    if (method !== 'OPTIONS' || !headers['access-control-request-method']) return done()
    const asked = headers['access-control-request-headers']
    reply.headers({
      'access-control-allow-methods': 'GET, HEAD',
      'access-control-max-age': 7200,
      ...(asked && { 'access-control-allow-headers': asked }),
      vary: withVary(reply.getHeader('vary')?.toString(), 'Access-Control-Request-Headers'),
    })
    reply.code(204).send()
  }
}

/** Early versions of Fastify 5 need the option `disableRequestLogging`. Later ones warn of it, and Fastify 6 lacks it. */
function withoutRequestLogging(): Pick<FastifyServerOptions, 'logController'> | { disableRequestLogging: boolean } {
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

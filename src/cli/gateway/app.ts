// Builds the Fastify app of one site. The app serves the site's sources through this package's plugin, and adds logging,
// CORS, the password and the user's plugins.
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
import { EXCLUDED_PATHS, SITE_FILES, type SiteOptions } from '../../site/options.ts'
import type { SiteFiles } from '../../site/site-files.ts'
import { describeError } from '../arguments.ts'
import { type Config, indexesOf, type SiteConfig } from '../config/config.ts'
import { REMOTE_KINDS } from '../config/flags.ts'
import { excludedPathsFinder } from '../config/nesting.ts'
import { mountOf } from '../config/routing.ts'
import { errorLog, LOG_LEVELS } from '../observe/logs.ts'
import { hostOf, type Request, type Response, TRACE, type Trace } from '../observe/trace.ts'
import type { OpenSource } from '../sources/source.ts'
import { handleClientError, handleRequestError, unroutedHandler } from './error-pages.ts'
import { requirePassword } from './passwords.ts'

/** An open source of a site, with the rules that were last read from its `_redirects` and `_headers`. */
export interface SiteSource extends OpenSource {
  siteFiles: SiteFiles
  /** Identifies the source across reloads. Sources with the same identity have the same rule files. */
  identity: string
}

export type Handler = (request: Request, response: Response) => void

/**
 * A request's logger carries the request's `Trace`, the data collected for its access log line. Code that has only the
 * logger can thus add to that data.
 */
type Traced = { [TRACE]?: Trace }

const EXPOSED_HEADERS =
  'Accept-Ranges, Age, Cache-Status, Content-Disposition, Content-Encoding, Content-Length, Content-Range, ETag, Last-Modified, Repr-Digest'

/** Creates a read-only app over `sources`. The app does not listen: the gateway passes requests to `handle`. */
export async function createApp(
  site: SiteConfig,
  config: Config,
  sources: SiteSource[],
  server: Server,
): Promise<{ app: FastifyInstance; handle: Handler }> {
  const app = Fastify({
    ...withoutRequestLogging(),
    serverFactory: () => server,
    frameworkErrors: handleRequestError,
    clientErrorHandler: handleClientError,
    return503OnClosing: false,
    trustProxy: config.trustProxy.length > 0 && config.trustProxy,
    genReqId: (request: Request) => request[TRACE]?.id ?? 'injected',
  })
  // Attach the logger by hand instead of passing Fastify's `logger` option. That option is far slower, because it makes
  // Fastify time every response and create a real child logger for each request.
  const log = createLogger(config).child({ site: site.name })
  app.log = log
  app.setChildLoggerFactory((_parent, _bindings, _options, request: Request) => {
    const requestLog: FastifyBaseLogger & Traced = Object.create(log)
    requestLog[TRACE] = request[TRACE]
    return requestLog
  })
  // The gateway reads no request bodies. Keep the body parsers only if there is a user's plugin, whose routes may need
  // them.
  if (site.plugin.length === 0) app.removeAllContentTypeParsers()
  if (site.cors || site.corsOrigin.length > 0) app.addHook('onRequest', allowOrigins(site.corsOrigin))
  // The password comes after CORS, because browsers send a preflight request without credentials.
  if (site.passwordHashes)
    app.addHook('onRequest', requirePassword(site.passwordHashes, site.name ?? (mountOf(site) || '/')))
  const { errorHandler } = app
  for (const file of site.plugin) await registerUserPlugin(app, file)
  // Set the gateway's error handler only if no plugin from `--plugin` has set its own.
  if (app.errorHandler === errorHandler) app.setErrorHandler(handleRequestError)
  try {
    app.setNotFoundHandler(unroutedHandler(mountOf(site)))
  } catch {
    // A user's plugin has already set a not-found handler. Fastify has no way to check for that beforehand.
  }
  const findExcludedPaths = excludedPathsFinder(site, config.sites)
  const options: SiteOptions = {
    ...pluginOptionsOf(site),
    store: sources.map(({ kind, store }) =>
      config.log && REMOTE_KINDS.includes(kind) ? withOriginTiming(store) : store,
    ),
    index: [...indexesOf(site), ...sources.flatMap(({ index }) => index ?? [])],
    redirect: sources.every(({ redirectsFolders }) => redirectsFolders) ? undefined : true,
    [EXCLUDED_PATHS]: findExcludedPaths && (({ raw }) => findExcludedPaths(hostOf(raw))),
    [SITE_FILES]: sources.map(({ siteFiles }) => siteFiles),
  }
  await app.register(serveContent, options)
  await app.ready()
  return { app, handle: app.routing as Handler }
}

/** Translates the settings of a site into the options of the plugin. */
function pluginOptionsOf(site: SiteConfig): ServeContentOptions {
  const spaPage = site.spa ? indexesOf(site)[0] : undefined
  const unlessEmpty = <Item>(list: Item[]): Item[] | undefined => (list.length > 0 ? list : undefined)
  return {
    prefix: site.prefix,
    extensions: site.cleanUrls ? 'html' : undefined,
    notFound: site.notFound,
    siteFiles: site.siteFiles,
    compress: site.compress,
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
    fallback: site.fallback ?? spaPage,
    maxAge: site.maxAge,
    storedType: site.storedType,
    sandbox: site.sandbox,
    linkSecret: unlessEmpty(site.linkSecret),
  }
}

/** Returns a logger that adds the request's id to each line, and records a request's first error for the access log. */
function createLogger({ logLevel }: Config): FastifyBaseLogger {
  function logMethod(this: Traced, args: unknown[], write: (...args: never[]) => void, level: number): void {
    const trace = this[TRACE]
    const [first, ...rest] = typeof args[0] === 'object' ? args : [{}, ...args]
    const fields: Record<string, unknown> = first instanceof Error ? { err: first } : { ...(first as object) }
    const code = (fields.err as { code?: unknown } | null | undefined)?.code
    if (trace && fields.err && level >= LOG_LEVELS.error) trace.error ??= describeError(fields.err)
    // Log an origin's failure without a stack, because our own stack says nothing about why the origin failed. Give the
    // replacement `err` a null prototype, or the logger's error serializer would add a `type` field to it.
    if (typeof code === 'string' && code.startsWith('FST_CONTENT_ORIGIN_')) {
      fields.err = Object.setPrototypeOf({ code, message: describeError(fields.err) }, null)
    }
    // At debug level, log the request id as `reqId` as well as `id`, because Fastify users will search for `reqId`.
    const reqId = logLevel === 'debug' ? trace?.id : undefined
    Reflect.apply(write, this, [{ id: trace?.id, reqId, ...fields }, ...rest])
  }
  return Fastify({
    logger: { level: logLevel, stream: errorLog, hooks: { logMethod } } as FastifyServerOptions['logger'],
  }).log
}

/**
 * Wraps `store` to record how long each request waits for the origin. Waiting for a fetch that another request started
 * counts too.
 */
function withOriginTiming(store: Store): Store {
  const open: Store['open'] = async (key, context) => {
    const trace = (context?.log as Traced | undefined)?.[TRACE]
    const startedAt = performance.now()
    let content: Awaited<ReturnType<Store['open']>>
    try {
      content = await store.open(key, context)
      return content
    } finally {
      const cacheStatus = content?.origin?.cacheStatus
      const isHit = cacheStatus !== undefined && !parseCacheStatus(cacheStatus).forwarded
      if (trace && !isHit) trace.originMs = (trace.originMs ?? 0) + performance.now() - startedAt
    }
  }
  return { ...store, open }
}

/**
 * Returns a hook that adds CORS headers and responds to preflight requests. An empty list allows every origin.
 * The gateway does not use @fastify/cors, so that a user's plugin is free to register it.
 */
function allowOrigins(origins: string[]): onRequestHookHandler {
  return ({ method, headers }, reply, done) => {
    const allowedOrigin = origins.length === 0 ? '*' : origins.find((origin) => origin === headers.origin)
    if (origins.length > 0) reply.header('vary', 'Origin')
    if (allowedOrigin)
      reply.headers({ 'access-control-allow-origin': allowedOrigin, 'access-control-expose-headers': EXPOSED_HEADERS })
    if (method !== 'OPTIONS' || !headers['access-control-request-method']) return done()
    const requestedHeaders = headers['access-control-request-headers']
    reply.headers({
      'access-control-allow-methods': 'GET, HEAD',
      'access-control-max-age': 7200,
      ...(requestedHeaders && { 'access-control-allow-headers': requestedHeaders }),
      vary: withVary(reply.getHeader('vary')?.toString(), 'Access-Control-Request-Headers'),
    })
    reply.code(204).send()
  }
}

/**
 * Returns the option that turns off Fastify's request log. Early versions of Fastify 5 need `disableRequestLogging`.
 * Later versions warn about that option, and Fastify 6 does not have it.
 */
function withoutRequestLogging(): Pick<FastifyServerOptions, 'logController'> | { disableRequestLogging: boolean } {
  const options = { disableRequestLogging: true }
  return Fastify.LogController ? { logController: new Fastify.LogController(options) } : options
}

/** Registers the default export of the module `file`, unencapsulated, so that its hooks reach the content's routes. */
async function registerUserPlugin(app: FastifyInstance, file: string): Promise<void> {
  try {
    const { default: exported } = await import(pathToFileURL(resolve(file)).href)
    // A CommonJS module that was compiled from an ES module has its default export one level down.
    const plugin = typeof exported === 'function' ? exported : exported?.default
    if (typeof plugin !== 'function') throw new Error('its default export is no function')
    await app.register(fastifyPlugin(plugin))
  } catch (cause) {
    throw new Error(`cannot use the plugin ${file}`, { cause })
  }
}

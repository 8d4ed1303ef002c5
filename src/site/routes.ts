import type { FastifyError, FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { OwnStore } from '../core/content/types.ts'
import { withoutSignature } from '../core/http/url.ts'
import { deliver, MAX_REOPENS } from '../core/response/deliver.ts'
import { beginExchange } from '../core/response/exchange.ts'
import type { Settings } from '../core/response/options.ts'
import { SiteHeaders } from './always-headers.ts'
import type { ServeContentOptions } from './options.ts'
import { resolve } from './resolve.ts'
import { Site } from './site.ts'
import { hasDotParameter } from './urls.ts'

/** By server, so that a store under several prefixes is closed once. */
const storesToClose = new WeakMap<object, Set<OwnStore>>()

export function addSiteRoutes(app: FastifyInstance, options: ServeContentOptions, settings: Settings): void {
  const site = new Site(options, settings)
  const earlyErrorHandler = app.errorHandler
  const mount = `/${options.prefix ?? ''}`.replace(/^\/+/, '/').replace(/\/+$/, '')
  const hasParameters = (app.prefix + mount).includes(':')
  const route = {
    method: ['GET', 'HEAD'],
    // Keeps the routes out of @fastify/swagger's documents.
    schema: { hide: true } as object,
    ...(options.constraints && { constraints: options.constraints }),
    ...(options.config && { config: options.config }),
    ...(options.logLevel && { logLevel: options.logLevel }),
    ...(options.linkSecret && { logSerializers: { req: withoutSignatures(app) } }),
    // A route keeps the error handler of the moment it is added, which would miss one set after `await register`.
    errorHandler(error: FastifyError, request: FastifyRequest, reply: FastifyReply): unknown {
      if (app.errorHandler === earlyErrorHandler) throw error
      return app.errorHandler(error, request, reply)
    },
    ...options.routeOptions,
    handler(request: FastifyRequest, reply: FastifyReply): void {
      const alwaysHeaders = new SiteHeaders(site)
      const exchange = beginExchange(reply, settings.onDone, alwaysHeaders)
      if (hasParameters && hasDotParameter(request)) exchange.sender.notFound()
      else deliver(exchange, () => resolve({ site, request, scope: exchange.scope, alwaysHeaders }), MAX_REOPENS)
    },
  }
  app.route({ ...route, url: `${mount}/*` })

  const bareUrl = bareMountUrl(app, mount, options)
  if (bareUrl !== undefined) app.route({ ...route, url: bareUrl })

  const own = site.backends.map(({ store }) => store)
  const stores = storesToClose.get(app.server) ?? new Set()
  storesToClose.set(app.server, stores)
  for (const store of own) stores.add(store)
  app.addHook('onClose', async () => {
    const close = async (store: OwnStore): Promise<unknown> => stores.delete(store) && store.close?.()
    const report = (err: unknown): void => app.log.error({ err }, 'a store failed to close')
    await Promise.all(own.map((store) => close(store).catch(report)))
  })
}

/** The app's own way to log a request, less the signature of its link. */
function withoutSignatures({ log }: FastifyInstance): (request: FastifyRequest) => unknown {
  const serialize =
    Reflect.get(log, Symbol.for('pino.serializers'))?.req ?? (({ method, url }: FastifyRequest) => ({ method, url }))
  return (request) => {
    const logged = serialize(request)
    return typeof logged?.url === 'string' ? { ...logged, url: withoutSignature(logged.url) } : logged
  }
}

/** The route for the mount point without its slash, which the wildcard does not match, if one is wanted. */
function bareMountUrl(app: FastifyInstance, mount: string, options: ServeContentOptions): string | undefined {
  const bare = (app.prefix + mount).replace(/\/$/, '')
  if (!bare || app.hasRoute({ method: 'GET', url: bare, constraints: options.constraints })) return undefined
  const { ignoreTrailingSlash, routerOptions } = app.initialConfig
  if ((options.redirect ?? options.relativeRedirect) || ignoreTrailingSlash || routerOptions?.ignoreTrailingSlash)
    return mount
  if (!options.fallback || /:[^/]*$/.test(bare)) return undefined
  // An empty parameter matches the same path, but leaves the app free to add a route of its own there later.
  const url = `${mount}:bare(^$)`
  return app.hasRoute({ method: 'GET', url: app.prefix + url, constraints: options.constraints }) ? undefined : url
}

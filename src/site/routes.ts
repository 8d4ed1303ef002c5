// Adds the Fastify routes of a site, and closes the site's stores with the app.

import type { FastifyError, FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { OwnStore } from '../core/content/types.ts'
import { withoutSignature } from '../core/http/url.ts'
import { deliver, MAX_REOPENS } from '../core/response/deliver.ts'
import { beginExchange } from '../core/response/exchange.ts'
import type { Settings } from '../core/response/options.ts'
import { OutageWatch } from '../core/response/outage.ts'
import { SiteHeaders } from './always-headers.ts'
import type { ServeContentOptions } from './options.ts'
import { isBehindPassword } from './passwords.ts'
import { resolveSiteRequest } from './resolve.ts'
import { Site } from './site.ts'
import { hasDotParameter } from './urls.ts'

/**
 * Under this key, the app's server holds the set of stores that are still to be closed. All encapsulation contexts
 * share the server, so a store is closed only once, even if it is mounted under several prefixes.
 */
const OPEN_STORES = Symbol('open stores')

/** Adds the GET and HEAD routes that serve `options.root` or `options.store` under `options.prefix`. */
export function addSiteRoutes(app: FastifyInstance, options: ServeContentOptions, settings: Settings): void {
  const site = new Site(options, settings, app.log)
  const initialErrorHandler = app.errorHandler
  const mount = `/${options.prefix ?? ''}`.replace(/^\/+/, '/').replace(/\/+$/, '')
  const hasParameters = (app.prefix + mount).includes(':')
  const route = {
    method: ['GET', 'HEAD'],
    // This flag keeps the routes out of @fastify/swagger's documents.
    schema: { hide: true } as object,
    ...(options.constraints && { constraints: options.constraints }),
    ...(options.config && { config: options.config }),
    ...(options.logLevel && { logLevel: options.logLevel }),
    ...(options.linkSecret && { logSerializers: { req: redactingSerializer(app) } }),
    // Look up the app's error handler at the time of the error. Fastify chooses a route's error handler while it adds
    // the route, so it would miss a handler that the app sets after `await register`.
    errorHandler(error: FastifyError, request: FastifyRequest, reply: FastifyReply): unknown {
      if (app.errorHandler === initialErrorHandler) throw error
      return app.errorHandler(error, request, reply)
    },
    ...options.routeOptions,
    handler(request: FastifyRequest, reply: FastifyReply): void {
      const alwaysHeaders = new SiteHeaders(site)
      if (isBehindPassword(request)) alwaysHeaders.markPrivate()
      const exchange = beginExchange(reply, settings.onDone, alwaysHeaders)
      if (hasParameters && hasDotParameter(request)) {
        exchange.sender.notFound()
        return
      }
      const outage = new OutageWatch((header) => alwaysHeaders.note('cache-status', header))
      const routed = { site, request, scope: exchange.scope, alwaysHeaders, outage }
      deliver(exchange, () => resolveSiteRequest(routed), MAX_REOPENS)
    },
  }
  app.route({ ...route, url: `${mount}/*` })

  const bareUrl = bareMountUrl(app, mount, options)
  if (bareUrl !== undefined) app.route({ ...route, url: bareUrl })

  closeStoresWithApp(app, site)
}

/** Closes the site's stores when the app closes, except for stores that another site has closed already. */
function closeStoresWithApp(app: FastifyInstance, site: Site): void {
  const siteStores = site.backends.map(({ store }) => store)
  const openStores: Set<OwnStore> = Reflect.get(app.server, OPEN_STORES) ?? new Set()
  Reflect.set(app.server, OPEN_STORES, openStores)
  for (const store of siteStores) openStores.add(store)

  async function closeOnce(store: OwnStore): Promise<void> {
    const wasOpen = openStores.delete(store)
    try {
      if (wasOpen) await store.close?.()
    } catch (err) {
      app.log.error({ err }, 'a store failed to close')
    }
  }
  app.addHook('onClose', async () => {
    for (const { health } of site.backends) health?.close()
    await Promise.all(siteStores.map(closeOnce))
  })
}

/** Returns a log serializer that wraps the app's request serializer and removes a link's signature from the URL. */
function redactingSerializer({ log }: FastifyInstance): (request: FastifyRequest) => unknown {
  const appSerializer = Reflect.get(log, Symbol.for('pino.serializers'))?.req
  const serialize = appSerializer ?? (({ method, url }: FastifyRequest) => ({ method, url }))
  return (request) => {
    const logged = serialize(request)
    return typeof logged?.url === 'string' ? { ...logged, url: withoutSignature(logged.url) } : logged
  }
}

/**
 * Returns the URL for an extra route that matches the mount point without a trailing slash. The wildcard route does not
 * match that path. Returns `undefined` if the options need no such route, or if the app already has a route there.
 */
function bareMountUrl(app: FastifyInstance, mount: string, options: ServeContentOptions): string | undefined {
  const bare = (app.prefix + mount).replace(/\/$/, '')
  if (!bare || app.hasRoute({ method: 'GET', url: bare, constraints: options.constraints })) return undefined
  const { ignoreTrailingSlash, routerOptions } = app.initialConfig
  const hasSlashRedirect = options.redirect ?? options.relativeRedirect
  if (hasSlashRedirect || ignoreTrailingSlash || routerOptions?.ignoreTrailingSlash) return mount
  if (!options.fallback || /:[^/]*$/.test(bare)) return undefined
  // Append a parameter that matches only the empty string. The route still matches the mount point, but Fastify will
  // not report a duplicate if the app later adds its own route for that path.
  const url = `${mount}:bare(^$)`
  return app.hasRoute({ method: 'GET', url: app.prefix + url, constraints: options.constraints }) ? undefined : url
}

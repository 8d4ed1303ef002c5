// Adds the routes of the @fastify/static replacement. By default there is one wildcard route. With `wildcard: false`
// there is one route for each file.

import { posix, sep } from 'node:path'
import type { FastifyError, FastifyInstance, FastifyReply, FastifyRequest, RouteOptions } from 'fastify'
import picomatch from 'picomatch'
import type { Mount } from './call.ts'
import { walkTree } from './list.ts'
import { errors } from './options.ts'
import { addTrailingSlash, decodePath, hasDotfile, isCanonical, prefixPattern } from './paths.ts'
import { serveFile } from './resolve.ts'

type AddRoute = (url: string, handler: RouteOptions['handler'], config?: object) => void

export async function addRoutes(app: FastifyInstance, mount: Mount): Promise<void> {
  const { constraints, logLevel, schemaHide, wildcard = true } = mount.options
  // Do not look up the app's error handler until an error occurs, because the handler may be set after this plugin is
  // registered.
  const errorHandler = (error: FastifyError, request: FastifyRequest, reply: FastifyReply): unknown => {
    if (error?.code !== 'ERR_STREAM_PREMATURE_CLOSE') return app.errorHandler(error, request, reply)
    request.raw.destroy()
  }
  const addRoute: AddRoute = (url, handler, config) => {
    const schema = { hide: schemaHide ?? true } as object
    app.route({ method: ['HEAD', 'GET'], url, handler, config, schema, constraints, logLevel, errorHandler })
  }
  if (wildcard) addWildcard(mount, addRoute)
  else await addEachFile(mount, addRoute)
}

/** Adds the wildcard route. With `redirect`, also adds a route that redirects `/prefix` to `/prefix/`. */
function addWildcard(mount: Mount, addRoute: AddRoute): void {
  const { prefix, roots, options } = mount
  let pattern: RegExp | undefined
  addRoute(`${prefix}*`, (request, reply) => {
    // `pattern` matches the part of the URL before the wildcard. Build it on the first request, because the route's
    // full URL, with the prefixes of the enclosing plugins, is not available earlier.
    pattern ??= prefixPattern(request.routeOptions.url ?? '')
    const path = decodePath(request.raw.url ?? '') ?? ''
    const mountPoint = pattern.exec(path)?.[0]
    if (mountPoint === undefined) return reply.callNotFound()
    if (!isCanonical(path)) throw new errors.FST_STATIC_FORBIDDEN_PATH()
    const rest = path.slice(mountPoint.length)
    serveFile(mount, reply, { pathname: rest.startsWith('/') ? rest : `/${rest}`, roots })
  })
  if (options.redirect !== true || !options.prefix || options.prefix === prefix) return
  addRoute(options.prefix, (request, reply) => {
    const location = addTrailingSlash(request.url)
    // `location` is undefined if the URL already ends in a slash. That happens when the router ignores trailing slashes
    // and sends `/prefix/` to this route too. In that case, serve the root folder instead of redirecting.
    if (location) reply.redirect(location, 301)
    else serveFile(mount, reply, { pathname: '/', roots })
  })
}

/** Adds a route for each file that exists now. If several roots have the same path, the first root gets the route. */
async function addEachFile(mount: Mount, addRoute: AddRoute): Promise<void> {
  const { prefix, options, settings } = mount
  const isIgnored = picomatch(options.globIgnore ?? [], { dot: true })
  const routedUrls = new Set<string>()
  const addFileRoute = (url: string, pathname: string, root: string): void => {
    if (url === '' || routedUrls.has(url)) return
    routedUrls.add(url)
    const target = { pathname, roots: [root] }
    addRoute(url, (_request, reply) => serveFile(mount, reply, target), { file: pathname, rootPath: root })
  }
  // Double each colon, which would otherwise start a parameter. Names with a star get no route, because the router has
  // no way to escape a star.
  const urlOf = (name: string): string => prefix + name.replaceAll(':', '::')
  const isVisible = (name: string): boolean => (options.serveDotFiles || !hasDotfile(name)) && !name.includes('*')

  for (const root of mount.roots.map((path) => path.replaceAll(sep, '/').replace(/\/?$/, '/'))) {
    for await (const { name, stats } of walkTree(root, isVisible)) {
      if (stats.isDirectory() || isIgnored(name)) continue
      addFileRoute(urlOf(name), `/${name}`, root)
      const basename = posix.basename(name)
      if (!settings.indexes.includes(basename)) continue
      const folder = name.slice(0, -basename.length)
      addFileRoute(urlOf(folder), `/${folder}`, root)
      if (options.redirect === true) addFileRoute(urlOf(folder).replace(/\/$/, ''), `/${folder}`.slice(0, -1), root)
    }
  }
}

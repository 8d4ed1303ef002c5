import { posix, sep } from 'node:path'
import type { FastifyError, FastifyInstance, FastifyReply, FastifyRequest, RouteOptions } from 'fastify'
import picomatch from 'picomatch'
import type { Mount } from './call.ts'
import { walk } from './list.ts'
import { errors } from './options.ts'
import { decodePath, hasDotfile, isCanonical, prefixPattern, withTrailingSlash } from './paths.ts'
import { serveFile } from './resolve.ts'

type AddRoute = (url: string, handler: RouteOptions['handler'], config?: object) => void

export async function addRoutes(app: FastifyInstance, mount: Mount): Promise<void> {
  const { constraints, logLevel, schemaHide, wildcard = true } = mount.options
  // The app's error handler is looked up late, since it may be set after this plugin is registered.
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

function addWildcard(mount: Mount, addRoute: AddRoute): void {
  const { prefix, roots, options } = mount
  let pattern: RegExp | undefined
  addRoute(`${prefix}*`, (request, reply) => {
    // Only now is the route known with the prefixes of the plugins around this one.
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
    const location = withTrailingSlash(request.url)
    // A router that ignores trailing slashes brings the URL with one here as well.
    if (location) reply.redirect(location, 301)
    else serveFile(mount, reply, { pathname: '/', roots })
  })
}

/** Of several roots, the first that has a path gets its route. */
async function addEachFile(mount: Mount, addRoute: AddRoute): Promise<void> {
  const { prefix, options, settings } = mount
  const isIgnored = picomatch(options.globIgnore ?? [], { dot: true })
  const taken = new Set<string>()
  const add = (url: string, pathname: string, root: string): void => {
    if (url === '' || taken.has(url)) return
    taken.add(url)
    const target = { pathname, roots: [root] }
    addRoute(url, (_request, reply) => serveFile(mount, reply, target), { file: pathname, rootPath: root })
  }
  // A colon would start a parameter, and the router has no way to spell a star.
  const urlOf = (name: string): string => prefix + name.replaceAll(':', '::')
  const isVisible = (name: string): boolean => (options.serveDotFiles || !hasDotfile(name)) && !name.includes('*')

  for (const root of mount.roots.map((path) => path.replaceAll(sep, '/').replace(/\/?$/, '/'))) {
    for await (const { name, stats } of walk(root, isVisible)) {
      if (stats.isDirectory() || isIgnored(name)) continue
      add(urlOf(name), `/${name}`, root)
      const basename = posix.basename(name)
      if (!settings.indexes.includes(basename)) continue
      const folder = name.slice(0, -basename.length)
      add(urlOf(folder), `/${folder}`, root)
      if (options.redirect === true) add(urlOf(folder).replace(/\/$/, ''), `/${folder}`.slice(0, -1), root)
    }
  }
}

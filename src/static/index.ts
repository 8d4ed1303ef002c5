// The entry point of the @fastify/static replacement. It offers the interface of @fastify/static 11, and sends files
// with this package's own response code.

import type { FastifyInstance, FastifyPluginAsync, FastifyReply } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import { formatDisposition } from '../core/http/disposition.ts'
import { serveContent } from '../plugin.ts'
import { type Mount, RootStores } from './call.ts'
import { checkRoots, checkStaticOptions, errors, toSendSettings } from './options.ts'
import { sendFile } from './resolve.ts'
import { addRoutes } from './routes.ts'
import type * as types from './types.ts'

declare module 'fastify' {
  interface FastifyReply {
    /** Sends the file `filename` from `rootPath`, or from the plugin's `root` if no `rootPath` is given. */
    sendFile(filename: string, rootPath?: string): FastifyReply
    sendFile(filename: string, options?: types.SendOptions): FastifyReply
    sendFile(filename: string, rootPath?: string, options?: types.SendOptions): FastifyReply
    /** Sends a file as `sendFile` does, and makes browsers save it under `filename` or under its own name. */
    download(filepath: string, options?: types.SendOptions): FastifyReply
    download(filepath: string, filename?: string): FastifyReply
    download(filepath: string, filename?: string, options?: types.SendOptions): FastifyReply
  }
}

type CallOptions = types.SendOptions & { root?: string }

async function registerStatic(app: FastifyInstance, options: types.FastifyStaticOptions): Promise<void> {
  const roots = checkRoots(options, app.log)
  checkStaticOptions(options)
  const givenPrefix = options.prefix ?? '/'
  const prefix = options.prefixAvoidTrailingSlash || givenPrefix.endsWith('/') ? givenPrefix : `${givenPrefix}/`
  const mount: Mount = { options, settings: toSendSettings(options), roots, prefix, stores: new RootStores(roots) }

  await app.register(serveContent)
  app.addHook('onClose', () => mount.stores.close())
  if (options.decorateReply !== false) addReplyDecorators(app, mount)
  if (options.serve !== false) await addRoutes(app, mount)
}

/** Adds `reply.sendFile` and `reply.download`. Both accept their options as the second or the third argument. */
function addReplyDecorators(app: FastifyInstance, mount: Mount): void {
  app.decorateReply(
    'sendFile',
    function (this: FastifyReply, path: string, root?: string | CallOptions, lastArgument?: CallOptions) {
      const options = typeof root === 'object' ? root : lastArgument
      return sendFile(mount, this, path, typeof root === 'string' ? root : options?.root, options)
    },
  )
  app.decorateReply(
    'download',
    function (this: FastifyReply, path: string, name?: string | CallOptions, lastArgument?: CallOptions) {
      const options = typeof name === 'object' ? name : lastArgument
      this.header('content-disposition', formatDisposition('attachment', typeof name === 'string' ? name : path))
      return sendFile(mount, this, path, options?.root, options)
    },
  )
}

type Plugin = FastifyPluginAsync<types.FastifyStaticOptions>

// Register under the name of @fastify/static, to satisfy plugins that declare that package as a dependency.
const plugin: Plugin = fastifyPlugin(registerStatic, { name: '@fastify/static', fastify: '5.x' })
const fastifyStatic = Object.assign(plugin, { default: plugin, fastifyStatic: plugin, errors })

declare namespace fastifyStatic {
  type ExtendedInformation = types.ExtendedInformation
  type FastifyStaticOptions = types.FastifyStaticOptions
  type ListDir = types.ListDir
  type ListFile = types.ListFile
  type ListJsonRender = types.ListJsonRender
  type ListOptions = types.ListOptions
  type ListOptionsHtmlFormat = types.ListOptionsHtmlFormat
  type ListOptionsJsonFormat = types.ListOptionsJsonFormat
  type ListRender = types.ListRender
  type SendOptions = types.SendOptions
}

export type * from './types.ts'
// The export named 'module.exports' is what `require()` returns.
export { errors, fastifyStatic, fastifyStatic as default, fastifyStatic as 'module.exports' }

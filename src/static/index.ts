// The interface of @fastify/static 11, over this package's own way of sending a file.

import type { FastifyInstance, FastifyPluginAsync, FastifyReply } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import { formatDisposition } from '../core/http/disposition.ts'
import { serveContent } from '../plugin.ts'
import { type Mount, Stores } from './call.ts'
import { checkOptions, checkRoots, errors, toSendSettings } from './options.ts'
import { sendFile } from './resolve.ts'
import { addRoutes } from './routes.ts'
import type * as types from './types.ts'

declare module 'fastify' {
  interface FastifyReply {
    /** Answers with the file under `rootPath`, or else under the plugin's `root`. */
    sendFile(filename: string, rootPath?: string): FastifyReply
    sendFile(filename: string, options?: types.SendOptions): FastifyReply
    sendFile(filename: string, rootPath?: string, options?: types.SendOptions): FastifyReply
    /** Like `sendFile`, and makes browsers save it: under `filename`, or its own name. */
    download(filepath: string, options?: types.SendOptions): FastifyReply
    download(filepath: string, filename?: string): FastifyReply
    download(filepath: string, filename?: string, options?: types.SendOptions): FastifyReply
  }
}

type CallOptions = types.SendOptions & { root?: string }

async function register(app: FastifyInstance, options: types.FastifyStaticOptions): Promise<void> {
  const roots = checkRoots(options, app.log)
  checkOptions(options)
  const given = options.prefix ?? '/'
  const prefix = options.prefixAvoidTrailingSlash || given.endsWith('/') ? given : `${given}/`
  const mount: Mount = { options, settings: toSendSettings(options), roots, prefix, stores: new Stores(roots) }

  await app.register(serveContent)
  app.addHook('onClose', () => mount.stores.close())
  if (options.decorateReply !== false) decorate(app, mount)
  if (options.serve !== false) await addRoutes(app, mount)
}

function decorate(app: FastifyInstance, mount: Mount): void {
  app.decorateReply(
    'sendFile',
    function (this: FastifyReply, path: string, root?: string | CallOptions, last?: CallOptions) {
      const options = typeof root === 'object' ? root : last
      return sendFile(mount, this, path, typeof root === 'string' ? root : options?.root, options)
    },
  )
  app.decorateReply(
    'download',
    function (this: FastifyReply, path: string, name?: string | CallOptions, last?: CallOptions) {
      const options = typeof name === 'object' ? name : last
      this.header('content-disposition', formatDisposition('attachment', typeof name === 'string' ? name : path))
      return sendFile(mount, this, path, options?.root, options)
    },
  )
}

type Plugin = FastifyPluginAsync<types.FastifyStaticOptions>

// The name satisfies plugins that declare @fastify/static as a dependency.
const plugin: Plugin = fastifyPlugin(register, { name: '@fastify/static', fastify: '5.x' })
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
// The last name is what `require` gives.
export { errors, fastifyStatic, fastifyStatic as default, fastifyStatic as 'module.exports' }

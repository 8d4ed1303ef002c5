// The Fastify plugin. It adds `reply.sendContent`. If `root` or `store` is given, it also adds the routes of a site.
import type { FastifyInstance, FastifyPluginAsync, FastifyReply } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import { watchHooks } from './core/fastify/reply.ts'
import { Compressor } from './core/response/compressor.ts'
import {
  DEFAULT_SETTINGS,
  type SendContentOptions,
  type Settings,
  type Source,
  withOptions,
} from './core/response/options.ts'
import { sendContent } from './core/response/send-content.ts'
import { SENDER, Sender } from './core/response/sender.ts'
import { checkPluginOptions, type ServeContentOptions } from './site/options.ts'
import { addSiteRoutes } from './site/routes.ts'
import { leaveRoomForConnections } from './stores/shared/descriptors.ts'

declare module 'fastify' {
  interface FastifyReply {
    /**
     * Sends `source` as the response, handling range requests, conditional requests and HEAD. If the source is
     * `undefined` or `null`, the not-found handler runs instead.
     */
    sendContent(source: Source, options?: SendContentOptions): this
  }
}

/**
 * The key of the default settings on a Fastify instance. Child instances inherit the settings through their prototype.
 */
const DEFAULTS = Symbol('sendContent defaults')

function defaultsOf(app: FastifyInstance): Settings {
  return Reflect.get(app, DEFAULTS) ?? DEFAULT_SETTINGS
}

async function registerServeContent(app: FastifyInstance, options: ServeContentOptions): Promise<void> {
  checkPluginOptions(options)
  // The plugin may be registered several times, but the decorators and hooks are added only once.
  if (!app.hasReplyDecorator('sendContent')) {
    app.decorateReply('sendContent', function (this: FastifyReply, source, sendOptions) {
      return sendContent(this, defaultsOf(this.server), source, sendOptions)
    })
    app.decorateReply(SENDER, null)
    watchHooks(app)
    // Remove the listener before adding it, so that the server has it only once. The plugin may also be registered in a
    // sibling Fastify context, which shares the same server.
    app.server.off('connection', leaveRoomForConnections).on('connection', leaveRoomForConnections)
    app.addHook('onError', (_request, reply, error, done) => {
      Sender.of(reply)?.yieldTo(error)
      done()
    })
  }
  const settings = withOptions(defaultsOf(app), options, options.types)
  if (options.compress !== undefined) settings.compressor = options.compress ? Compressor.shared() : undefined
  // With `root` or `store`, the options apply only to this site's routes, and do not become the defaults of
  // `reply.sendContent`. Otherwise a site's `maxAge` could apply to private content that other handlers send.
  if (options.root || options.store) addSiteRoutes(app, options, settings)
  else Reflect.set(app, DEFAULTS, settings)
}

/** The plugin, for `app.register`. It adds `reply.sendContent`, and serves `root` or `store` if either is given. */
export const serveContent: FastifyPluginAsync<ServeContentOptions> = fastifyPlugin(registerServeContent, {
  name: 'fastify-serve-content',
  fastify: '5.x',
})

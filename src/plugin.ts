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
    /** Answers with `source`, honouring ranges, conditions and HEAD. `undefined` runs the not-found handler. */
    sendContent(source: Source, options?: SendContentOptions): this
  }
}

/** Kept on the Fastify instance, whose children inherit it. */
const DEFAULTS = Symbol('sendContent defaults')

function defaultsOf(app: FastifyInstance): Settings {
  return Reflect.get(app, DEFAULTS) ?? DEFAULT_SETTINGS
}

async function register(app: FastifyInstance, options: ServeContentOptions): Promise<void> {
  checkPluginOptions(options)
  if (!app.hasReplyDecorator('sendContent')) {
    app.decorateReply('sendContent', function (this: FastifyReply, source, sendOptions) {
      return sendContent(this, defaultsOf(this.server), source, sendOptions)
    })
    app.decorateReply(SENDER, null)
    watchHooks(app)
    app.server.off('connection', leaveRoomForConnections).on('connection', leaveRoomForConnections)
    app.addHook('onError', (_request, reply, error, done) => {
      Sender.of(reply)?.yieldTo(error)
      done()
    })
  }
  const settings = withOptions(defaultsOf(app), options, options.types)
  if (options.compress !== undefined) settings.compressor = options.compress ? Compressor.shared() : undefined
  // The options of a registration with routes stay with those routes: a site's `maxAge` must not reach private content.
  if (options.root || options.store) addSiteRoutes(app, options, settings)
  else Reflect.set(app, DEFAULTS, settings)
}

export const serveContent: FastifyPluginAsync<ServeContentOptions> = fastifyPlugin(register, {
  name: 'fastify-serve-content',
  fastify: '5.x',
})

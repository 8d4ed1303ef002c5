import { isUint8Array } from 'node:util/types'
import type { FastifyReply } from 'fastify'
import { originOf } from '../content/description.ts'
import { blobContent, bufferContent } from '../content/sources.ts'
import type { AnyContent, Awaitable, Content, StreamContent } from '../content/types.ts'
import { ignore } from '../content/waiting.ts'
import { InvalidSource } from '../errors.ts'
import { stopHooks } from '../fastify/reply.ts'
import { deliver, NOT_FOUND } from './deliver.ts'
import { Exchange, runCleanUp } from './exchange.ts'
import { checkSendOptions, type SendContentOptions, type Settings, type Source, withOptions } from './options.ts'

export function sendContent(
  reply: FastifyReply,
  defaults: Settings,
  source: Awaitable<Source>,
  options?: SendContentOptions,
): FastifyReply {
  if (Exchange.isAnswered(reply)) {
    reply.log.warn('sendContent() ignored: this reply is already being answered')
    // It may be the very content that is being sent, so it is closed with that.
    const owner = Exchange.of(reply) ?? { own: (unsent: AnyContent) => runCleanUp(reply, () => unsent.close?.()) }
    Promise.resolve(source)
      .then((unsent) => adopt(owner, unsent))
      .catch(ignore)
    return reply
  }
  const exchange = new Exchange(stopHooks(reply))
  deliver(exchange, async () => {
    const content = adopt(exchange, await source)
    if (options) checkSendOptions(options)
    if (!content || originOf(content).folder) {
      reply.log.debug('sendContent() got no content; open(key, { log: request.log }) says why')
      return NOT_FOUND
    }
    return { kind: 'content', content, options, settings: options ? withOptions(defaults, options) : defaults }
  })
  return reply
}

/** Makes `source` content that `owner` closes, or throws if it is none. */
export function adopt(owner: Pick<Exchange, 'own'>, source: Source): AnyContent | undefined {
  if (source === undefined || source === null) return undefined
  if (isUint8Array(source)) return bufferContent(source)
  if (source instanceof Blob) return blobContent(source)
  owner.own(source)
  if (source.size === undefined && typeof (source as StreamContent).stream === 'function') return source
  if (source.size === undefined || typeof (source as Content).read !== 'function') {
    throw new InvalidSource(
      'it needs "size" and "read"; wrap a string in bufferContent() and a stream in streamContent()',
    )
  }
  if (Number.isSafeInteger(source.size) && source.size >= 0) return source
  throw new InvalidSource('"size" must be a whole number, 0 or more')
}

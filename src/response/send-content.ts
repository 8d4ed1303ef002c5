import type { FastifyReply } from 'fastify'
import { blobContent, bufferContent } from '../content/buffer.ts'
import { ignore } from '../content/bytes.ts'
import type { AnyContent, Awaitable, Content, StreamContent } from '../content/types.ts'
import { InvalidSource } from '../errors.ts'
import { Belongings } from './belongings.ts'
import { deliver } from './deliver.ts'
import { Exchange } from './exchange.ts'
import { checkSendOptions, type SendContentOptions, type Settings, type Source, withOptions } from './options.ts'

export function sendContent(
  reply: FastifyReply,
  defaults: Settings,
  source: Awaitable<Source>,
  options?: SendContentOptions,
): FastifyReply {
  const earlier = Exchange.of(reply)
  if (reply.sent || reply.raw.headersSent || earlier?.handedOver === false) {
    reply.log.warn('sendContent() ignored: this reply is already being answered')
    // It may be the very content that is being sent, so it is closed with that.
    const belongings = earlier?.belongings ?? new Belongings(reply.log)
    if (!earlier) belongings.release()
    Promise.resolve(source)
      .then((unsent) => adopt(belongings, unsent))
      .catch(ignore)
    return reply
  }
  const exchange = new Exchange(reply)
  exchange.claimSent()
  deliver(exchange, async () => {
    const content = adopt(exchange.belongings, await source)
    if (options) checkSendOptions(options)
    return content && { content, options, settings: options ? withOptions(defaults, options) : defaults }
  })
  return reply
}

/** Makes `source` content among `belongings`, or throws if it is none. */
export function adopt(belongings: Belongings, source: Source): AnyContent | undefined {
  if (source === undefined || source === null) return undefined
  if (source instanceof Uint8Array) return bufferContent(source)
  if (source instanceof Blob) return blobContent(source)
  belongings.own(source)
  if (source.size === undefined && typeof (source as StreamContent).stream === 'function') return source
  if (source.size === undefined || typeof (source as Content).read !== 'function') {
    throw new InvalidSource(
      'it needs "size" and "read"; wrap a string in bufferContent() and a stream in streamContent()',
    )
  }
  if (Number.isSafeInteger(source.size) && source.size >= 0) return source
  throw new InvalidSource('"size" must be a whole number, 0 or more')
}

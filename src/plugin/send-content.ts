import type { FastifyReply } from 'fastify'
import { blobContent, bufferContent } from '../content/buffer.ts'
import type { AnyContent, Awaitable, Content, StreamContent } from '../content/types.ts'
import { InvalidSource } from '../errors.ts'
import { deliver } from './deliver.ts'
import { Exchange, runCleanUp } from './exchange.ts'
import { checkSendOptions, type SendContentOptions, type Settings, type Source, withOptions } from './options.ts'

export function sendContent(
  reply: FastifyReply,
  defaults: Settings,
  source: Awaitable<Source>,
  options?: SendContentOptions,
): FastifyReply {
  if (Exchange.isTaken(reply)) {
    reply.log.warn('sendContent() ignored: this reply is already being answered')
    const close = (unsent: Source): unknown => (unsent as AnyContent | undefined)?.close?.()
    runCleanUp(reply, () => Promise.resolve(source).then(close, () => {}))
    return reply
  }
  const exchange = new Exchange(reply)
  deliver(exchange, async () => {
    const content = adopt(exchange, await source)
    if (options) checkSendOptions(options)
    return content && { content, options, settings: options ? withOptions(defaults, options) : defaults }
  })
  return reply
}

/** Makes `source` content that the exchange owns, or throws if it is none. */
export function adopt(exchange: Exchange, source: Source): AnyContent | undefined {
  if (source === undefined || source === null) return undefined
  if (source instanceof Uint8Array) return bufferContent(source)
  if (source instanceof Blob) return blobContent(source)
  if (typeof (source as Content).read === 'function' && source.size !== undefined) {
    exchange.own(source)
    if (Number.isSafeInteger(source.size) && source.size >= 0) return source
    throw new InvalidSource('"size" must be a whole number, 0 or more')
  }
  if (typeof (source as StreamContent).stream === 'function' && source.size === undefined) return exchange.own(source)
  if (typeof source.close === 'function') exchange.own(source)
  throw new InvalidSource(
    'it needs "size" and "read"; wrap a string in bufferContent() and a stream in streamContent()',
  )
}

import { isUint8Array } from 'node:util/types'
import type { FastifyReply } from 'fastify'
import { blobContent, bufferContent } from '../content/buffer.ts'
import { ignore } from '../content/bytes.ts'
import type { AnyContent, Awaitable, Content, StreamContent } from '../content/types.ts'
import { InvalidSource } from '../errors.ts'
import { deliver, NOT_FOUND } from './deliver.ts'
import { Disposables } from './disposables.ts'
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
    const disposables = earlier?.disposables ?? new Disposables(reply.log)
    if (!earlier) disposables.release()
    Promise.resolve(source)
      .then((unsent) => adopt(disposables, unsent))
      .catch(ignore)
    return reply
  }
  const exchange = new Exchange(reply)
  exchange.markSent()
  deliver(exchange, async () => {
    const content = adopt(exchange.disposables, await source)
    if (options) checkSendOptions(options)
    if (!content || content.folderMarker) {
      reply.log.debug('sendContent() got no content; open(key, { log: request.log }) says why')
      return NOT_FOUND
    }
    return { kind: 'content', content, options, settings: options ? withOptions(defaults, options) : defaults }
  })
  return reply
}

/** Makes `source` content among `disposables`, or throws if it is none. */
export function adopt(disposables: Disposables, source: Source): AnyContent | undefined {
  if (source === undefined || source === null) return undefined
  if (isUint8Array(source)) return bufferContent(source)
  if (source instanceof Blob) return blobContent(source)
  disposables.own(source)
  if (source.size === undefined && typeof (source as StreamContent).stream === 'function') return source
  if (source.size === undefined || typeof (source as Content).read !== 'function') {
    throw new InvalidSource(
      'it needs "size" and "read"; wrap a string in bufferContent() and a stream in streamContent()',
    )
  }
  if (Number.isSafeInteger(source.size) && source.size >= 0) return source
  throw new InvalidSource('"size" must be a whole number, 0 or more')
}

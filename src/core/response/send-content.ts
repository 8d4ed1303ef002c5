import type { FastifyInstance, FastifyReply } from 'fastify'
import { ignore } from '../../util/waiting.ts'
import { isPromise } from '../content/bytes.ts'
import { isSameVersion, isSeekable, metadataOf, originOf } from '../content/description.ts'
import type { AnyContent, Awaitable, Memo, Metadata, OpenContext, ReadContext } from '../content/types.ts'
import { InvalidSource } from '../errors.ts'
import { stopHooks } from '../fastify/reply.ts'
import { readHint } from '../http/plan.ts'
import { adopt } from './adopt.ts'
import { deliver, NOT_FOUND } from './deliver.ts'
import { beginExchange, type Exchange, takesRanges } from './exchange.ts'
import {
  checkSendOptions,
  type HeldSource,
  type SendContentOptions,
  type Settings,
  type Source,
  withOptions,
} from './options.ts'
import { type ResponseScope, runCleanUp } from './scope.ts'
import { Sender } from './sender.ts'

/** What other libraries call these options. */
const MISNAMED = Object.entries({ filename: ['download', 'inline', 'name'], contentType: ['type'] } as const)

/** What `sendContent` remembers between the requests of one app. */
interface AppState {
  /** The misnamed options that the app has already been warned about. */
  warned: Set<string>
  /** A memo for the latest version of each content object that the app has sent. */
  memos: WeakMap<AnyContent, Memo & Metadata & { size: number }>
}

const APP_STATE = Symbol('sendContent state')

/** Returns the state of `app`. It is kept on the HTTP server, which all encapsulation contexts of an app share. */
function stateOf(app: FastifyInstance): AppState {
  const server: FastifyInstance['server'] & { [APP_STATE]?: AppState } = app.server
  server[APP_STATE] ??= { warned: new Set(), memos: new WeakMap() }
  return server[APP_STATE]
}

export function sendContent(
  reply: FastifyReply,
  defaults: Settings,
  source: Source,
  options?: SendContentOptions,
): FastifyReply {
  if (Sender.isAnswered(reply)) {
    reply.log.warn('sendContent() ignored: this reply is already being answered')
    // It may be the very content that is being sent, so it is closed with that.
    const owner = Sender.of(reply)?.scope ?? {
      own: (unsent: AnyContent) => runCleanUp(reply.log, () => unsent.close?.()),
    }
    if (typeof source !== 'function') adoptSoon(owner, source).catch(ignore)
    return reply
  }
  const settings = options ? withOptions(defaults, options) : defaults
  const exchange = beginExchange(stopHooks(reply), settings.onDone)
  deliver(exchange, async () => {
    const opened = await adoptSoon(exchange.scope, typeof source === 'function' ? source(contextOf(exchange)) : source)
    if (options) checkSendOptions(options)
    if (options) warnOfMisnamed(reply, Object(options))
    if (!opened || originOf(opened).folder) {
      reply.log.debug('sendContent() got no content; with (context) => store.open(key, context) the log says why')
      return NOT_FOUND
    }
    const content = withSize(opened, options?.size)
    const memo = memoOf(reply.server, content, options?.etag ?? content.etag)
    return { kind: 'content', content, options, settings, memo }
  })
  return reply
}

/** A stream is taken over at once, or an error that is on its way would find no listener. */
async function adoptSoon(
  owner: Pick<ResponseScope, 'own'>,
  source: HeldSource | PromiseLike<HeldSource>,
): Promise<AnyContent | undefined> {
  const held = source as Awaitable<HeldSource>
  return adopt(owner, isPromise(held) ? await held : held)
}

function contextOf(exchange: Exchange): OpenContext & ReadContext {
  const { method, headers, log } = exchange.reply.request
  return exchange.scope.withSignal({ log, hint: readHint(method, takesRanges(exchange.reply) ? headers : {}) })
}

/** Seekable content knows its own size. Database drivers give a big integer as a string. */
function withSize(content: AnyContent, size: unknown): AnyContent {
  if (isSeekable(content)) return content
  const given = size ?? content.streamSize
  if (given === undefined) return content
  if (!/^\d{1,15}$/.test(String(given))) throw new InvalidSource('"size" must be a whole number, 0 or more')
  const stream = content.stream.bind(content)
  return { ...metadataOf(content), origin: originOf(content), streamSize: Number(given), stream }
}

/** The same object under the same tag has the same bytes. */
function memoOf(app: FastifyInstance, content: AnyContent, etag: string | null | undefined): Memo | undefined {
  if (!etag || !isSeekable(content) || content.read.memo) return undefined
  const version = { etag: String(etag), size: content.size, lastModified: content.lastModified }
  const { memos } = stateOf(app)
  const known = memos.get(content)
  if (known && isSameVersion(known, version)) return known
  memos.set(content, version)
  return version
}

function warnOfMisnamed({ server: app, log }: FastifyReply, options: SendContentOptions): void {
  for (const [wrong, rights] of MISNAMED) {
    if (!(wrong in options) || rights.some((right) => right in options)) continue
    const { warned } = stateOf(app)
    if (warned.has(wrong)) continue
    warned.add(wrong)
    log.warn(`sendContent() has no option "${wrong}"; use "${rights.join('" or "')}"`)
  }
}

// Implements `reply.sendContent`. It turns the app's source and options into content, and passes that to `deliver`.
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

/** Option names from other libraries, each with the names that this plugin uses instead. */
const MISNAMED_OPTIONS = Object.entries({ filename: ['download', 'inline', 'name'], contentType: ['type'] } as const)

/** Cached facts about one version of some content, such as its sniffed type. The other fields identify that version. */
type VersionMemo = Memo & Metadata & { size: number }

/** What `sendContent` remembers between the requests of one app. */
interface AppState {
  /** The misnamed options that the app has already been warned about. */
  warned: Set<string>
  /** Caches facts such as the sniffed type for each content object that was sent. Only the latest version is kept. */
  memos: WeakMap<AnyContent, VersionMemo>
}

const APP_STATE = Symbol('sendContent state')

/** Returns the state of `app`. It is kept on the HTTP server, which all encapsulation contexts of an app share. */
function stateOf(app: FastifyInstance): AppState {
  const server: FastifyInstance['server'] & { [APP_STATE]?: AppState } = app.server
  server[APP_STATE] ??= { warned: new Set(), memos: new WeakMap() }
  return server[APP_STATE]
}

/** Begins the response for `source`, and returns `reply` at once. Failures go to Fastify's error handler. */
export function sendContent(
  reply: FastifyReply,
  defaults: Settings,
  source: Source,
  options?: SendContentOptions,
): FastifyReply {
  if (Sender.hasResponseBegun(reply)) {
    reply.log.warn('sendContent() ignored: this reply is already being answered')
    // The source of this ignored call must still be closed. Close it only after the response in progress has ended,
    // because that response could be sending the very same content.
    const owner = Sender.of(reply)?.scope ?? {
      own: (unsent: AnyContent) => runCleanUp(reply.log, () => unsent.close?.()),
    }
    if (typeof source !== 'function') awaitAndAdopt(owner, source).catch(ignore)
    return reply
  }
  const settings = options ? withOptions(defaults, options) : defaults
  const exchange = beginExchange(stopHooks(reply), settings.onDone)
  deliver(exchange, async () => {
    const opened = await awaitAndAdopt(
      exchange.scope,
      typeof source === 'function' ? source(openContextFor(exchange)) : source,
    )
    if (options) {
      checkSendOptions(options)
      // A JavaScript caller may pass a primitive, on which the `in` operator would throw.
      if (typeof options === 'object' || typeof options === 'function') warnOfMisnamed(reply, options)
    }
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

/**
 * Converts `source` into content, which `owner` will close later. `source` is awaited only if it is a promise, because
 * a stream needs its 'error' listener at once. After an `await`, an error that was already scheduled would be
 * unhandled.
 */
async function awaitAndAdopt(
  owner: Pick<ResponseScope, 'own'>,
  source: HeldSource | PromiseLike<HeldSource>,
): Promise<AnyContent | undefined> {
  const held = source as Awaitable<HeldSource>
  return adopt(owner, isPromise(held) ? await held : held)
}

/** Returns the context for a source function, which can pass it on to `store.open`. */
function openContextFor(exchange: Exchange): OpenContext & ReadContext {
  const { method, headers, log } = exchange.reply.request
  return exchange.scope.withSignal({ log, hint: readHint(method, takesRanges(exchange.reply) ? headers : {}) })
}

/**
 * Applies the `size` option to stream content. Seekable content is returned unchanged, because it knows its own size. A
 * string of digits is accepted, because database drivers return big integers as strings.
 */
function withSize(content: AnyContent, size: unknown): AnyContent {
  if (isSeekable(content)) return content
  const given = size ?? content.streamSize
  if (given === undefined) return content
  if (!/^\d{1,15}$/.test(String(given))) throw new InvalidSource('"size" must be a whole number, 0 or more')
  const stream = content.stream.bind(content)
  return { ...metadataOf(content), origin: originOf(content), streamSize: Number(given), stream }
}

/**
 * Returns the object that caches facts about `content`, such as its sniffed type, between requests. The facts are
 * reused while the same `content` object is sent with the same entity tag, because its bytes are then assumed to be
 * unchanged. Returns `undefined` if `content.read` already has such a cache in its `memo` property.
 */
function memoOf(app: FastifyInstance, content: AnyContent, etag: string | null | undefined): Memo | undefined {
  if (!etag || !isSeekable(content) || content.read.memo) return undefined
  const version: VersionMemo = { etag: String(etag), size: content.size, lastModified: content.lastModified }
  const { memos } = stateOf(app)
  const known = memos.get(content)
  if (known && isSameVersion(known, version)) return known
  memos.set(content, version)
  return version
}

/** Warns if `options` uses an option name from another library. Each app is warned only once about each name. */
function warnOfMisnamed({ server: app, log }: FastifyReply, options: SendContentOptions): void {
  for (const [wrongName, rightNames] of MISNAMED_OPTIONS) {
    if (!(wrongName in options) || rightNames.some((rightName) => rightName in options)) continue
    const { warned } = stateOf(app)
    if (warned.has(wrongName)) continue
    warned.add(wrongName)
    log.warn(`sendContent() has no option "${wrongName}"; use "${rightNames.join('" or "')}"`)
  }
}

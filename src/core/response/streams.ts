// Decides how much of a stream waits before the headers go out, and types the stream by what has come until then.
import { Budget } from '../../util/budget.ts'
import { isSeekable, originOf } from '../content/description.ts'
import { Lookahead } from '../content/sources.ts'
import type { StreamContent } from '../content/types.ts'
import type { ResolvedType } from '../media-type/choose.ts'
import { typeFrom, typeOfEncoded } from '../media-type/resolve.ts'
import { SNIFF_WINDOW_BYTES, sniffStream } from '../media-type/sniff.ts'
import type { Body } from './body-stream.ts'
import type { Exchange } from './exchange.ts'
import type { Representation, Selection } from './representation.ts'

/** A stream that ends within this gets a Content-Length, and one that fails within it a clean error. */
const DEFAULT_HOLD_BACK = 64 * 1024
const EVENT_STREAM = /^text\/event-stream\s*(;|$)/i
/** What an origin without a length has sent is passed on this long after its headers. */
const ORIGIN_WAIT_MS = 500
/** Bytes that have already arrived get this long to be read, even where the wait for the origin is over. */
const MIN_WAIT_MS = 50

const heldBack = new Budget('streams', 64 * 1024 * 1024)

interface OpenedStream {
  type: ResolvedType
  length: number | undefined
  body: Body | undefined
  /** Whether the client is to get each chunk as it comes. */
  isLive: boolean
}

/** Reads as much of `content` as must wait. `known` is its type, where that needs no sniffing. */
export async function openStream(
  exchange: Exchange,
  selection: Selection,
  { content, naming, encoding }: Representation & { content: StreamContent },
  { known, wantsBody }: { known: ResolvedType | undefined; wantsBody: boolean },
): Promise<OpenedStream> {
  const stated = known ?? (encoding ? typeOfEncoded(naming) : undefined)
  const holdBack = selection.options?.holdBack ?? (EVENT_STREAM.test(stated?.header ?? '') ? 0 : DEFAULT_HOLD_BACK)
  const ahead = new Lookahead(content, exchange.scope.context, heldBack)
  exchange.scope.defer(() => ahead.release())
  let isLive = holdBack === 0
  if (!stated || (wantsBody && holdBack > 0)) {
    const deadline = performance.now() + maxWaitMs(selection)
    // However late the first chunk is, a failure before it is still an ordinary error.
    await ahead.readPast(0)
    const limit = wantsBody ? holdBack : Math.min(holdBack, SNIFF_WINDOW_BYTES)
    const stoppedBy = await ahead.readPast(limit, Math.max(deadline - performance.now(), MIN_WAIT_MS))
    isLive ||= stoppedBy === 'time'
  }
  const type = stated ?? typeFrom(await sniffStream(ahead.held, ahead.ended), naming)
  const length = ahead.ended ? ahead.heldBytes : content.streamSize
  return { type, length, body: wantsBody ? bodyOf(ahead) : undefined, isLive }
}

/** Only an origin's answer of unknown length has a limit, and only where the app has not chosen `holdBack` itself. */
function maxWaitMs({ content, options }: Selection): number {
  const { validatedAt } = originOf(content)
  const hasLength = isSeekable(content) || content.streamSize !== undefined
  if (validatedAt === undefined || hasLength || options?.holdBack !== undefined) return Number.POSITIVE_INFINITY
  // A cache may have spent the time already, in seeing whether the answer is small enough to keep.
  return Math.min(validatedAt - Date.now(), 0) + ORIGIN_WAIT_MS
}

function bodyOf(ahead: Lookahead): Body {
  const held = ahead.held.splice(0)
  // Many small chunks are cheaper to copy than to frame one by one.
  const first = held.length > 1 ? [Buffer.concat(held)] : held
  return { first, rest: ahead.ended ? undefined : ahead.rest() }
}

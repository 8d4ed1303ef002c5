// Decides how much of a stream is buffered before the headers are sent, and sniffs the media type from those bytes.
import { Budget } from '../../util/budget.ts'
import { isSeekable, originOf } from '../content/description.ts'
import { Lookahead } from '../content/sources.ts'
import type { StreamContent } from '../content/types.ts'
import type { ResolvedType } from '../media-type/choose.ts'
import { typeFromFindings, typeOfEncoded } from '../media-type/resolve.ts'
import { SNIFF_WINDOW_BYTES, sniffStream } from '../media-type/sniff.ts'
import type { Body } from './body-stream.ts'
import type { Exchange } from './exchange.ts'
import type { Representation, Selection } from './representation.ts'

/**
 * How many bytes of a stream are buffered by default before the headers are sent. A stream that ends within this limit
 * gets a Content-Length. A stream that fails within this limit gets an error response.
 */
const DEFAULT_HOLD_BACK_BYTES = 64 * 1024
const EVENT_STREAM = /^text\/event-stream\s*(;|$)/i
/** If an origin's response has no known length, buffering stops this long after the origin's headers arrived. */
const ORIGIN_WAIT_MS = 500
/**
 * The minimum time for buffering the start of a stream. It applies even if `ORIGIN_WAIT_MS` has already passed, so that
 * the bytes that have already arrived can still be read.
 */
const MIN_WAIT_MS = 50

/** Bounds, for the whole process, the bytes that are buffered from streams before their response headers are sent. */
const heldBackMemory = new Budget('streams', 64 * 1024 * 1024)

interface OpenedStream {
  type: ResolvedType
  length: number | undefined
  body: Body | undefined
  /** Whether the client should receive each chunk as soon as it arrives. */
  isLive: boolean
}

/**
 * Buffers the start of a stream before the headers are sent, and returns its type, its length if known, and its body.
 * `known` is the media type, if it is known without sniffing.
 */
export async function openStream(
  exchange: Exchange,
  selection: Selection,
  { content, naming, encoding }: Representation & { content: StreamContent },
  { known, wantsBody }: { known: ResolvedType | undefined; wantsBody: boolean },
): Promise<OpenedStream> {
  const stated = known ?? (encoding ? typeOfEncoded(naming) : undefined)
  const isEventStream = EVENT_STREAM.test((stated ?? naming.check?.stored)?.header ?? '')
  const holdBack = selection.options?.holdBack ?? (isEventStream ? 0 : DEFAULT_HOLD_BACK_BYTES)
  const lookahead = new Lookahead(content, exchange.scope.context, heldBackMemory)
  exchange.scope.defer(() => lookahead.release())
  let isLive = holdBack === 0
  if (!stated || (wantsBody && holdBack > 0)) {
    const deadline = performance.now() + maxWaitMs(selection)
    // Wait for the first chunk without a time limit, so that a failure before that chunk always gets an ordinary error
    // response.
    await lookahead.readPast(0)
    const limit = wantsBody ? holdBack : Math.min(holdBack, SNIFF_WINDOW_BYTES)
    const stoppedBy = await lookahead.readPast(limit, Math.max(deadline - performance.now(), MIN_WAIT_MS))
    isLive ||= stoppedBy === 'time'
  }
  const type = stated ?? typeFromFindings(await sniffStream(lookahead.held, lookahead.ended), naming)
  const length = lookahead.ended ? lookahead.heldBytes : content.streamSize
  return { type, length, body: wantsBody ? bodyOf(lookahead) : undefined, isLive }
}

/**
 * Returns how long the headers may be delayed while the start of the stream is buffered. There is a limit only for an
 * origin's response of unknown length, and only if the app has not set `holdBack`.
 */
function maxWaitMs({ content, options }: Selection): number {
  const { validatedAt } = originOf(content)
  const hasLength = isSeekable(content) || content.streamSize !== undefined
  if (validatedAt === undefined || hasLength || options?.holdBack !== undefined) return Number.POSITIVE_INFINITY
  // Count the wait from when the origin confirmed the content. Some of the time may have passed already, for example
  // while a cache checked whether the response is small enough to store.
  return Math.min(validatedAt - Date.now(), 0) + ORIGIN_WAIT_MS
}

function bodyOf(lookahead: Lookahead): Body {
  const held = lookahead.held.splice(0)
  // Join the chunks, because one copy costs less than sending each small chunk with its own HTTP chunk framing.
  const first = held.length > 1 ? [Buffer.concat(held)] : held
  return { first, rest: lookahead.ended ? undefined : lookahead.rest() }
}

// Says which media type a response would have, and why, without making a response. `serve-content type` prints this.
// The code mirrors what core/response/ does for a HEAD request that accepts every content coding, under the plugin's
// default options. test/cli/type.test.ts checks that the two agree.
import { isSeekable, originOf } from '../content/description.ts'
import { Lookahead } from '../content/sources.ts'
import type { AnyContent, ReadContext, StreamContent } from '../content/types.ts'
import type { ResolvedType } from './choose.ts'
import { isInert } from './kinds.ts'
import { findStoredType, type Naming, sniffType, typeFromFindings, typeOfEncoded } from './resolve.ts'
import { SNIFF_WINDOW_BYTES, sniffStream } from './sniff.ts'

/**
 * How long to wait for enough bytes to sniff, counted from the origin's response headers. The limit applies only to a
 * response of unknown length.
 */
const ORIGIN_WAIT_MS = 500
/**
 * The shortest wait for bytes to sniff. It applies even after `ORIGIN_WAIT_MS` has passed, so that bytes which have
 * already arrived can still be read.
 */
const MIN_WAIT_MS = 50

interface TypeExplanation {
  /** The value of Content-Type. */
  type: string
  step: ResolvedType['step']
  /** Whether the response would have a Content-Security-Policy: the plugin's sandbox, or a policy of the origin. */
  isSandboxed: boolean
}

/**
 * Reads as much of `content` as a response would need to choose its type. `isEncoded` says that the content is stored
 * with a Content-Encoding. A stream is used up afterwards, and the caller still has to close the content.
 */
export async function explainType(
  content: AnyContent,
  { name, isEncoded }: { name: string | undefined; isEncoded: boolean },
): Promise<TypeExplanation> {
  const reading = new AbortController()
  try {
    const type = await resolveResponseType(content, name, isEncoded, { signal: reading.signal })
    const { untrusted, headers } = originOf(content)
    const needsSandbox = untrusted ? !isInert(type.header) : type.active && !type.declared
    const hasOriginPolicy = Boolean(headers?.['content-security-policy'])
    return { type: type.header, step: type.step, isSandboxed: needsSandbox || hasOriginPolicy }
  } finally {
    reading.abort()
  }
}

async function resolveResponseType(
  content: AnyContent,
  name: string | undefined,
  isEncoded: boolean,
  context: ReadContext,
): Promise<ResolvedType> {
  const stored = findStoredType(content)
  if (stored) return stored
  const naming = { names: [name] }
  if (isEncoded) return typeOfEncoded(naming)
  if (!isSeekable(content)) return typeOfStreamStart(content, naming, context)
  const sniffed = await sniffType(content, naming, context)
  // A gzipped .svgz file is sent with a Content-Encoding, so its media type is chosen as for any encoded content. But
  // an attachment is sent without that header, because the browser must save the gzipped bytes unchanged.
  const isSentEncoded = sniffed.encoding !== undefined && originOf(content).disposition !== 'attachment'
  return isSentEncoded ? typeOfEncoded(naming) : sniffed
}

async function typeOfStreamStart(content: StreamContent, naming: Naming, context: ReadContext): Promise<ResolvedType> {
  const { validatedAt } = originOf(content)
  const hasDeadline = validatedAt !== undefined && content.streamSize === undefined
  const deadlineAt = hasDeadline ? Math.min(validatedAt, Date.now()) + ORIGIN_WAIT_MS : Number.POSITIVE_INFINITY
  const lookahead = new Lookahead(content, context)
  // Wait for the first chunk however late it is. The deadline applies only to the further bytes that sniffing wants.
  await lookahead.readPast(0)
  await lookahead.readPast(SNIFF_WINDOW_BYTES, Math.max(deadlineAt - Date.now(), MIN_WAIT_MS))
  return typeFromFindings(await sniffStream(lookahead.held, lookahead.ended), naming)
}

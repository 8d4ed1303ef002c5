// The way of a request: open -> conditions -> type -> plan -> first read -> headers, once -> body -> close.
import { totalLength } from '../content/bytes.ts'
import { Lookahead } from '../content/stream.ts'
import { isSeekable, shortcutsOf } from '../content/traits.ts'
import type { Content, StreamContent } from '../content/types.ts'
import { codeOf } from '../errors.ts'
import { frameParts } from '../http/multipart.ts'
import { type BodyPlan, planResponse, WHOLE } from '../http/plan.ts'
import type { ResolvedType } from '../media-type/choose.ts'
import { rememberedType, sniffType, typeFrom, typeOfEncoded } from '../media-type/resolve.ts'
import { SNIFF_WINDOW, sniffStream } from '../media-type/sniff.ts'
import { openBody } from './body.ts'
import type { Exchange } from './exchange.ts'
import { type Representation, represent, type Selection } from './representation.ts'
import { type Answer, respond } from './respond.ts'

/** A stream that ends within this gets a Content-Length, and one that fails within it a clean error. */
const HELD_BACK = 64 * 1024

const CHANGED = new Set<unknown>(['FST_CONTENT_FILE_CHANGED', 'FST_CONTENT_ORIGIN_CHANGED'])

/** Opens the content, owned by the exchange. `undefined`: there is none. `'answered'`: it has sent something else. */
export type Select = () => Promise<Selection | 'answered' | undefined>

/** Never rejects. Where content changes before its first byte is out, `select` is tried up to `retries` more times. */
export async function deliver(exchange: Exchange, select: Select, retries = 0): Promise<void> {
  const { reply } = exchange
  try {
    const selection = await select()
    if (!exchange.open || selection === 'answered') return
    if (!selection) return exchange.notFound()

    const representation = represent(selection, reply)
    const { method, headers } = reply.request
    const conditional = reply.statusCode === 200 && (method === 'GET' || method === 'HEAD')
    const plan = conditional ? planResponse(headers, representation) : WHOLE
    if (plan.kind === 'precondition-failed' || plan.kind === 'unsatisfiable') {
      return respond(exchange, selection, representation, plan)
    }

    const memo = shortcutsOf(selection.content)?.memo ?? selection.memo
    let type = representation.type ?? rememberedType(memo, representation.naming)
    if (plan.kind === 'not-modified') return respond(exchange, selection, representation, { kind: plan.kind, type })

    const { content, naming } = representation
    if (!type && isSeekable(selection.content))
      type = await sniffType(selection.content, naming, exchange.context, memo)
    if (!exchange.open) return
    const answer = isSeekable(content)
      ? await readSeekable(exchange, content, plan, type ?? typeOfEncoded(naming))
      : await readStream(exchange, content, representation, type)
    if (!exchange.open) return
    if (answer.kind === 'content')
      reply.log.debug({ type: answer.type.header, step: answer.type.step }, 'content type chosen')
    respond(exchange, selection, representation, answer)
  } catch (error) {
    if (retries > 0 && exchange.open && CHANGED.has(codeOf(error))) return deliver(exchange, select, retries - 1)
    exchange.fail(error)
  }
}

function wantsBody({ reply }: Exchange): boolean {
  return reply.request.method !== 'HEAD' && reply.statusCode !== 204 && reply.statusCode !== 304
}

async function readSeekable(exchange: Exchange, content: Content, plan: BodyPlan, type: ResolvedType): Promise<Answer> {
  const { contentType, pieces } =
    plan.kind === 'parts'
      ? frameParts(plan.spans, plan.size, type.header)
      : { contentType: type.header, pieces: [plan.kind === 'range' ? plan.span : { offset: 0, length: content.size }] }
  const length = totalLength(pieces)
  const body = !wantsBody(exchange)
    ? undefined
    : length === 0
      ? { first: [] }
      : await openBody(content, pieces, exchange)
  return { kind: 'content', plan, type, contentType, length, body }
}

async function readStream(
  exchange: Exchange,
  content: StreamContent,
  { naming, encoding }: Representation,
  known: ResolvedType | undefined,
): Promise<Answer> {
  const ahead = new Lookahead(content, exchange.context)
  let type = known ?? (encoding ? typeOfEncoded(naming) : undefined)
  if (wantsBody(exchange)) await ahead.readPast(HELD_BACK)
  else if (!type) await ahead.readPast(SNIFF_WINDOW)
  type ??= typeFrom(await sniffStream(ahead.held, ahead.heldBytes), naming)
  // Many small chunks are cheaper to copy than to frame one by one.
  const first = ahead.held.length > 1 ? [Buffer.concat(ahead.held)] : ahead.held
  return {
    kind: 'content',
    plan: { kind: 'whole' },
    type,
    contentType: type.header,
    length: ahead.ended ? ahead.heldBytes : undefined,
    body: wantsBody(exchange) ? { first, rest: ahead.ended ? undefined : ahead.rest() } : undefined,
  }
}

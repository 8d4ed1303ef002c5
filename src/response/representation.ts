import { validateHeaderValue } from 'node:http'
import type { FastifyReply } from 'fastify'
import { decodedContent, isCompression } from '../content/decoded.ts'
import { type Memo, originOf } from '../content/traits.ts'
import type { AnyContent, Metadata } from '../content/types.ts'
import { InvalidSource, NotAcceptable } from '../errors.ts'
import { formatLifetime } from '../http/cache-control.ts'
import { parseHttpDate, toLastModified } from '../http/dates.ts'
import { type DispositionKind, formatDisposition } from '../http/disposition.ts'
import { toEntityTag, variantTag } from '../http/entity-tags.ts'
import { acceptsCodings, parseCodings } from '../http/negotiation.ts'
import type { Subject } from '../http/plan.ts'
import type { ResolvedType } from '../media-type/choose.ts'
import { findStoredType, type Naming, typeOfEncoded } from '../media-type/resolve.ts'
import type { SendContentOptions, Settings } from './options.ts'

/** The content that answers a request, and all that others have said about it. */
export interface Selection {
  content: AnyContent
  settings: Settings
  options?: SendContentOptions
  /** From the `metadata` hook. */
  stored?: Metadata | null
  key?: string
  /** For this version of the content, where it brings none of its own. */
  memo?: Memo
  /** A precompressed copy, to be sent in place of `content`. */
  variant?: { content: AnyContent; coding: string }
  /** From the query. It never decides the type. */
  saveAs?: { kind: DispositionKind | undefined; filename: string | undefined }
  onHeaders?(): void
}

/** The bytes that go out, and what the headers will say of them. */
export interface Representation extends Subject {
  content: AnyContent
  /** Absent where it has to be sniffed from the selected content. */
  type: ResolvedType | undefined
  naming: Naming
  cacheControl: string
  disposition: string | undefined
  digest: string | undefined
  /** In seconds. */
  age: number | undefined
  variesByEncoding: boolean
}

const NOTHING: SendContentOptions = {}

/** Settles who is believed: headers that the handler set, then its options, then the hook, then the content. */
export function represent(selection: Selection, reply: FastifyReply): Representation {
  const { content, settings, variant, key } = selection
  const options = selection.options ?? NOTHING
  const stored = selection.stored ?? NOTHING
  const preset = reply.getHeaders()
  const sent = variant?.content ?? content

  // The type and name of a compressed copy that stands alone are those of the archive, unless it states its coding.
  const lone = content === variant?.content
  const own = lone && !content.encoding ? NOTHING : content
  const name = options.name ?? stored.name ?? (lone ? undefined : content.name)
  const downloadName = typeof options.download === 'string' ? options.download : undefined
  const naming = { names: [name, key, downloadName], custom: settings.types }
  const etag = preset.etag ?? options.etag ?? stored.etag ?? sent.etag
  const encoding = headerValue(
    'encoding',
    preset['content-encoding'] ?? options.encoding ?? stored.encoding ?? content.encoding,
  )
  const codings = encoding ? parseCodings(encoding) : undefined
  const encoded = codings !== undefined && codings.length > 0
  const storedType = findStoredType(preset['content-type'] ?? options.type, stored.type, own)
  const origin = originOf(sent)

  const representation: Representation = {
    content: sent,
    size: sent.size,
    etag: etag ? toEntityTag(String(etag)) : undefined,
    modifiedAt: modifiedAt(preset['last-modified'], options.lastModified ?? stored.lastModified ?? sent.lastModified),
    encoding: encoded ? codings.join(', ') : undefined,
    forwardOnly: origin?.forwardOnly === true,
    type: storedType ?? (encoded || lone ? typeOfEncoded(naming) : undefined),
    naming,
    cacheControl: headerValue('cacheControl', preset['cache-control']) ?? cacheControl(selection, reply),
    disposition: preset['content-disposition'] ? undefined : disposition(selection, downloadName || name || key),
    digest: digest(variant ? sent.sha256 : (options.sha256 ?? stored.sha256 ?? content.sha256)),
    age: origin?.aged ? Math.max(Math.floor((Date.now() - origin.validatedAt) / 1000), 0) : undefined,
    variesByEncoding: encoded,
  }
  if (variant) return asVariant(representation, variant.coding, { encoding: variant.coding })
  // A handler that sets the header itself has done its own negotiating.
  if (!encoded || preset['content-encoding']) return representation
  return forClient(representation, codings, reply.request.headers['accept-encoding'])
}

/** Decodes for a client that does not take the stored coding. */
function forClient(stored: Representation, codings: string[], acceptEncoding: string | undefined): Representation {
  // A client that says nothing takes any coding (RFC 9110 section 12.5.3). But an origin may have chosen one that
  // nobody asked for, and tools such as curl would save it undecoded.
  const takesAny = acceptEncoding === undefined && !originOf(stored.content)
  if (takesAny || acceptsCodings(acceptEncoding, codings) || !codings.every(isCompression)) return stored
  const content = decodedContent(stored.content, codings)
  if (!content) throw new NotAcceptable(stored.encoding)
  return asVariant(stored, 'identity', { content, size: undefined, encoding: undefined, digest: undefined })
}

function asVariant(base: Representation, name: string, changes: Partial<Representation>): Representation {
  return { ...base, ...changes, etag: base.etag && variantTag(base.etag, name) }
}

/** The plugin's `maxAge` is only a default, so that it cannot make an origin's private object public or an error page last. */
function cacheControl(
  { content, settings, options, stored }: Selection,
  { request, statusCode }: FastifyReply,
): string {
  const others = options?.maxAge === undefined ? (stored?.cacheControl ?? content.cacheControl) : undefined
  const stated = headerValue('cacheControl', options?.cacheControl ?? others)
  if (stated) return stated
  if (settings.maxAge === undefined || (statusCode >= 400 && options?.maxAge === undefined)) return 'no-cache'
  return formatLifetime(settings.maxAge, settings.immutable, request.headers.authorization !== undefined)
}

function disposition({ content, options, saveAs }: Selection, name: string | undefined): string | undefined {
  const asked = options?.download ? 'attachment' : saveAs?.kind
  const kind = asked ?? (options?.download === false ? undefined : originOf(content)?.disposition)
  if (!kind && !saveAs?.filename) return undefined
  return formatDisposition(kind ?? 'inline', saveAs?.filename ?? name)
}

function modifiedAt(preset: unknown, date: Date | undefined | null): number | undefined {
  if (preset !== undefined) return parseHttpDate(String(preset))
  if (date === undefined || date === null) return undefined
  if (!(date instanceof Date)) throw new InvalidSource('"lastModified" must be a Date')
  return toLastModified(date)
}

function digest(sha256: string | undefined): string | undefined {
  if (!sha256) return undefined
  if (!/^[\da-f]{64}$/i.test(sha256)) throw new InvalidSource('"sha256" must be 64 hex digits')
  return `sha-256=:${Buffer.from(sha256, 'hex').toString('base64')}:`
}

function headerValue(field: string, value: unknown): string | undefined {
  if (!value) return undefined
  try {
    validateHeaderValue(field, String(value))
  } catch {
    throw new InvalidSource(`"${field}" holds a character that a header cannot`)
  }
  return String(value)
}

import { validateHeaderValue } from 'node:http'
import { isDate } from 'node:util/types'
import type { FastifyReply } from 'fastify'
import { decodedContent, isCompression } from '../content/decoded.ts'
import type { SniffCache } from '../content/fast-path.ts'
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
  kind: 'content'
  content: AnyContent
  /** For a page that stands for an error. */
  status?: number
  settings: Settings
  options?: SendContentOptions
  /** From the `metadata` hook. */
  stored?: Metadata | null
  key?: string
  /** For this version of the content, where it brings none of its own. */
  sniffCache?: SniffCache
  /** A precompressed copy, to be sent in place of `content`. */
  variant?: { content: AnyContent; coding: string }
  /** From the query. It never decides the type. */
  saveAs?: { kind: DispositionKind | undefined; filename: string | undefined }
  /** Range is ignored, and Accept-Ranges left out. */
  ignoresRanges?: boolean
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

/** The headers that the handler has set. */
type Preset = ReturnType<FastifyReply['getHeaders']>

const NOTHING: SendContentOptions = {}

/** Settles who is believed: headers that the handler set, then its options, then the hook, then the content. */
export function represent(selection: Selection, reply: FastifyReply): Representation {
  const { variant } = selection
  const preset = reply.getHeaders()
  const stored = describeStored(selection, preset, reply)
  if (variant) return asVariant(stored, variant.coding, { encoding: variant.coding })
  // A handler that sets the header itself has done its own negotiating.
  if (!stored.encoding || preset['content-encoding']) return stored
  if (forbidsTransform(stored.cacheControl) || forbidsTransform(selection.content.cacheControl)) return stored
  return forClient(stored, parseCodings(stored.encoding), reply.request.headers['accept-encoding'])
}

function describeStored(selection: Selection, preset: Preset, reply: FastifyReply): Representation {
  const sent = selection.variant?.content ?? selection.content
  const options = selection.options ?? NOTHING
  const stored = selection.stored ?? NOTHING
  const etag = preset.etag ?? options.etag ?? stored.etag ?? sent.etag
  const encoding = encodingOf(selection, preset)
  const naming = namingOf(selection)
  return {
    content: sent,
    size: selection.ignoresRanges ? undefined : sent.size,
    etag: etag ? toEntityTag(String(etag)) : undefined,
    modifiedAt: modifiedAt(preset['last-modified'], options.lastModified ?? stored.lastModified ?? sent.lastModified),
    encoding,
    forwardOnly: sent.originResponse?.forwardOnly === true,
    type: typeWithoutReading(selection, preset, naming, encoding),
    naming,
    cacheControl: headerValue('cacheControl', preset['cache-control']) ?? cacheControl(selection, reply),
    disposition: preset['content-disposition'] ? undefined : disposition(selection, naming),
    digest: digestOf(selection),
    age: ageOf(sent),
    variesByEncoding: encoding !== undefined,
  }
}

/** A precompressed copy without its original has the type and name of an archive, which are not those of the URL. */
function isLoneCopy({ content, variant }: Selection): boolean {
  return content === variant?.content
}

function namingOf(selection: Selection): Naming {
  const { content, options, stored, key, settings } = selection
  const ownName = isLoneCopy(selection) ? undefined : content.name
  const downloadName = typeof options?.download === 'string' ? options.download : undefined
  return { names: [options?.name ?? stored?.name ?? ownName, key, downloadName], custom: settings.types }
}

function encodingOf({ content, options, stored }: Selection, preset: Preset): string | undefined {
  const stated = preset['content-encoding'] ?? options?.encoding ?? stored?.encoding ?? content.encoding
  if (!stated) return undefined
  return parseCodings(headerValue('encoding', stated)).join(', ') || undefined
}

function typeWithoutReading(
  selection: Selection,
  preset: Preset,
  naming: Naming,
  encoding: string | undefined,
): ResolvedType | undefined {
  const { content, options, stored } = selection
  const lone = isLoneCopy(selection)
  const own = lone && !content.encoding ? NOTHING : content
  const storedType = findStoredType(preset['content-type'] ?? options?.type, stored?.type, own)
  if (storedType) return storedType
  return encoding || lone ? typeOfEncoded(naming) : undefined
}

function ageOf({ originResponse }: AnyContent): number | undefined {
  if (!originResponse?.aged) return undefined
  return Math.max(Math.floor((Date.now() - originResponse.validatedAt) / 1000), 0)
}

function forbidsTransform(cacheControl: string | undefined): boolean {
  return /(^|,)\s*no-transform\s*(,|$)/i.test(cacheControl ?? '')
}

/** Decodes for a client that does not take the stored coding. */
function forClient(stored: Representation, codings: string[], acceptEncoding: string | undefined): Representation {
  // A client that says nothing takes any coding (RFC 9110 section 12.5.3). But an origin may have chosen one that
  // nobody asked for, and tools such as curl would save it undecoded.
  const takesAny = acceptEncoding === undefined && !stored.content.originResponse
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

function disposition(selection: Selection, { names }: Naming): string | undefined {
  const kind = dispositionKind(selection)
  const asked = selection.saveAs?.filename
  if (!kind && !asked) return undefined
  const [name, key, downloadName] = names
  return formatDisposition(kind ?? 'inline', asked || downloadName || name || key)
}

function dispositionKind({ content, options, saveAs }: Selection): DispositionKind | undefined {
  if (options?.download) return 'attachment'
  if (saveAs?.kind) return saveAs.kind
  return options?.download === false ? undefined : content.originResponse?.disposition
}

function modifiedAt(preset: unknown, date: Date | undefined | null): number | undefined {
  if (preset !== undefined) return parseHttpDate(String(preset))
  if (date === undefined || date === null) return undefined
  if (!isDate(date)) throw new InvalidSource('"lastModified" must be a Date')
  // Databases and archives write the epoch where they know no date.
  return date.getTime() === 0 ? undefined : toLastModified(date)
}

function digestOf({ content, options, stored, variant }: Selection): string | undefined {
  const sha256 = variant ? variant.content.sha256 : (options?.sha256 ?? stored?.sha256 ?? content.sha256)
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

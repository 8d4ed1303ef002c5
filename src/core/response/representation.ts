// Settles what the headers will say of some content. Several may have spoken of it, and the first of these counts:
//
//   1. the headers that the handler has set
//   2. the options of `sendContent`, or the plugin's `cacheControl` and `download`
//   3. the `metadata` hook
//   4. the `headers` option
//   5. the content itself
//   6. the plugin's defaults

import { validateHeaderValue } from 'node:http'
import { isDate } from 'node:util/types'
import type { FastifyReply } from 'fastify'
import { originOf } from '../content/description.ts'
import type { AnyContent, Content, GivenMetadata, Memo, Origin } from '../content/types.ts'
import { InvalidSource } from '../errors.ts'
import { formatLifetime, grantsLifetime, privately } from '../http/cache-control.ts'
import { parseHttpDate, toLastModified } from '../http/dates.ts'
import { type DispositionKind, formatDisposition, parseDisposition } from '../http/disposition.ts'
import { toEntityTag, variantTag } from '../http/entity-tags.ts'
import { parseCodings } from '../http/negotiation.ts'
import type { Subject } from '../http/plan.ts'
import type { ResolvedType } from '../media-type/choose.ts'
import { findStoredType, type Naming, typeOfEncoded } from '../media-type/resolve.ts'
import { type Copy, decodeFor } from './encoding.ts'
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
  stored?: GivenMetadata | null
  /** What the rules say of this content, by names in lower case. An empty value takes a default back. */
  ruled?: Map<string, string>
  key?: string
  /** For this version of the content, where its `read` has none. */
  memo?: Memo
  /** To be sent in place of `content`. */
  copy?: Copy
  /** The page answers for other URLs than its own, so it gets no lifetime. */
  standsIn?: boolean
  /** For a signed link: the time, in epoch milliseconds, past which not even its own client may reuse the answer. */
  privateUntil?: number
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
  memo: Memo | undefined
  /** Absent where the origin has given a lifetime by Expires alone, or a rule has taken the default back. */
  cacheControl: string | undefined
  /** Whether the app has chosen `cacheControl` itself. Any other is made private where the answer is for one user. */
  isCacheControlStated: boolean
  expires: string | undefined
  /** The origin's further headers. */
  passed: Origin['headers']
  disposition: string | undefined
  digest: string | undefined
  /** In seconds. */
  age: number | undefined
  variesByEncoding: boolean
}

/** The headers that the handler has set. */
type Preset = ReturnType<FastifyReply['getHeaders']>

const NOTHING: SendContentOptions = {}
const SVGZ = /\.svgz$/i

export function represent(selection: Selection, reply: FastifyReply): Representation {
  const { copy, content } = selection
  const preset = reply.getHeaders()
  const stored = describeStored(selection, preset, reply)
  if (copy) return asVariant(stored, copy.coding, { encoding: copy.coding })
  // A handler that sets the header itself has done its own negotiating.
  if (!stored.encoding || preset['content-encoding']) return stored
  if (forbidsTransform(stored.cacheControl) || forbidsTransform(content.cacheControl)) return stored
  const decoded = decodeFor(reply.request.headers['accept-encoding'], content, stored.encoding)
  if (!decoded) return stored
  return asVariant(stored, 'identity', { content: decoded, size: undefined, encoding: undefined, digest: undefined })
}

/** A stored type of SVG leaves it open, since uploaders set that from the name and no encoding with it. */
export function mayBeSvgz(
  { copy }: Selection,
  { naming, variesByEncoding, type, disposition }: Representation,
): boolean {
  if (copy || variesByEncoding || !naming.names.some((name) => name && SVGZ.test(name))) return false
  // Whoever saves it wants the file as it is, and a browser would save it decoded.
  return !disposition?.startsWith('attachment') && (!type || /^image\/svg\+xml/i.test(type.header))
}

function describeStored(selection: Selection, preset: Preset, reply: FastifyReply): Representation {
  const sent = selection.copy?.content ?? selection.content
  const options = selection.options ?? NOTHING
  const stored = selection.stored ?? NOTHING
  const etag = preset.etag ?? options.etag ?? stored.etag ?? sent.etag
  const encoding = encodingOf(selection, preset)
  const naming = namingOf(selection)
  const origin = originOf(sent)
  const { privateUntil } = selection
  const stated = headerValue('cacheControl', preset['cache-control'] ?? statedCacheControl(selection))
  const granted = stated ?? headerValue('cacheControl', defaultCacheControl(selection, reply.statusCode))
  const cacheControl = privateUntil ? privately(granted, privateUntil - Date.now()) : granted
  return {
    content: sent,
    size: selection.ignoresRanges ? undefined : sent.size,
    etag: etag ? toEntityTag(String(etag)) : undefined,
    modifiedAt: modifiedAt(preset['last-modified'], options.lastModified ?? stored.lastModified ?? sent.lastModified),
    encoding,
    forwardOnly: origin.seeking === 'forward',
    type: typeWithoutReading(selection, preset, naming, encoding),
    naming,
    memo: (selection.content as Partial<Content>).read?.memo ?? selection.memo,
    expires: preset.expires === undefined ? selection.ruled?.get('expires') : undefined,
    cacheControl,
    isCacheControlStated: stated !== undefined,
    passed: passedHeaders(selection, origin, cacheControl),
    disposition: disposition(selection, preset, naming),
    digest: digestOf(selection),
    age: ageOf(origin),
    variesByEncoding: encoding !== undefined,
  }
}

/** A precompressed copy without its original has the type and name of an archive, which are not those of the URL. */
function isLoneCopy({ content, copy }: Selection): boolean {
  return content === copy?.content
}

function namingOf(selection: Selection): Naming {
  const { content, options, stored, key, settings } = selection
  const ownName = isLoneCopy(selection) ? undefined : content.name
  const downloadName = [options?.download, options?.inline].find((name) => typeof name === 'string')
  return { names: [options?.name ?? stored?.name ?? ownName, key, downloadName], custom: settings.types }
}

function encodingOf({ content, options, stored, ruled }: Selection, preset: Preset): string | undefined {
  const stated =
    preset['content-encoding'] ??
    options?.encoding ??
    stored?.encoding ??
    ruled?.get('content-encoding') ??
    content.encoding
  if (!stated) return undefined
  return parseCodings(headerValue('encoding', stated)).join(', ') || undefined
}

function typeWithoutReading(
  selection: Selection,
  preset: Preset,
  naming: Naming,
  encoding: string | undefined,
): ResolvedType | undefined {
  const { content, options, stored, ruled } = selection
  const lone = isLoneCopy(selection)
  const own = lone && !content.encoding ? {} : content
  // A rule counts as a handler's word, since whoever writes application/octet-stream there means it.
  const meant = preset['content-type'] ?? options?.type ?? (stored?.type ? undefined : ruled?.get('content-type'))
  const storedType = findStoredType(meant, stored?.type, own)
  if (storedType) return storedType
  return encoding || lone ? typeOfEncoded(naming) : undefined
}

function ageOf({ aged, validatedAt }: Origin): number | undefined {
  return aged && validatedAt !== undefined ? Math.max(Math.floor((Date.now() - validatedAt) / 1000), 0) : undefined
}

export function forbidsTransform(cacheControl: string | undefined): boolean {
  return /(^|,)\s*no-transform\s*(,|$)/i.test(cacheControl ?? '')
}

export function asVariant(base: Representation, name: string, changes: Partial<Representation>): Representation {
  return { ...base, ...changes, etag: base.etag && variantTag(base.etag, name) }
}

/** The Cache-Control that the app has written out, in an option, the `metadata` hook or a rule. */
function statedCacheControl({ options, stored, ruled, standsIn }: Selection): string | undefined {
  if (standsIn) return undefined
  const ofContent = options?.maxAge === undefined ? stored?.cacheControl || ruled?.get('cache-control') : undefined
  return options?.cacheControl || ofContent
}

/** The plugin's `maxAge` comes last, so that it cannot make an origin's private object public or an error page last. */
function defaultCacheControl(selection: Selection, status: number): string | undefined {
  const { content, settings, options, stored, ruled } = selection
  if (selection.standsIn) {
    // Such a page gets no lifetime, but what anybody has forbidden for it stays forbidden.
    const said = options?.cacheControl || stored?.cacheControl || ruled?.get('cache-control') || content.cacheControl
    return [...(said?.match(/\b(no-store|private|no-transform)\b/gi) ?? []), 'no-cache'].join(', ')
  }
  if (options?.maxAge === undefined) {
    if (content.cacheControl) return content.cacheControl
    if (status >= 400) return 'no-cache'
    if (originOf(content).headers?.expires !== undefined || ruled?.get('cache-control') === '') return undefined
  }
  return settings.maxAge === undefined ? 'no-cache' : formatLifetime(settings.maxAge, settings.immutable)
}

/** Where somebody has overruled the origin's Cache-Control, its other lifetimes must not bring that back. */
function passedHeaders(
  { content, copy, standsIn }: Selection,
  sent: Origin,
  cacheControl: string | undefined,
): Origin['headers'] {
  // What guards the original guards its copy.
  const { headers } = copy ? originOf(content) : sent
  if (!headers) return undefined
  const ofOrigin = content.cacheControl ?? (headers.expires === undefined ? 'no-cache' : undefined)
  if (!standsIn && cacheControl === ofOrigin) return headers
  const kept = Object.entries(headers).filter(([name, value]) => name !== 'expires' && !grantsLifetime(name, value))
  return Object.fromEntries(kept)
}

/** The query may ask for a download or a name, but it cannot turn a download into a page. */
function disposition(selection: Selection, preset: Preset, { names }: Naming): string | undefined {
  const { content, options, saveAs, ruled, status } = selection
  if (preset['content-disposition']) return undefined
  const byOption = options?.download ? 'attachment' : options?.inline ? 'inline' : undefined
  const byRule = byOption || status ? undefined : ruled?.get('content-disposition')
  if (byRule && !saveAs?.kind && !saveAs?.filename) return byRule
  const byOrigin = options?.download === false ? undefined : originOf(content).disposition
  const kind: DispositionKind | undefined =
    byOption ?? saveAs?.kind ?? (byRule ? parseDisposition(byRule).kind : byOrigin)
  if (!kind && !saveAs?.filename) return undefined
  const [name, key, downloadName] = names
  return formatDisposition(kind ?? 'inline', saveAs?.filename || downloadName || name || key)
}

function modifiedAt(preset: unknown, date: Date | undefined | null): number | undefined {
  if (preset !== undefined) return parseHttpDate(String(preset))
  if (date === undefined || date === null) return undefined
  if (!isDate(date)) throw new InvalidSource('"lastModified" must be a Date')
  // Databases and archives write the epoch where they know no date.
  return date.getTime() === 0 ? undefined : toLastModified(date)
}

function digestOf({ content, options, stored, copy }: Selection): string | undefined {
  const sha256 = copy ? copy.content.sha256 : (options?.sha256 ?? stored?.sha256 ?? content.sha256)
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

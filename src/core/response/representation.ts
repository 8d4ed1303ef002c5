// Works out which bytes go out for some content, and what the headers will say of them. statements.ts has settled what
// the app says, which outranks the content's own description, which in turn outranks the plugin's defaults.

import { validateHeaderValue } from 'node:http'
import { isDate } from 'node:util/types'
import type { FastifyReply } from 'fastify'
import { originOf } from '../content/description.ts'
import type { AnyContent, Content, Memo, Origin } from '../content/types.ts'
import { InvalidSource } from '../errors.ts'
import { formatLifetime, grantsLifetime, privateWithin } from '../http/cache-control.ts'
import { parseHttpDate, toLastModified } from '../http/dates.ts'
import { type DispositionKind, formatDisposition, parseDisposition } from '../http/disposition.ts'
import { toEntityTag, variantTag } from '../http/entity-tags.ts'
import { parseCodings } from '../http/negotiation.ts'
import type { Subject } from '../http/plan.ts'
import type { ResolvedType } from '../media-type/choose.ts'
import { findStoredType, type Naming, typeOfEncoded } from '../media-type/resolve.ts'
import { type Copy, decodeFor } from './encoding.ts'
import type { Settings } from './options.ts'
import { type Lifetime, type Parties, type Statement, settleStatements } from './statements.ts'

/** The content that answers a request, and all that others have said about it. */
export interface Selection extends Parties {
  kind: 'content'
  content: AnyContent
  /** For a page that stands for an error. */
  status?: number
  settings: Settings
  key?: string
  /** For this version of the content, where its `read` has none. */
  memo?: Memo
  /** To be sent in place of `content`. */
  copy?: Copy
  /** The page answers for other URLs than its own, so it gets no lifetime. */
  isFallbackPage?: boolean
  /** For a signed link: the time, in epoch milliseconds, past which not even its own client may reuse the answer. */
  privateUntil?: number
  /** From the query. It never decides the type. */
  saveAs?: { kind: DispositionKind | undefined; filename: string | undefined }
  /** Range is ignored, and Accept-Ranges left out. */
  ignoresRanges?: boolean
  /** Is called once the other headers are set. */
  onHeaders?(reply: FastifyReply): void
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

const SVGZ = /\.svgz$/i

export function represent(selection: Selection, reply: FastifyReply): Representation {
  const { copy, content } = selection
  const preset = reply.getHeaders()
  const stored = describeStored(selection, settleStatements(preset, selection), reply.statusCode)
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

function describeStored(selection: Selection, stated: Statement, status: number): Representation {
  const { content, copy, privateUntil } = selection
  const sent = copy?.content ?? content
  const origin = originOf(sent)
  const etag = stated.etag ?? sent.etag
  const encoding = encodingOf(stated.encoding ?? content.encoding)
  const naming = namingOf(selection, stated)
  const written = writtenCacheControl(selection, stated.lifetime)
  const granted = headerValue('cacheControl', written ?? defaultCacheControl(selection, stated.lifetime, status))
  const cacheControl = privateUntil ? privateWithin(granted, privateUntil - Date.now()) : granted
  return {
    content: sent,
    size: selection.ignoresRanges ? undefined : sent.size,
    etag: etag ? toEntityTag(String(etag)) : undefined,
    modifiedAt: modifiedAt(stated.lastModified ?? sent.lastModified),
    encoding,
    forwardOnly: origin.seeking === 'forward',
    type: stated.type ?? typeWithoutReading(selection, naming, encoding),
    naming,
    memo: (content as Partial<Content>).read?.memo ?? selection.memo,
    expires: stated.expires === undefined ? undefined : String(stated.expires),
    cacheControl,
    isCacheControlStated: written !== undefined,
    passed: passedHeaders(selection, origin, cacheControl),
    disposition: dispositionOf(selection, stated, naming),
    // What the app says of the original is not true of its copy.
    digest: digestOf(copy ? sent.sha256 : (stated.sha256 ?? sent.sha256)),
    age: ageOf(origin),
    variesByEncoding: encoding !== undefined,
  }
}

/** A precompressed copy without its original has the type and name of an archive, which are not those of the URL. */
function isLoneCopy({ content, copy }: Selection): boolean {
  return content === copy?.content
}

function namingOf(selection: Selection, stated: Statement): Naming {
  const { content, options, key, settings } = selection
  const ownName = isLoneCopy(selection) ? undefined : content.name
  const downloadName = [options?.download, options?.inline].find((name) => typeof name === 'string')
  return { names: [stated.name ?? ownName, key, downloadName], custom: settings.types }
}

function encodingOf(header: unknown): string | undefined {
  return header ? parseCodings(headerValue('encoding', header)).join(', ') || undefined : undefined
}

function typeWithoutReading(
  selection: Selection,
  naming: Naming,
  encoding: string | undefined,
): ResolvedType | undefined {
  const { content } = selection
  const isLone = isLoneCopy(selection)
  const storedType = isLone && !content.encoding ? undefined : findStoredType(content)
  return storedType ?? (encoding || isLone ? typeOfEncoded(naming) : undefined)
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

/** The Cache-Control that the app has written out. On a fallback page, only one that is already on the reply counts. */
function writtenCacheControl({ isFallbackPage }: Selection, lifetime: Lifetime | undefined): unknown {
  return lifetime?.kind === 'header' && (lifetime.isSet || !isFallbackPage) ? lifetime.value : undefined
}

/** The plugin's `maxAge` comes last, so that it cannot make an origin's private object public or an error page last. */
function defaultCacheControl(selection: Selection, lifetime: Lifetime | undefined, status: number): string | undefined {
  const { content, settings } = selection
  if (selection.isFallbackPage) {
    // Such a page gets no lifetime, but what the app or the content has forbidden for it stays forbidden.
    const said = lifetime?.kind === 'header' ? String(lifetime.value) : content.cacheControl
    return [...(said?.match(/\b(no-store|private|no-transform)\b/gi) ?? []), 'no-cache'].join(', ')
  }
  if (lifetime?.kind !== 'max-age') {
    if (content.cacheControl) return content.cacheControl
    if (status >= 400) return 'no-cache'
    if (originOf(content).headers?.expires !== undefined || lifetime?.kind === 'none') return undefined
  }
  return settings.maxAge === undefined ? 'no-cache' : formatLifetime(settings.maxAge, settings.immutable)
}

/** Where somebody has overruled the origin's Cache-Control, its other lifetimes must not bring that back. */
function passedHeaders(
  { content, copy, isFallbackPage }: Selection,
  sent: Origin,
  cacheControl: string | undefined,
): Origin['headers'] {
  // What guards the original guards its copy.
  const { headers } = copy ? originOf(content) : sent
  if (!headers) return undefined
  const ofOrigin = content.cacheControl ?? (headers.expires === undefined ? 'no-cache' : undefined)
  if (!isFallbackPage && cacheControl === ofOrigin) return headers
  const kept = Object.entries(headers).filter(([name, value]) => name !== 'expires' && !grantsLifetime(name, value))
  return Object.fromEntries(kept)
}

/** The query may ask for a download or a name, but it cannot turn a download into a page. */
function dispositionOf(selection: Selection, { disposition }: Statement, { names }: Naming): string | undefined {
  const { content, options, saveAs, status } = selection
  if (disposition?.by === 'handler') return undefined
  const byOption = disposition?.by === 'option' ? disposition.kind : undefined
  // The page of an error is to be shown, whatever a rule says of its key.
  const byRule = disposition?.by === 'rule' && !status ? disposition.header : undefined
  if (byRule && !saveAs?.kind && !saveAs?.filename) return byRule
  const byOrigin = options?.download === false ? undefined : originOf(content).disposition
  const kind: DispositionKind | undefined =
    byOption ?? saveAs?.kind ?? (byRule ? parseDisposition(byRule).kind : byOrigin)
  if (!kind && !saveAs?.filename) return undefined
  const [name, key, downloadName] = names
  return formatDisposition(kind ?? 'inline', saveAs?.filename || downloadName || name || key)
}

function modifiedAt(date: Statement['lastModified']): number | undefined {
  if (date === undefined || date === null) return undefined
  if (typeof date === 'object' && 'header' in date) return parseHttpDate(date.header)
  if (!isDate(date)) throw new InvalidSource('"lastModified" must be a Date')
  // Databases and archives write the epoch where they know no date.
  return date.getTime() === 0 ? undefined : toLastModified(date)
}

function digestOf(sha256: string | undefined): string | undefined {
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

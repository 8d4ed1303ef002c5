// What describes content: its metadata, its origin, and which version it is.
// The deprecated fields are written by `withOrigin` and read by `originOf`, and no other code knows of them.
import { LRUCache } from 'lru-cache'
import type { AnyContent, Content, Description, Memo, Metadata, Origin } from './types.ts'

type Mirroring = Description & { [MIRRORED]?: Origin }
type Versioned = Metadata & { size?: number }

/**
 * Replicas of an origin may each have their own tag for the same bytes, so one that lacks a version does not show that
 * it is gone. It is asked for this often.
 */
export const MAX_VERSION_ATTEMPTS = 6

const NO_ORIGIN: Origin = {}
/** What `withOrigin` has copied into the deprecated fields. `{ ...content }` keeps it, as it keeps those. */
const MIRRORED = Symbol('the origin that the deprecated fields mirror')
const REMEMBERED_CHARACTERS = 2 * 1024 * 1024
/** What a memo costs beside its key. */
const MEMO_WEIGHT = 128

export function isSeekable(content: AnyContent): content is Content {
  return content.size !== undefined
}

/** Whether a read at a new offset may have to begin at the object's start. */
export function seeksSlowly({ seeking }: Origin): boolean {
  return seeking === 'slow' || seeking === 'forward'
}

/** A copy of the metadata alone. */
export function metadataOf({ type, name, etag, lastModified, encoding, cacheControl, sha256 }: Metadata): Metadata {
  return { type, name, etag, lastModified, encoding, cacheControl, sha256 }
}

/** Gives `content` its origin. */
export function withOrigin<Some extends Description>(content: Some, origin: Origin): Some {
  const { validatedAt, date, aged = false, expiresAfter, disposition, seeking } = origin
  const { folder, untrusted, recordedType, cacheStatus } = origin
  const mirroring: Mirroring = content
  mirroring[MIRRORED] = {
    folder,
    untrusted,
    recordedType,
    cacheStatus,
    seeking,
    validatedAt,
    date,
    aged,
    expiresAfter,
    disposition,
    headers: origin.headers?.vary?.includes('*') ? { vary: '*' } : undefined,
  }
  content.origin = origin
  content.folderMarker = folder
  content.untrusted = untrusted
  content.recordedType = recordedType
  content.cacheStatus = cacheStatus
  content.mayHaveGaps = seeking === 'gaps' || undefined
  if (validatedAt === undefined) return content
  const unshareable = origin.headers?.vary?.includes('*')
  const forwardOnly = seeking === 'forward'
  const ignoresRanges = seeksSlowly(origin)
  content.originResponse = {
    validatedAt,
    date,
    aged,
    expiresAfter,
    disposition,
    unshareable,
    ignoresRanges,
    forwardOnly,
  }
  return content
}

/**
 * The origin of `content`, whichever way it is stated. A deprecated field outranks `origin` only where somebody other
 * than `withOrigin` has set it. Otherwise it just fills in for a field that a wrapper's `origin` leaves out.
 */
export function originOf(content: Mirroring): Origin {
  const { originResponse: response, folderMarker, untrusted, recordedType, cacheStatus, mayHaveGaps } = content
  // Any row of a database may serve as content, and may have a column of this name.
  const origin = typeof content.origin === 'object' ? (content.origin ?? NO_ORIGIN) : NO_ORIGIN
  if ((response ?? folderMarker ?? untrusted ?? recordedType ?? cacheStatus ?? mayHaveGaps) === undefined) return origin
  const mirrored = content[MIRRORED] ?? NO_ORIGIN
  const current = { ...mirrored, ...origin }
  if (isRestated(folderMarker, mirrored.folder)) current.folder = folderMarker
  if (isRestated(untrusted, mirrored.untrusted)) current.untrusted = untrusted
  if (isRestated(recordedType, mirrored.recordedType)) current.recordedType = recordedType
  if (isRestated(cacheStatus, mirrored.cacheStatus)) current.cacheStatus = cacheStatus
  if (isRestated(mayHaveGaps, mirrored.seeking === 'gaps' || undefined) && !seeksSlowly(current)) {
    current.seeking = mayHaveGaps ? 'gaps' : undefined
  }
  if (!response) return current

  if (response.validatedAt !== mirrored.validatedAt) current.validatedAt = response.validatedAt
  if (response.date !== mirrored.date) current.date = response.date
  if (response.aged !== mirrored.aged) current.aged = response.aged
  if (response.expiresAfter !== mirrored.expiresAfter) current.expiresAfter = response.expiresAfter
  if (response.disposition !== mirrored.disposition) current.disposition = response.disposition
  if (response.unshareable && !mirrored.headers) current.headers = { ...origin.headers, vary: '*' }
  const slowness = response.forwardOnly ? 'forward' : response.ignoresRanges ? 'slow' : undefined
  if (slowness !== (seeksSlowly(mirrored) ? mirrored.seeking : undefined)) current.seeking = slowness
  return current
}

function isRestated(deprecated: unknown, mirrored: unknown): boolean {
  return deprecated !== undefined && deprecated !== mirrored
}

export function hasValidator({ etag, lastModified }: Metadata): boolean {
  return Boolean(etag || lastModified)
}

/**
 * Whether bytes from several reads may be joined under it (RFC 9110 section 8.8.2.2): a strong tag, or a date that
 * was a second old when the content was given, so that no later change can have the same one.
 */
export function hasStrongValidator(description: Description): boolean {
  const { etag, lastModified } = description
  if (etag && !isWeakSourceTag(etag)) return true
  const { date, validatedAt } = originOf(description)
  return Number(lastModified ?? Number.NaN) + 1000 <= (date ?? validatedAt ?? Date.now())
}

/** Whether both share a validator and differ in nothing that both state. Only a strong one makes them the same bytes. */
export function isSameVersion(a: Versioned, b: Versioned): boolean {
  if (a.size !== b.size || a.encoding !== b.encoding) return false
  if (a.etag && b.etag) {
    // Replicas of an origin may date the same bytes differently; a strong tag settles it.
    if (a.etag !== b.etag || !isWeakSourceTag(a.etag)) return a.etag === b.etag
    if (!a.lastModified && !b.lastModified) return true
  }
  return Number(a.lastModified ?? Number.NaN) === Number(b.lastModified ?? Number.NaN)
}

/** For a tag as a source gave it, which may be in either case. */
export function isWeakSourceTag(etag: string): boolean {
  return /^W\//i.test(etag)
}

/** Keeps a memo for the latest version of each key. */
export class Memos {
  readonly #latest = new LRUCache<string, Versioned & Memo>({
    maxSize: REMEMBERED_CHARACTERS,
    sizeCalculation: (_, key) => key.length + MEMO_WEIGHT,
  })

  /** Content without a tag gets none, since a date alone misses two changes within a second. */
  of(key: string, { etag, lastModified, size, encoding }: Versioned): Memo | undefined {
    if (!etag) return undefined
    const version = { etag: String(etag), lastModified, size, encoding, findings: undefined }
    const latest = this.#latest.get(key)
    if (latest && isSameVersion(latest, version)) return latest
    this.#latest.set(key, version)
    return version
  }
}

// Helpers for the description of content: its metadata, its origin and its version. Some fields of `content.origin`
// also exist as deprecated fields on the content itself. Only this file handles those: `withOrigin` writes them and
// `originOf` reads them.
import { LRUCache } from 'lru-cache'
import type { AnyContent, Content, Description, Memo, Metadata, Origin } from './types.ts'

type Mirroring = Description & { [MIRRORED]?: Origin }
type Versioned = Metadata & { size?: number }

/**
 * How many times to ask an origin for a particular version of an object before concluding that the object has changed.
 * Replicas of the origin may each have their own entity tag for the same bytes, so one mismatch proves nothing.
 */
export const MAX_VERSION_ATTEMPTS = 6

const NO_ORIGIN: Origin = {}
/**
 * The property in which `withOrigin` keeps a snapshot of what it wrote to the content's deprecated fields. `originOf`
 * compares those fields with the snapshot to see whether other code has changed them. The snapshot survives `{
 * ...content }`.
 */
const MIRRORED = Symbol('the origin that the deprecated fields mirror')
/** The size limit of the LRU cache in a `Memos` instance. An entry counts as its key's length plus `MEMO_WEIGHT`. */
const MAX_MEMOS_WEIGHT = 2 * 1024 * 1024
/** The size that each entry in the cache of `Memos` is charged, in addition to the length of its key. */
const MEMO_WEIGHT = 128

export function isSeekable(content: AnyContent): content is Content {
  return content.size !== undefined
}

/** Returns whether a read at a new offset may have to start from the beginning of the object. */
export function seeksSlowly({ seeking }: Origin): boolean {
  return seeking === 'slow' || seeking === 'forward'
}

/** Returns a copy of the metadata fields alone. */
export function metadataOf({ type, name, etag, lastModified, encoding, cacheControl, sha256 }: Metadata): Metadata {
  return { type, name, etag, lastModified, encoding, cacheControl, sha256 }
}

/** Sets `content.origin`, mirrors it into the deprecated fields, and returns `content`. */
export function withOrigin<Described extends Description>(content: Described, origin: Origin): Described {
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
 * Returns `content.origin`, merged with the deprecated fields that duplicate it, such as `content.untrusted`. Each
 * value comes from the first of these that has it:
 * 1. The deprecated field, if code other than `withOrigin` has set or changed it.
 * 2. `content.origin`.
 * 3. The unchanged deprecated field. This case arises if a wrapper store has replaced `content.origin`.
 */
export function originOf(content: Mirroring): Origin {
  const { originResponse: response, folderMarker, untrusted, recordedType, cacheStatus, mayHaveGaps } = content
  // Ignore an `origin` that is not an object. An app can pass a database row as content, and that row could have an
  // unrelated `origin` column.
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
  let slowness: Origin['seeking']
  if (response.forwardOnly) slowness = 'forward'
  else if (response.ignoresRanges) slowness = 'slow'
  if (slowness !== (seeksSlowly(mirrored) ? mirrored.seeking : undefined)) current.seeking = slowness
  return current
}

/** Returns whether a deprecated field has a value other than the value that `withOrigin` gave it. */
function isRestated(deprecated: unknown, mirrored: unknown): boolean {
  return deprecated !== undefined && deprecated !== mirrored
}

export function hasValidator({ etag, lastModified }: Metadata): boolean {
  return Boolean(etag || lastModified)
}

/**
 * Returns whether the content has a strong validator, which allows bytes from several reads to be joined (RFC 9110
 * section 8.8.2.2). A strong entity tag qualifies. So does a modification date that was at least a second old when the
 * content was obtained, because no later change can have the same date.
 */
export function hasStrongValidator(description: Description): boolean {
  const { etag, lastModified } = description
  if (etag && !isWeakSourceTag(etag)) return true
  const { date, validatedAt } = originOf(description)
  return Number(lastModified ?? Number.NaN) + 1000 <= (date ?? validatedAt ?? Date.now())
}

/**
 * Returns whether `a` and `b` share a validator and agree in size and encoding. The bytes are certain to be identical
 * only if that validator is strong.
 */
export function isSameVersion(a: Versioned, b: Versioned): boolean {
  if (a.size !== b.size || a.encoding !== b.encoding) return false
  if (a.etag && b.etag) {
    // Ignore the dates if the tags are strong, because replicas of an origin can give the same bytes different dates.
    if (a.etag !== b.etag || !isWeakSourceTag(a.etag)) return a.etag === b.etag
    if (!a.lastModified && !b.lastModified) return true
  }
  return Number(a.lastModified ?? Number.NaN) === Number(b.lastModified ?? Number.NaN)
}

/** Returns whether an entity tag is weak. The tag is taken as a source wrote it, so `w/` counts as well as `W/`. */
export function isWeakSourceTag(etag: string): boolean {
  return /^W\//i.test(etag)
}

/**
 * Keeps one `Memo` for the latest version of each key. A memo is the object in which the plugin caches what it has
 * detected about the media type, so that the same bytes are not sniffed on every request.
 */
export class Memos {
  readonly #latest = new LRUCache<string, Versioned & Memo>({
    maxSize: MAX_MEMOS_WEIGHT,
    sizeCalculation: (_, key) => key.length + MEMO_WEIGHT,
  })

  /**
   * Returns the object that caches the sniffing result for this version of `key`, and forgets any other version.
   * Returns `undefined` if there is no entity tag, because a date alone cannot tell apart two changes within one
   * second.
   */
  of(key: string, { etag, lastModified, size, encoding }: Versioned): Memo | undefined {
    if (!etag) return undefined
    const version = { etag: String(etag), lastModified, size, encoding, findings: undefined }
    const latest = this.#latest.get(key)
    if (latest && isSameVersion(latest, version)) return latest
    this.#latest.set(key, version)
    return version
  }
}

import { LRUCache } from 'lru-cache'
import type { SniffCache } from './fast-path.ts'
import type { Description, Metadata } from './types.ts'

type Versioned = Metadata & { size?: number }

const REMEMBERED_CHARACTERS = 2 * 1024 * 1024
/** What an entry costs beside its key. */
const ENTRY_WEIGHT = 128

export function hasValidator({ etag, lastModified }: Metadata): boolean {
  return Boolean(etag || lastModified)
}

/**
 * Whether bytes from several reads may be joined under it (RFC 9110 section 8.8.2.2): a strong tag, or a date that
 * was a second old when the content was given, so that no later change can have the same one.
 */
export function hasStrongValidator({ etag, lastModified, originResponse }: Description): boolean {
  if (etag && !isWeak(etag)) return true
  const givenAt = originResponse?.date ?? originResponse?.validatedAt ?? Date.now()
  return Number(lastModified ?? Number.NaN) + 1000 <= givenAt
}

/** Whether both share a validator and differ in nothing that both state. Only a strong one makes them the same bytes. */
export function isSameVersion(a: Versioned, b: Versioned): boolean {
  if (a.size !== b.size || a.encoding !== b.encoding) return false
  if (a.etag && b.etag) {
    // Replicas of an origin may date the same bytes differently; a strong tag settles it.
    if (a.etag !== b.etag || !isWeak(a.etag)) return a.etag === b.etag
    if (!a.lastModified && !b.lastModified) return true
  }
  return Number(a.lastModified ?? Number.NaN) === Number(b.lastModified ?? Number.NaN)
}

function isWeak(etag: string): boolean {
  return /^W\//i.test(etag)
}

/** A sniffCache for the latest version of each key. */
export class SniffCaches {
  readonly #latest = new LRUCache<string, Versioned & SniffCache>({
    maxSize: REMEMBERED_CHARACTERS,
    sizeCalculation: (_, key) => key.length + ENTRY_WEIGHT,
  })

  /** `undefined` for content without a tag: a date alone misses two changes within a second. */
  of(key: string, { etag, lastModified, size, encoding }: Versioned): SniffCache | undefined {
    if (!etag) return undefined
    const version = { etag: String(etag), lastModified, size, encoding, findings: undefined }
    const latest = this.#latest.get(key)
    if (latest && isSameVersion(latest, version)) return latest
    this.#latest.set(key, version)
    return version
  }
}

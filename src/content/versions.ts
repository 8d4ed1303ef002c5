import { LRUCache } from 'lru-cache'
import type { Metadata } from './types.ts'

type Versioned = Metadata & { size?: number }

const REMEMBERED_CHARACTERS = 2 * 1024 * 1024
/** What an entry costs beside its text. */
const ENTRY_WEIGHT = 128

export function hasValidator({ etag, lastModified }: Metadata): boolean {
  return Boolean(etag || lastModified)
}

/** Whether both provably are the same bytes: they share a validator, and differ in nothing that both state. */
export function isSameVersion(a: Versioned, b: Versioned): boolean {
  if (a.size !== b.size || a.encoding !== b.encoding) return false
  if (a.etag && b.etag) {
    // Replicas of an origin may date the same bytes differently; a strong tag settles it.
    if (a.etag !== b.etag || !a.etag.startsWith('W/')) return a.etag === b.etag
    if (!a.lastModified || !b.lastModified) return true
  }
  return a.lastModified !== undefined && a.lastModified.getTime() === b.lastModified?.getTime()
}

/** Gives the same object for the same version of a key, so that its type can be remembered. */
export class VersionTokens {
  readonly #tokens = new LRUCache<string, object>({
    maxSize: REMEMBERED_CHARACTERS,
    sizeCalculation: (_, name) => name.length + ENTRY_WEIGHT,
  })

  /** `undefined` for content without a tag: a date alone misses two changes within a second. */
  of(key: string, { etag, lastModified, size }: Versioned): object | undefined {
    if (!etag) return undefined
    const name = `${size} ${Number(lastModified)} ${etag}\n${key}`
    let token = this.#tokens.get(name)
    if (!token) {
      token = {}
      this.#tokens.set(name, token)
    }
    return token
  }
}

// Remembers the CRCs of entries, so that a resumed download need not read them all again.
//
// A name, a size and a tag do not say whose file an entry is. So a CRC is only ever remembered for the thing that gave
// the bytes: a key of one store, the memo of opened content, or the very object that an app gave as an entry.
import { LRUCache } from 'lru-cache'

/** The CRC of one version of one source. */
export interface Checksum {
  readonly version: string
  value: number | undefined
}

/** A string names a key of a store, and is never made of an app's words alone. */
export type ChecksumSource = string | object

const MAX_REMEMBERED_BYTES = 48 * 1024 ** 2
/** What a checksum costs beside its strings. */
const CHECKSUM_BYTES = 160

const ofKeys = new LRUCache<string, Checksum>({
  maxSize: MAX_REMEMBERED_BYTES,
  sizeCalculation: ({ version }, key) => key.length + version.length + CHECKSUM_BYTES,
})
const ofObjects = new WeakMap<object, Checksum>()

/** Gives everybody who asks for the same version of the same source the same record, in which they may note its CRC. */
export function checksumOf(source: ChecksumSource, version: string): Checksum {
  const known = typeof source === 'string' ? ofKeys.get(source) : ofObjects.get(source)
  if (known?.version === version) return known
  const checksum = { version, value: undefined }
  if (typeof source === 'string') ofKeys.set(source, checksum)
  else ofObjects.set(source, checksum)
  return checksum
}

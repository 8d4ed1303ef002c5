// Limits how much is read to compute CRCs when a range of a generated ZIP is requested. CRCs are cached, concurrent
// requests for the same CRC share one read, and only a few such reads run at once.
import { LRUCache } from 'lru-cache'
import { Budget } from '../util/budget.ts'
import { SingleFlight } from '../util/single-flight.ts'
import { nextTurn } from '../util/waiting.ts'

/**
 * The cached CRC of one version of a file that goes into a generated ZIP. A CRC is never cached by name, size and ETag
 * alone, because two users' files can agree in all three. It is cached by where the bytes come from, which is one of: a
 * key in one store, the `read.memo` object of opened content, or the entry object that an app passed.
 */
export interface Checksum {
  /** Identifies this record within the process, so that reads for the same record can be shared. */
  readonly id: number
  readonly version: string
  /** The CRC, once it has been computed. */
  value: number | undefined
}

/**
 * The key under which a CRC is cached. It is either an object, which is compared by identity, or a string that names
 * one file in one store. The string is never built only from values that an app supplied, because such values could be
 * equal for different files.
 */
export type ChecksumSource = string | object

const MAX_CACHE_BYTES = 48 * 1024 ** 2
/** The approximate memory that a cached checksum takes besides its strings. */
const CHECKSUM_OVERHEAD_BYTES = 160
const MAX_SKIPPING_READS = 16

/**
 * The CRC computations under way in the process. They are keyed by checksum ID, so unrelated sources never share a
 * read.
 */
const crcReads = new SingleFlight<number>({ isSlowByNature: true })
/**
 * Limits how many reads in the process may be skipping ahead at once. To skip ahead is to read the bytes before a
 * requested range without sending them. That is necessary to compute a CRC, or if the content cannot seek.
 */
const skippingReads = new Budget('ranges of ZIP downloads', MAX_SKIPPING_READS)
/** The last checksum ID that the process has assigned. */
let lastId = 0

/**
 * The CRCs of files in stores, by store and key. The whole process shares this cache, so that one memory limit covers
 * all stores.
 */
const checksumsByKey = new LRUCache<string, Checksum>({
  maxSize: MAX_CACHE_BYTES,
  sizeCalculation: ({ version }, key) => key.length + version.length + CHECKSUM_OVERHEAD_BYTES,
})
/**
 * The CRCs that are cached under an object: an entry that an app passed, or the `read.memo` that identifies some
 * content's bytes. A CRC is kept as long as its object lives, and any archive in the process may use it.
 */
const checksumsByObject = new WeakMap<object, Checksum>()

/** Returns the record for this version of `source`. All callers get the same record, and may store the CRC in it. */
export function checksumOf(source: ChecksumSource, version: string): Checksum {
  const known = typeof source === 'string' ? checksumsByKey.get(source) : checksumsByObject.get(source)
  if (known?.version === version) return known
  const checksum = { id: nextChecksumId(), version, value: undefined }
  if (typeof source === 'string') checksumsByKey.set(source, checksum)
  else checksumsByObject.set(source, checksum)
  return checksum
}

/**
 * Returns a new, uncached checksum record for an entry that has no version. Without a version, a change of the entry's
 * bytes cannot be detected, so its CRC is valid for one archive only.
 */
export function privateChecksum(): Checksum {
  return { id: nextChecksumId(), version: '', value: undefined }
}

function nextChecksumId(): number {
  lastId++
  return lastId
}

/**
 * Runs `computeCrc` once for all concurrent callers with the same `key`. The signal passed to `computeCrc` aborts when
 * the last caller has left.
 */
export function shareCrcRead(
  key: string,
  computeCrc: (signal: AbortSignal) => Promise<number>,
  signal: AbortSignal,
): Promise<number> {
  return crcReads.join(key, computeCrc, signal, (crc32) => crc32)
}

/**
 * Yields all of `chunks`, but throttles the first `skippedBytes`. The caller does not send those bytes to a client, so
 * no backpressure slows them down. While reading them, the generator holds one of the limited slots in `skippingReads`,
 * and lets the event loop run between chunks. The generator stops as soon as `signal` aborts.
 */
export async function* skipAhead(
  chunks: AsyncIterable<Buffer>,
  skippedBytes: number,
  signal: AbortSignal,
): AsyncGenerator<Buffer, void> {
  const lease = await skippingReads.take(1, signal)
  try {
    let position = 0
    for await (const chunk of chunks) {
      position += chunk.length
      if (position >= skippedBytes) lease.release()
      else await nextTurn()
      signal.throwIfAborted()
      yield chunk
    }
  } finally {
    lease.release()
  }
}

// Keeps down the reading that a range of a ZIP needs for its CRCs: they are remembered, requests that need the same
// one share its reading, and only so many such readings run at once.
//
// A name, a size and a tag do not say whose file an entry is. So a CRC is only ever remembered for the thing that gave
// the bytes: a key of one store, the memo of opened content, or the very object that an app gave as an entry.
import { LRUCache } from 'lru-cache'
import { Budget } from '../util/budget.ts'
import { SingleFlight } from '../util/single-flight.ts'
import { nextTurn } from '../util/waiting.ts'

/** The CRC of one version of one source. */
export interface Checksum {
  /** Unique within the process. */
  readonly id: number
  readonly version: string
  value: number | undefined
}

/** A string names a key of a store, and is never made of an app's words alone. */
export type ChecksumSource = string | object

const MAX_REMEMBERED_BYTES = 48 * 1024 ** 2
/** What a checksum costs beside its strings. */
const CHECKSUM_BYTES = 160
const MAX_SKIPPING_READS = 16

const readings = new SingleFlight<number>({ patient: true })
const skippingReads = new Budget('ranges of ZIP downloads', MAX_SKIPPING_READS)
let lastId = 0

const ofKeys = new LRUCache<string, Checksum>({
  maxSize: MAX_REMEMBERED_BYTES,
  sizeCalculation: ({ version }, key) => key.length + version.length + CHECKSUM_BYTES,
})
const ofObjects = new WeakMap<object, Checksum>()

/** Gives everybody who asks for the same version of the same source the same record, in which they may note its CRC. */
export function checksumOf(source: ChecksumSource, version: string): Checksum {
  const known = typeof source === 'string' ? ofKeys.get(source) : ofObjects.get(source)
  if (known?.version === version) return known
  const checksum = { id: ++lastId, version, value: undefined }
  if (typeof source === 'string') ofKeys.set(source, checksum)
  else ofObjects.set(source, checksum)
  return checksum
}

/** A record for an entry without a version, whose CRC holds for one archive only. */
export function privateChecksum(): Checksum {
  return { id: ++lastId, version: '', value: undefined }
}

/** Runs `sum` once for all who ask for `key` at the same time. Its signal aborts when the last of them has left. */
export function shareReading(
  key: string,
  sum: (signal: AbortSignal) => Promise<number>,
  signal: AbortSignal,
): Promise<number> {
  return readings.join(key, sum, signal, (crc32) => crc32)
}

/**
 * Passes on all of `chunks`, of which the first `skipped` bytes go to no client, so that no client's pace slows them down.
 * Until those are through, it holds a lease, lets other requests in between chunks, and stops as soon as `signal` aborts.
 */
export async function* skipAhead(
  chunks: AsyncIterable<Buffer>,
  skipped: number,
  signal: AbortSignal,
): AsyncGenerator<Buffer, void> {
  const lease = await skippingReads.take(1, signal)
  try {
    let position = 0
    for await (const chunk of chunks) {
      position += chunk.length
      if (position >= skipped) lease.release()
      else await nextTurn()
      signal.throwIfAborted()
      yield chunk
    }
  } finally {
    lease.release()
  }
}

// Caches the result of reading a folder for as long as the folder is unchanged, and lets concurrent listings share one
// read.

import { LRUCache } from 'lru-cache'
import { SingleFlight } from '../../util/single-flight.ts'
import { FileVersion } from './file-version.ts'
import { statPath } from './open-file.ts'

/** The number of entries that one cache keeps, over all its folders together. */
export const MAX_CACHED_ENTRIES = 200_000
const SCAN_LIFETIME_MS = 60_000

interface Scan<Entry> {
  /** The version of the folder just before it was read. */
  version: FileVersion | undefined
  entries: Entry[]
}

/** Caches the entries that were read from folders. Each use checks with a `stat` that the folder has not changed. */
export class Scans<Entry> {
  readonly #running = new SingleFlight<Scan<Entry>>({ isSlowByNature: true })
  readonly #finished = new LRUCache<string, Scan<Entry>>({
    maxSize: MAX_CACHED_ENTRIES + 4096,
    ttl: SCAN_LIFETIME_MS,
    ttlAutopurge: true,
  })

  /**
   * Returns the entries of `folder`, from the cache if the folder is unchanged, and otherwise by calling `read`. `name`
   * is the cache key. Concurrent calls with the same `name` share one `read`, which is aborted only when all of those
   * callers have aborted.
   */
  async of(
    name: string,
    folder: string,
    read: (signal: AbortSignal) => Promise<Entry[]>,
    signal: AbortSignal | undefined,
  ): Promise<Entry[]> {
    const stats = await statPath(folder)
    if (!stats) return []
    const isCurrent = ({ version }: Scan<Entry>): boolean => version?.settled === true && version.matches(stats)
    const finished = this.#finished.get(name)
    if (finished && isCurrent(finished)) return finished.entries

    const start = (scanSignal: AbortSignal): Promise<Scan<Entry>> => this.#scan(name, folder, () => read(scanSignal))
    const shared = await this.#running.join(name, start, signal, (scan, share) =>
      share !== 'late' || isCurrent(scan) ? scan : undefined,
    )
    if (shared) return shared.entries
    // The scan that this call joined was already running, and may have missed a change to the folder. Wait for another
    // scan, which is certain to begin after this call did.
    const next = await this.#running.join(name, start, signal, (scan) => scan)
    return next.entries
  }

  clear(): void {
    this.#finished.clear()
  }

  async #scan(name: string, folder: string, read: () => Promise<Entry[]>): Promise<Scan<Entry>> {
    const statedAt = Date.now()
    const stats = await statPath(folder)
    const scan = { version: stats && new FileVersion(stats, statedAt), entries: await read() }
    this.#finished.set(name, scan, { size: scan.entries.length + 8 })
    return scan
  }
}

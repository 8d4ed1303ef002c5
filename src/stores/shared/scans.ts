import { LRUCache } from 'lru-cache'
import { SingleFlight } from '../../util/single-flight.ts'
import { FileVersion } from './file-version.ts'
import { statPath } from './open-file.ts'

/** Entries that are kept of all folders together. */
export const MAX_CACHED_ENTRIES = 200_000
const LIFETIME = 60_000

interface Scan<Entry> {
  /** The folder as it was just before it was read. */
  version: FileVersion | undefined
  entries: Entry[]
}

/** What was read from folders, for as long as they are unchanged. */
export class Scans<Entry> {
  readonly #running = new SingleFlight<Scan<Entry>>({ patient: true })
  readonly #finished = new LRUCache<string, Scan<Entry>>({
    maxSize: MAX_CACHED_ENTRIES + 4096,
    ttl: LIFETIME,
    ttlAutopurge: true,
  })

  /** What `read` gives for `folder`. Scans of the same `name` are shared, and stop once all who wait have left. */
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

    const start = (wanted: AbortSignal): Promise<Scan<Entry>> => this.#scan(name, folder, () => read(wanted))
    const running = await this.#running.join(name, start, signal, (scan, share) =>
      share !== 'late' || isCurrent(scan) ? scan : undefined,
    )
    // That one began too early to have seen every change. The next one cannot have.
    return (running ?? (await this.#running.join(name, start, signal, (scan) => scan))).entries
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

import { LRUCache } from 'lru-cache'
import { ignore } from '../content/bytes.ts'
import { FileVersion } from './file-version.ts'
import { statPath } from './system-calls.ts'

/** Entries that are kept of all folders together. */
export const MOST_KEPT = 200_000
const LIFETIME = 60_000

/** Reads a folder. It calls `checkWanted` now and then, which throws once all who wait for it have left. */
export type Scan<Entry> = (folder: string, checkWanted: () => void) => Promise<Entry[]>

interface Run<Entry> {
  /** Orders the starts of scans and the arrivals of callers. */
  startedAt: number
  version: FileVersion
  signals: (AbortSignal | undefined)[]
  entries: Promise<Entry[]>
}

/** Scans of folders, each shared by all for whom it is fresh: it began after they asked, or the folder is unchanged. */
export class SharedScans<Entry> {
  readonly #scan: Scan<Entry>
  readonly #running = new Map<string, Run<Entry>>()
  readonly #finished = new LRUCache<string, Run<Entry>>({ maxSize: MOST_KEPT, ttl: LIFETIME, ttlAutopurge: true })
  #clock = 0

  constructor(scan: Scan<Entry>) {
    this.#scan = scan
  }

  async of(folder: string, signal: AbortSignal | undefined): Promise<Entry[]> {
    const [askedAt, statedAt] = [++this.#clock, Date.now()]
    const stats = await statPath(folder)
    if (!stats) return []
    while (true) {
      signal?.throwIfAborted()
      const running = this.#running.get(folder)
      const run = running ?? this.#finished.get(folder)
      running?.signals.push(signal)
      if (run && (run.startedAt > askedAt || (run.version.settled && run.version.matches(stats)))) return run.entries
      if (!running) return this.#start(folder, new FileVersion(stats, statedAt), signal)
      await running.entries.catch(ignore)
    }
  }

  #start(folder: string, version: FileVersion, signal: AbortSignal | undefined): Promise<Entry[]> {
    const signals = [signal]
    const checkWanted = (): void => {
      if (!signals.every((each) => each?.aborted)) return
      this.#running.delete(folder)
      throw signal?.reason
    }
    const entries = this.#scan(folder, checkWanted)
      .then((found) => {
        signals.length = 0
        this.#finished.set(folder, run, { size: found.length + 16 })
        return found
      })
      .finally(() => this.#running.get(folder) === run && this.#running.delete(folder))
    const run: Run<Entry> = { startedAt: ++this.#clock, version, signals, entries }
    this.#running.set(folder, run)
    return entries
  }
}

// Keeps the folder to its size, and to what its volume has room for.
//
// Processes share no index, so all that they know of a file is in its date. A segment that is read again is marked by
// a date in whole seconds; one that has only been written has a fraction. Those go first, down to a quarter of the
// size, so one large download pushes out nothing that is in demand. This is a segmented LRU.
import { lstat, statfs, utimes } from 'node:fs/promises'
import { ignore, loadAhead } from '../../../util/waiting.ts'
import { isSegment, listOwnFiles, listShards, NAME_LENGTH, removeFile, unlessMissing } from './layout.ts'
import type { Segment } from './segment.ts'

// Shares of the size. A sweep leaves room for what is written until the next one has ended.
const KEPT = 0.9
const SWEEP_AFTER = 0.05
const WAIT_AFTER = 0.1
const KEPT_ON_TRIAL = 0.25

// In milliseconds. The pauses keep the cost of both chores small, however many files there are.
const SHORTEST_PAUSE = 1000
const PAUSE_PER_SWEEP_TIME = 50
/** A mark changes the file's times, after which its blocks have to be checked again. */
const MARK_AGAIN_AFTER = 600_000
const MOST_MARKS = 10_000
/** The most files of each kind that one pass remembers, and so evicts. */
const CANDIDATES = 50_000
const CALLS_AT_ONCE = 8

export interface EvictorListener {
  /** The file is no longer there, whoever deleted it. */
  onGone(path: string): void
  onError(error: unknown): void
}

export class Evictor {
  readonly #root: string
  readonly #size: number
  readonly #listener: EvictorListener
  readonly #toMark = new Set<string>()
  /** The size, or less where the volume is the tighter bound. */
  #limit: number
  #counted = 0
  /** Bytes that the last finished sweep may not have seen. */
  #written = 0
  /** Set when a write has found the disk full, which a quota does without the volume showing it. */
  #wasFull = false
  #sweeping: Promise<void> | undefined
  #sweepPause = SHORTEST_PAUSE
  #sweepTimer: NodeJS.Timeout | undefined
  #markTimer: NodeJS.Timeout | undefined

  constructor(root: string, size: number, listener: EvictorListener) {
    this.#root = root
    this.#size = size
    this.#limit = size
    this.#listener = listener
    this.#sweepLater()
  }

  get bytes(): number {
    return this.#counted + this.#written
  }

  noteUse(segment: Segment): void {
    const now = Date.now()
    if (Math.abs(now - segment.markedAt) < MARK_AGAIN_AFTER || this.#toMark.size >= MOST_MARKS) return
    segment.markedAt = now
    this.#toMark.add(segment.path)
    this.#markTimer ??= setTimeout(() => this.#mark(), SHORTEST_PAUSE).unref()
  }

  /** A write waits for this, or it could outrun the sweeps. */
  async makeRoom(): Promise<void> {
    while (this.#written > 0 && this.#written >= this.#limit * WAIT_AFTER) await this.#sweep()
  }

  noteWritten(bytes: number, diskWasFull = false): void {
    this.#written += bytes
    this.#wasFull ||= diskWasFull
    if (diskWasFull || this.#written >= this.#limit * SWEEP_AFTER) this.#sweep()
    else this.#sweepLater()
  }

  async close(): Promise<void> {
    await this.#sweeping
    clearTimeout(this.#sweepTimer)
    this.#sweepTimer = undefined
    await this.#mark()
  }

  #sweepLater(): void {
    this.#sweepTimer ??= setTimeout(() => {
      this.#sweepTimer = undefined
      this.#sweep()
    }, this.#sweepPause).unref()
  }

  #sweep(): Promise<void> {
    this.#sweeping ??= this.#runSweep()
    return this.#sweeping
  }

  async #runSweep(): Promise<void> {
    const [startedAt, seen] = [performance.now(), this.#written]
    await this.#mark()
    try {
      while (await this.#evict());
    } catch (error) {
      this.#listener.onError(error)
    }
    this.#written -= seen
    this.#sweepPause = Math.max((performance.now() - startedAt) * PAUSE_PER_SWEEP_TIME, SHORTEST_PAUSE)
    this.#sweeping = undefined
    if (this.#written > 0) this.noteWritten(0)
  }

  /** One pass. Gives whether another is needed. */
  async #evict(): Promise<boolean> {
    const { total, onTrial, proven } = await survey(this.#root)
    const volume = await statfs(this.#root).catch(ignore)
    // Some network and FUSE mounts report no size at all.
    const free = volume?.blocks ? volume.bavail * volume.bsize : this.#size
    this.#limit = Math.min(this.#size, total + (this.#wasFull && free > total ? 0 : free))
    this.#wasFull = false
    const target = this.#limit * KEPT
    const evicted: string[] = []
    this.#counted = total
    while (this.#counted > target) {
      const kind = onTrial.bytes > target * KEPT_ON_TRIAL || proven.files.length === 0 ? onTrial : proven
      const file = kind.files.pop()
      if (!file) break
      evicted.push(file.path)
      kind.bytes -= file.bytes
      this.#counted -= file.bytes
    }
    if (evicted.length > 0 && this.#limit < this.#size) {
      this.#listener.onError(new Error(`Its volume has room for only ${Math.floor(this.#limit / 1024 ** 2)} MiB`))
    }
    await forEach(evicted, (path) => removeFile(path).then(() => this.#listener.onGone(path)))
    return evicted.length > 0 && this.#counted > target
  }

  async #mark(): Promise<void> {
    const paths = [...this.#toMark]
    const second = Math.floor(Date.now() / 1000)
    this.#toMark.clear()
    clearTimeout(this.#markTimer)
    this.#markTimer = undefined
    await forEach(paths, (path) => utimes(path, second, second).catch(() => this.#listener.onGone(path)))
  }
}

/** A few at a time, so that the thread pool has room for the requests. */
export async function forEach<Item>(items: Iterable<Item>, work: (item: Item) => Promise<unknown>): Promise<void> {
  for await (const _ of loadAhead(items, CALLS_AT_ONCE, work));
}

/** The files of one kind: how large they are together, and the oldest of them, the very oldest last. */
class Candidates {
  bytes = 0
  files: { path: string; bytes: number; usedAt: number }[] = []

  trim(): this {
    this.files = this.files.sort((a, b) => b.usedAt - a.usedAt).slice(-CANDIDATES)
    return this
  }
}

async function survey(root: string): Promise<{ total: number; onTrial: Candidates; proven: Candidates }> {
  const [onTrial, proven] = [new Candidates(), new Candidates()]
  let total = 0
  for (const shard of await listShards(root)) {
    const paths = await listOwnFiles(shard)
    const stemOf = (path: string): string => path.slice(0, shard.length + 1 + NAME_LENGTH)
    const withSegments = new Set(paths.filter(isSegment).map(stemOf))
    await forEach(paths, async (path) => {
      const stats = await lstat(path).catch(unlessMissing)
      if (!stats) return
      // Segments are sparse. Some file systems count no blocks until they have written them.
      const bytes = stats.blocks > 1 ? stats.blocks * 512 : Math.max(stats.size, 512)
      total += bytes
      // A record stays for as long as it has segments.
      if (path.endsWith('.record') && withSegments.has(stemOf(path))) return
      const kind = isSegment(path) && stats.mtimeMs % 1000 === 0 ? proven : onTrial
      kind.bytes += bytes
      if (kind.files.push({ path, bytes, usedAt: stats.mtimeMs }) > 2 * CANDIDATES) kind.trim()
    })
  }
  return { total, onTrial: onTrial.trim(), proven: proven.trim() }
}

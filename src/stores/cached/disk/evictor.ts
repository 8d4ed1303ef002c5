// Evicts files to keep the cache folder within its size limit and within the free space of its volume.
//
// Processes share no index, so a file's mtime holds all of its eviction state. A data file (segment) that is read again
// is "marked": its mtime is set to a whole second. A file that has only been written has a fractional mtime and is "on
// trial". Files on trial are evicted first, until they take only a quarter of the space. So one large download evicts
// nothing popular. This policy is known as segmented LRU.
import { lstat, statfs, utimes } from 'node:fs/promises'
import { ignore, loadAhead } from '../../../util/waiting.ts'
import {
  ignoreMissingFile,
  isClaimFile,
  isSegment,
  listOwnFiles,
  listShards,
  NAME_LENGTH,
  removeCacheFile,
} from './layout.ts'
import type { Segment } from './segment.ts'

/**
 * A sweep measures the folder and evicts files until the folder is down to this share of the limit. That leaves room
 * for writes until the next sweep ends.
 */
const TARGET_SHARE = 0.9
/** A sweep starts at once when this share of the limit has been written since the last sweep. */
const SWEEP_AFTER_SHARE = 0.05
/** Writes wait for a sweep when this share of the limit has been written since the last sweep. */
const WAIT_AFTER_SHARE = 0.1
/**
 * The share of the target size that is set aside for files that were written but never read again. While such files
 * take more than this share, they are evicted before any others.
 */
const TRIAL_SHARE = 0.25

/** The shortest delay before a scheduled sweep, and also the delay before recent uses are recorded in file mtimes. */
const MIN_DELAY_MS = 1000
/**
 * The delay before the next sweep is this many times the duration of the last sweep. So sweeping takes only a small
 * share of the time, however many files there are.
 */
const SWEEP_DELAY_FACTOR = 50
/**
 * The shortest time between two updates of a cache file's mtime, which records that the file was used. Updates are kept
 * rare because a file with new timestamps looks modified, so its blocks must be verified again.
 */
const MIN_MARK_INTERVAL_MS = 600_000
const MAX_PENDING_MARKS = 10_000
/**
 * The most files that one eviction pass lists as candidates for deletion. The limit applies separately to files that
 * were read again after being written, and to files that were not. The pass can delete only listed files.
 */
const MAX_CANDIDATES = 50_000
const MAX_CONCURRENT_CALLS = 8
/** A claim file that is in use changes several times a second. One that is this old was left by a process that died. */
const ABANDONED_CLAIMS_AGE_MS = 10_000

export interface EvictorListener {
  /** Called when a file is gone, whichever process deleted it. */
  onGone(path: string): void
  onError(error: unknown): void
}

/** Measures the folder in periodic sweeps, and deletes the least valuable files when the folder is too large. */
export class Evictor {
  readonly #root: string
  readonly #size: number
  readonly #listener: EvictorListener
  readonly #pathsToMark = new Set<string>()
  /** The effective size limit. It is the configured size, unless the volume has less room than that. */
  #limit: number
  /** The size of the folder according to the last sweep. */
  #countedBytes = 0
  /** The bytes written since the start of the last completed sweep. That sweep may not have counted them. */
  #writtenBytes = 0
  /** Whether a write has found the disk full. A quota can cause that while the volume still reports free space. */
  #wasDiskFull = false
  #sweeping: Promise<void> | undefined
  #sweepDelayMs = MIN_DELAY_MS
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
    return this.#countedBytes + this.#writtenBytes
  }

  /**
   * Delays the eviction of a segment file by scheduling an update of its mtime. Does nothing if an update was scheduled
   * recently.
   */
  noteUse(segment: Segment): void {
    const now = Date.now()
    if (Math.abs(now - segment.markedAt) < MIN_MARK_INTERVAL_MS || this.#pathsToMark.size >= MAX_PENDING_MARKS) return
    segment.markedAt = now
    this.#pathsToMark.add(segment.path)
    this.#markTimer ??= setTimeout(() => this.#mark(), MIN_DELAY_MS).unref()
  }

  /** Resolves when the folder has room for a write. Every write waits for this, so that writes cannot outrun sweeps. */
  async makeRoom(): Promise<void> {
    while (this.#writtenBytes > 0 && this.#writtenBytes >= this.#limit * WAIT_AFTER_SHARE) await this.#sweep()
  }

  /** Counts written bytes, and starts or schedules a sweep. */
  noteWritten(bytes: number, wasDiskFull = false): void {
    this.#writtenBytes += bytes
    this.#wasDiskFull ||= wasDiskFull
    if (wasDiskFull || this.#writtenBytes >= this.#limit * SWEEP_AFTER_SHARE) this.#sweep()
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
    }, this.#sweepDelayMs).unref()
  }

  /** Starts a sweep unless one is running. Resolves when that sweep ends. */
  #sweep(): Promise<void> {
    this.#sweeping ??= this.#runSweep()
    return this.#sweeping
  }

  async #runSweep(): Promise<void> {
    const startedAt = performance.now()
    const writtenBeforeSweep = this.#writtenBytes
    await this.#mark()
    try {
      let needsAnotherPass = true
      while (needsAnotherPass) needsAnotherPass = await this.#evict()
    } catch (error) {
      this.#listener.onError(error)
    }
    this.#writtenBytes -= writtenBeforeSweep
    this.#sweepDelayMs = Math.max((performance.now() - startedAt) * SWEEP_DELAY_FACTOR, MIN_DELAY_MS)
    this.#sweeping = undefined
    if (this.#writtenBytes > 0) this.noteWritten(0)
  }

  /** Measures the folder and evicts one batch of files. Returns whether another pass is needed. */
  async #evict(): Promise<boolean> {
    const { total, onTrial, reused } = await scanCacheFolder(this.#root)
    const volume = await statfs(this.#root).catch(ignore)
    // Assume that there is enough room if the volume reports no size, as some network and FUSE mounts do.
    const free = volume?.blocks ? volume.bavail * volume.bsize : this.#size
    // If a write failed although the volume reports plenty of room, assume that a quota allows no further growth.
    const isAtQuota = this.#wasDiskFull && free > total
    this.#limit = Math.min(this.#size, total + (isAtQuota ? 0 : free))
    this.#wasDiskFull = false
    const target = this.#limit * TARGET_SHARE
    const evicted: string[] = []
    this.#countedBytes = total
    while (this.#countedBytes > target) {
      const candidates = onTrial.bytes > target * TRIAL_SHARE || reused.files.length === 0 ? onTrial : reused
      const file = candidates.files.pop()
      if (!file) break
      evicted.push(file.path)
      candidates.bytes -= file.bytes
      this.#countedBytes -= file.bytes
    }
    if (evicted.length > 0 && this.#limit < this.#size) {
      this.#listener.onError(new Error(`Its volume has room for only ${Math.floor(this.#limit / 1024 ** 2)} MiB`))
    }
    await forEachConcurrently(evicted, (path) => removeCacheFile(path).then(() => this.#listener.onGone(path)))
    return evicted.length > 0 && this.#countedBytes > target
  }

  /**
   * Sets the mtime of each recently read file to a whole second, which tells eviction that the file has been reused.
   */
  async #mark(): Promise<void> {
    const paths = [...this.#pathsToMark]
    const second = Math.floor(Date.now() / 1000)
    this.#pathsToMark.clear()
    clearTimeout(this.#markTimer)
    this.#markTimer = undefined
    await forEachConcurrently(paths, (path) => utimes(path, second, second).catch(() => this.#listener.onGone(path)))
  }
}

/** Runs `work` for every item, only a few at a time, so that the thread pool stays available for requests. */
export async function forEachConcurrently<Item>(
  items: Iterable<Item>,
  work: (item: Item) => Promise<unknown>,
): Promise<void> {
  for await (const _ of loadAhead(items, MAX_CONCURRENT_CALLS, work)) {
    // Iterating drives the work, and the results are not needed.
  }
}

/**
 * Collects the files of one group that could be evicted: either those that were read again after being written, or the
 * others. `bytes` is the total size of the group, including files that `trim` has dropped from the list.
 */
class Candidates {
  bytes = 0
  files: { path: string; bytes: number; usedAt: number }[] = []

  /** Keeps only the oldest files, sorted so that the oldest comes last. */
  trim(): this {
    this.files = this.files.sort((a, b) => b.usedAt - a.usedAt).slice(-MAX_CANDIDATES)
    return this
  }
}

/**
 * Returns the total size of the cache's files, and the files that could be evicted. `reused` has the files that were
 * read again after being written, and `onTrial` has the others. Also deletes abandoned claim files.
 */
async function scanCacheFolder(root: string): Promise<{ total: number; onTrial: Candidates; reused: Candidates }> {
  const onTrial = new Candidates()
  const reused = new Candidates()
  let total = 0
  for (const shard of await listShards(root)) {
    const paths = await listOwnFiles(shard)
    const stemOfPath = (path: string): string => path.slice(0, shard.length + 1 + NAME_LENGTH)
    const withSegments = new Set(paths.filter(isSegment).map(stemOfPath))
    await forEachConcurrently(paths, async (path) => {
      if (isClaimFile(path)) return removeIfAbandoned(path).catch(ignore)
      const stats = await lstat(path).catch(ignoreMissingFile)
      if (!stats) return
      // Count allocated blocks, because segments are sparse. Fall back to the file size, because some file systems
      // report no blocks until the data has been flushed.
      const bytes = stats.blocks > 1 ? stats.blocks * 512 : Math.max(stats.size, 512)
      total += bytes
      // Never evict an entry's metadata file (its record) while the entry still has data files. The data files are
      // useless without the metadata.
      if (path.endsWith('.record') && withSegments.has(stemOfPath(path))) return
      const candidates = isSegment(path) && stats.mtimeMs % 1000 === 0 ? reused : onTrial
      candidates.bytes += bytes
      candidates.files.push({ path, bytes, usedAt: stats.mtimeMs })
      if (candidates.files.length > 2 * MAX_CANDIDATES) candidates.trim()
    })
  }
  return { total, onTrial: onTrial.trim(), reused: reused.trim() }
}

async function removeIfAbandoned(claimFile: string): Promise<void> {
  const { mtimeMs } = await lstat(claimFile)
  if (Math.abs(Date.now() - mtimeMs) > ABANDONED_CLAIMS_AGE_MS) await removeCacheFile(claimFile)
}

// Decides which files may be read inline, that is, synchronously on the event loop. Handing a call to the thread pool
// costs several times as much as a read from the kernel's cache, but an inline call on a slow disk blocks every
// request.

import { stat, statfs } from 'node:fs/promises'
import { dirname } from 'node:path'
import { LRUCache } from 'lru-cache'

/**
 * The `statfs` magic numbers of Linux's local file systems. All others, above all network and FUSE mounts, are read in
 * the thread pool.
 */
const LOCAL_FILE_SYSTEMS = new Set(
  Object.values({
    btrfs: 0x9123683e,
    erofs: 0xe0f5e1e2,
    ext: 0xef53,
    f2fs: 0xf2f52010,
    overlay: 0x794c7630,
    tmpfs: 0x01021994,
    xfs: 0x58465342,
    zfs: 0x2fc12fc1,
  }),
)

/** A system call that takes longer than this counts as slow. It is assumed to have waited for the disk. */
const MAX_QUICK_CALL_MS = 0.25
/**
 * Slow synchronous calls to a disk are allowed to block the event loop for a fraction of the time (`TOLERATED_SHARE`).
 * Once they have blocked it for this many milliseconds beyond that allowance, the disk's calls temporarily go to the
 * thread pool.
 */
const MAX_DELAY_MS = 20
/** The share of the time for which a disk may keep the event loop waiting. */
const TOLERATED_SHARE = 0.05
const FIRST_PAUSE_MS = 2000
const MAX_PAUSE_MS = 10 * 60_000

/** Tracks how fast one local file system has recently been. Times come from `performance.now()`. */
export class LocalDisk {
  readonly device: bigint
  /**
   * How far slow synchronous calls have exceeded their allowance for blocking the event loop. Each slow call adds its
   * duration. `TOLERATED_SHARE` of the time between two slow calls is subtracted.
   */
  #delayMs = 0
  #delayedAt = 0
  #pauseMs = 0
  #pausedUntil = Number.NEGATIVE_INFINITY

  constructor(device: bigint) {
    this.device = device
  }

  /** Returns whether a system call at the time `now` may be made synchronously instead of in the thread pool. */
  isQuick(now: number): boolean {
    return now >= this.#pausedUntil
  }

  /**
   * Records the duration of a synchronous system call. If slow calls have taken too much time, synchronous calls are
   * paused and the thread pool is used instead. If the disk is still slow after a pause, the next pause is longer.
   */
  record(startedAt: number, now: number): void {
    if (now - startedAt <= MAX_QUICK_CALL_MS) return
    const toleratedMs = (startedAt - this.#delayedAt) * TOLERATED_SHARE
    this.#delayMs = Math.max(this.#delayMs - toleratedMs, 0) + now - startedAt
    this.#delayedAt = now
    if (this.#delayMs <= MAX_DELAY_MS) return
    // Make this pause of synchronous calls longer than the last pause only if the disk is still slow. It is still slow
    // if the delay exceeds `TOLERATED_SHARE` of the time since the last pause ended, which a slow disk soon does. A
    // fast disk also shows a rare delay, when the process is preempted during a call. Without this check, those rare
    // delays would lengthen the pause to minutes.
    const isStillSlow = this.#delayMs > (startedAt - this.#pausedUntil) * TOLERATED_SHARE
    this.#pauseMs = isStillSlow ? Math.min(this.#pauseMs * 4, MAX_PAUSE_MS) : FIRST_PAUSE_MS
    this.#pausedUntil = now + this.#pauseMs
    this.#delayMs = 0
  }
}

/**
 * Maps a device number to the tracker of that disk's speed. All stores in the process share the trackers, because a
 * slow disk blocks the same event loop whichever store reads from it.
 */
const disks = new LRUCache<bigint, LocalDisk>({ max: 256 })
/**
 * Maps a folder to its device if the folder and all its ancestors are local, and to `false` otherwise. Mounts are the
 * same for every store, so this cache is for the whole process.
 */
const folderDevices = new LRUCache<string, Promise<bigint | false>>({ max: 4096, ttl: 10_000 })

/** Returns the disk of the file at the absolute `path`, or `undefined` if the file or an ancestor is not local. */
export async function findLocalDisk(path: string, device: bigint): Promise<LocalDisk | undefined> {
  if (process.platform !== 'linux') return undefined
  const folderDevice = await localDeviceOf(dirname(path))
  if (folderDevice === false) return undefined
  if (folderDevice !== device && !(await isOnLocalFileSystem(path).catch(() => false))) return undefined
  if (!disks.has(device)) disks.set(device, new LocalDisk(device))
  return disks.get(device)
}

/** Returns the device of a folder, or `false` if the folder or one of its ancestors is not local. */
function localDeviceOf(folder: string): Promise<bigint | false> {
  const known = folderDevices.get(folder)
  if (known) return known
  const device = lookUpLocalDevice(folder).catch(() => false as const)
  folderDevices.set(folder, device)
  return device
}

async function lookUpLocalDevice(folder: string): Promise<bigint | false> {
  const parent = dirname(folder)
  if (parent !== folder && (await localDeviceOf(parent)) === false) return false
  if (!(await isOnLocalFileSystem(folder))) return false
  const stats = await stat(folder, { bigint: true })
  return stats.dev
}

async function isOnLocalFileSystem(path: string): Promise<boolean> {
  const { type } = await statfs(path, { bigint: true })
  // The magic number has 32 bits, and may arrive sign-extended.
  return LOCAL_FILE_SYSTEMS.has(Number(BigInt.asUintN(32, type)))
}

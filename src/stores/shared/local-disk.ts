// Which files may be read on the event loop. A hop to the thread pool costs several times what a cached read does.
import { stat, statfs } from 'node:fs/promises'
import { dirname } from 'node:path'
import { LRUCache } from 'lru-cache'

/** By the magic numbers of Linux. Any other, network and FUSE mounts above all, is left to the thread pool. */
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

// All in milliseconds. A call that takes longer than QUICK has waited for the device.
const QUICK = 0.25
const MOST_DELAY = 20
/** The share of the time for which a disk may keep the event loop waiting. */
const TOLERATED_SHARE = 0.05
const FIRST_PAUSE = 2000
const LONGEST_PAUSE = 10 * 60_000

/** A local file system, and how quick it has lately been. */
export class LocalDisk {
  readonly device: bigint
  #delay = 0
  #delayedAt = 0
  #pause = 0
  #pausedUntil = Number.NEGATIVE_INFINITY

  constructor(device: bigint) {
    this.device = device
  }

  /** Whether a call at `now` may be made inline. */
  isQuick(now: number): boolean {
    return now >= this.#pausedUntil
  }

  /** Counts an inline call. Once too much time has gone in waiting, calls go to the pool, each time for longer. */
  record(startedAt: number, now: number): void {
    if (now - startedAt <= QUICK) return
    const forgiven = (startedAt - this.#delayedAt) * TOLERATED_SHARE
    this.#delay = Math.max(this.#delay - forgiven, 0) + now - startedAt
    this.#delayedAt = now
    if (this.#delay <= MOST_DELAY) return
    // A slow disk is over its share again at once. A call also seems slow when the process loses the processor in the
    // middle of it, but that is rare, and must not add up to minutes in the pool.
    const relapsed = this.#delay > (startedAt - this.#pausedUntil) * TOLERATED_SHARE
    this.#pause = relapsed ? Math.min(this.#pause * 4, LONGEST_PAUSE) : FIRST_PAUSE
    this.#pausedUntil = now + this.#pause
    this.#delay = 0
  }
}

const disks = new LRUCache<bigint, LocalDisk>({ max: 256 })
/** The device of each folder to which the whole way is local, and `false` for the others. */
const folders = new LRUCache<string, Promise<bigint | false>>({ max: 4096, ttl: 10_000 })

/** The disk of the file at the absolute `path`, unless the file or a folder on the way to it is not local. */
export async function findLocalDisk(path: string, device: bigint): Promise<LocalDisk | undefined> {
  if (process.platform !== 'linux') return undefined
  const folderDevice = await localDeviceOf(dirname(path))
  if (folderDevice === false) return undefined
  if (folderDevice !== device && !(await isLocal(path).catch(() => false))) return undefined
  if (!disks.has(device)) disks.set(device, new LocalDisk(device))
  return disks.get(device)
}

function localDeviceOf(folder: string): Promise<bigint | false> {
  const known = folders.get(folder)
  if (known) return known
  const device = examine(folder).catch(() => false as const)
  folders.set(folder, device)
  return device
}

async function examine(folder: string): Promise<bigint | false> {
  const parent = dirname(folder)
  if (parent !== folder && (await localDeviceOf(parent)) === false) return false
  return (await isLocal(folder)) && (await stat(folder, { bigint: true })).dev
}

async function isLocal(path: string): Promise<boolean> {
  return LOCAL_FILE_SYSTEMS.has(Number(BigInt.asUintN(32, (await statfs(path, { bigint: true })).type)))
}

import { randomUUID } from 'node:crypto'
import type { BigIntStats } from 'node:fs'

/** The coarsest file-system clock (FAT) ticks every two seconds. */
const CLOCK_TICK_MS = 2000
/** Tells builds apart in an image whose files have no ctime of their own, as with squashfs. */
const THIS_RUN = randomUUID().slice(0, 8)

/** One state of one file. What is remembered about a file holds for one device, inode, size, mtime and ctime. */
export class FileVersion {
  readonly dev: bigint
  readonly ino: bigint
  readonly size: number
  readonly mtimeNs: bigint
  readonly ctimeNs: bigint
  /** In epoch milliseconds. Absent where a build tool has stamped the file. */
  readonly modifiedAt: number | undefined
  /** A tag from size and times alone. */
  readonly etag: string
  /** False for a file changed so recently that it could change again and keep its times. Do not remember those. */
  readonly settled: boolean

  /** `statedAt` is a time just before `stats` were taken. */
  constructor(stats: BigIntStats, statedAt: number) {
    const stamped = isFixedDate(stats.mtimeNs)
    this.dev = stats.dev
    this.ino = stats.ino
    this.size = Number(stats.size)
    this.mtimeNs = stats.mtimeNs
    this.ctimeNs = stats.ctimeNs
    this.modifiedAt = stamped ? undefined : Number(stats.mtimeMs)
    this.etag = `"${this.size.toString(16)}-${stats.mtimeNs.toString(16)}${stamped ? `-${changeMark(stats)}` : ''}"`
    this.settled = statedAt - Number(stats.ctimeMs) > CLOCK_TICK_MS
  }

  matches({ dev, ino, size, mtimeNs, ctimeNs }: BigIntStats): boolean {
    const sameFile = ino === this.ino && (dev === this.dev || mayBeSameDevice(dev, this.dev))
    return sameFile && ctimeNs === this.ctimeNs && mtimeNs === this.mtimeNs && Number(size) === this.size
  }
}

/**
 * On recent Windows, Node.js 22.12 to 22.16 and 24.0 to 24.1 give the device of a path as 0, or with 64 bits, and that
 * of an open file with 32. Inode, size and times still tell versions apart. This is no proof of where a file lies.
 */
function mayBeSameDevice(a: bigint, b: bigint): boolean {
  return a === 0n || b === 0n || BigInt.asUintN(32, a) === BigInt.asUintN(32, b)
}

function changeMark({ ctimeNs }: BigIntStats): string {
  return isFixedDate(ctimeNs) ? THIS_RUN : ctimeNs.toString(16)
}

/** The dates that build tools stamp on every file. They tell no two versions apart. */
const FIXED_DATES = [
  '1970-01-01T00:00:00Z', // Nix, Jib, ko
  '1980-01-01T00:00:00Z', // ZIP's first day; buildpacks
  '1980-02-01T00:00:00Z', // Gradle
  '1981-01-01T01:01:02Z', // Android's build tools
  '1984-06-22T21:50:00Z', // Yarn
  '1985-10-26T08:15:00Z', // npm
  '2000-01-01T00:00:00Z', // Bazel's tar rules
  '2010-01-01T00:00:00Z', // Bazel's jars
].map((date) => Date.parse(date) / 1000)

// In seconds. An archive may hold local time, and every zone is a number of quarter hours away.
const FURTHEST_ZONE = 26 * 3600
const QUARTER_HOUR = 900
/** Some tools add a second, which ZIP may round to two. */
const SLACK = 2
const LATEST = Math.max(...FIXED_DATES) + FURTHEST_ZONE

export function isFixedDate(mtimeNs: bigint): boolean {
  const seconds = Number(mtimeNs) / 1e9
  if (seconds > LATEST) return false
  return FIXED_DATES.some((date) => {
    const shifted = seconds - date + FURTHEST_ZONE
    return shifted >= 0 && shifted <= 2 * FURTHEST_ZONE && shifted % QUARTER_HOUR <= SLACK
  })
}

// Identifies one version of a file from its `stat`, and derives the version's ETag and modification date. It also
// recognizes the fixed dates that build tools give to files, which are useless as validators.

import { randomUUID } from 'node:crypto'
import type { BigIntStats } from 'node:fs'

/**
 * The coarsest resolution of file timestamps, which is FAT's two seconds. Two changes within this time can leave a file
 * with the same timestamps.
 */
const CLOCK_TICK_MS = 2000
/**
 * A random id of this process. It goes into a file's ETag if both the mtime and the ctime are a build tool's fixed
 * date, as in a squashfs image. Without the id, two builds of a file would have the same ETag whenever their sizes were
 * equal.
 */
const PROCESS_RUN_ID = randomUUID().slice(0, 8)

/**
 * Identifies one version of a file by its device, inode, size, mtime and ctime. Anything cached about the file is valid
 * only while all five stay the same.
 */
export class FileVersion {
  readonly dev: bigint
  readonly ino: bigint
  readonly size: number
  readonly mtimeNs: bigint
  readonly ctimeNs: bigint
  /** The mtime in epoch milliseconds, or `undefined` if it is a build tool's fixed date. */
  readonly modifiedAt: number | undefined
  /** An ETag made from the size and the times alone, without reading the file. */
  readonly etag: string
  /**
   * False if the file changed so recently that it could change again within the same clock tick and keep its times.
   * Nothing may be cached about such a version.
   */
  readonly settled: boolean

  /**
   * `statedAt` is the time, in epoch milliseconds, just before the `stat` call that returned `stats`. It is used to
   * tell whether the file had changed only moments earlier (see `settled`).
   */
  constructor(stats: BigIntStats, statedAt: number) {
    const hasFixedDate = isFixedDate(stats.mtimeNs)
    this.dev = stats.dev
    this.ino = stats.ino
    this.size = Number(stats.size)
    this.mtimeNs = stats.mtimeNs
    this.ctimeNs = stats.ctimeNs
    this.modifiedAt = hasFixedDate ? undefined : Number(stats.mtimeMs)
    const suffix = hasFixedDate ? `-${etagSuffixForFixedDate(stats)}` : ''
    this.etag = `"${this.size.toString(16)}-${stats.mtimeNs.toString(16)}${suffix}"`
    this.settled = statedAt - Number(stats.ctimeMs) > CLOCK_TICK_MS
  }

  /** Returns whether a `stat` result describes this same version. */
  matches({ dev, ino, size, mtimeNs, ctimeNs }: BigIntStats): boolean {
    const isSameFile = ino === this.ino && (dev === this.dev || mayBeSameDevice(dev, this.dev))
    return isSameFile && ctimeNs === this.ctimeNs && mtimeNs === this.mtimeNs && Number(size) === this.size
  }
}

/**
 * Returns whether two device numbers could belong to the same device. An exact comparison fails on recent Windows with
 * Node.js 22.12 to 22.16 and 24.0 to 24.1, where `fstat` gives a 32-bit number but `stat` gives 0 or a 64-bit number.
 * This leniency is safe for comparing versions, because the inode, size and times must match too. It is not safe for
 * proving that a file is on a particular device.
 */
function mayBeSameDevice(a: bigint, b: bigint): boolean {
  return a === 0n || b === 0n || BigInt.asUintN(32, a) === BigInt.asUintN(32, b)
}

/**
 * Returns the ETag suffix for a file whose mtime is a build tool's fixed date. Such an mtime cannot tell versions
 * apart, so the suffix is the ctime. If the ctime is a fixed date too, the suffix is this process's random id.
 */
function etagSuffixForFixedDate({ ctimeNs }: BigIntStats): string {
  return isFixedDate(ctimeNs) ? PROCESS_RUN_ID : ctimeNs.toString(16)
}

/** The dates that build tools give to every file, in epoch seconds. Such a date cannot tell two versions apart. */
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

// An archive may store local time, so a fixed date may be shifted by the difference between two time zones. That
// difference is always a whole number of quarter hours.
const MAX_ZONE_SHIFT_SECONDS = 26 * 3600
const QUARTER_HOUR_SECONDS = 900
/**
 * A file time may be this many seconds after a build tool's fixed date and still count as that date. Some tools add one
 * second to the date, and the ZIP format may round that up to two seconds.
 */
const SLACK_SECONDS = 2
const MAX_FIXED_DATE_SECONDS = Math.max(...FIXED_DATES) + MAX_ZONE_SHIFT_SECONDS

/** Returns whether a file time is one of the build tools' fixed dates, in any time zone. */
export function isFixedDate(mtimeNs: bigint): boolean {
  const seconds = Number(mtimeNs) / 1e9
  if (seconds > MAX_FIXED_DATE_SECONDS) return false
  return FIXED_DATES.some((date) => {
    const shifted = seconds - date + MAX_ZONE_SHIFT_SECONDS
    return shifted >= 0 && shifted <= 2 * MAX_ZONE_SHIFT_SECONDS && shifted % QUARTER_HOUR_SECONDS <= SLACK_SECONDS
  })
}

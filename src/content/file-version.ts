import type { BigIntStats } from 'node:fs'

/** The coarsest file-system clock (FAT) ticks every two seconds. */
const CLOCK_TICK_MS = 2000
const SECOND_NS = 1_000_000_000n

/** One state of one file. What is remembered about a file is valid for one of these. */
export class FileVersion {
  /** Device, inode, size, mtime and ctime. */
  readonly identity: string
  readonly size: number
  readonly etag: string
  /** In epoch milliseconds. */
  readonly modifiedAt: number | undefined
  /** False for a file changed so recently that it could change again and keep its times. Do not remember those. */
  readonly settled: boolean

  /** `statedAt` is a time just before `stats` were taken. */
  constructor(stats: BigIntStats, statedAt: number) {
    // Reproducible builds give every file an mtime of 0 or 1, so it tells no two versions apart.
    const dated = stats.mtimeNs < 0n || stats.mtimeNs > SECOND_NS
    const times = dated ? [stats.mtimeNs] : [stats.mtimeNs, stats.ctimeNs]
    this.identity = identityOf(stats)
    this.size = Number(stats.size)
    this.etag = ['"', [stats.size, ...times].map((part) => part.toString(16)).join('-'), '"'].join('')
    this.modifiedAt = dated ? Number(stats.mtimeMs) : undefined
    this.settled = statedAt - Number(stats.ctimeMs) > CLOCK_TICK_MS
  }
}

export function identityOf(stats: BigIntStats): string {
  return [stats.dev, stats.ino, stats.size, stats.mtimeNs, stats.ctimeNs].join(':')
}

import type { BigIntStats } from 'node:fs'

/** The coarsest file-system clock (FAT) ticks every two seconds. */
const CLOCK_TICK_MS = 2000
const SECOND_NS = 1_000_000_000n

/** What is remembered about a file is valid for one of these. */
export type Identity = readonly [device: bigint, inode: bigint, size: bigint, mtime: bigint, ctime: bigint]

function identityOf(stats: BigIntStats): Identity {
  return [stats.dev, stats.ino, stats.size, stats.mtimeNs, stats.ctimeNs]
}

/** One state of one file. */
export class FileVersion {
  readonly identity: Identity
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
    this.identity = identityOf(stats)
    this.size = Number(stats.size)
    this.etag = `"${this.size.toString(16)}-${stats.mtimeNs.toString(16)}${dated ? '' : `-${stats.ctimeNs.toString(16)}`}"`
    this.modifiedAt = dated ? Number(stats.mtimeMs) : undefined
    this.settled = statedAt - Number(stats.ctimeMs) > CLOCK_TICK_MS
  }

  matches(stats: BigIntStats): boolean {
    return identityOf(stats).every((part, index) => part === this.identity[index])
  }
}

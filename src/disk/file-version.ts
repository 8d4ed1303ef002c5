import { randomUUID } from 'node:crypto'
import type { BigIntStats } from 'node:fs'
import { isFixedDate } from './fixed-dates.ts'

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
    const sameFile = ino === this.ino && dev === this.dev
    return sameFile && ctimeNs === this.ctimeNs && mtimeNs === this.mtimeNs && Number(size) === this.size
  }
}

function changeMark({ ctimeNs }: BigIntStats): string {
  return isFixedDate(ctimeNs) ? THIS_RUN : ctimeNs.toString(16)
}

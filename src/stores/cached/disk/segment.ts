// Reads and writes segments. A segment is a sparse file. It starts with a table of one checksum per block, and
// continues with up to 4 MiB of an object's bytes. Several processes may write a segment at once, because they all
// write the same bytes to the same positions.
import fs from 'node:fs'
import { open } from 'node:fs/promises'
import { totalLength } from '../../../core/content/bytes.ts'
import { sharedPool } from '../../shared/buffers.ts'
import { crc32 } from '../../shared/crc32.ts'
import { FileVersion } from '../../shared/file-version.ts'
import type { OpenFile } from '../../shared/open-file.ts'
import { BLOCK_SIZE, blocksOf } from '../scheduler.ts'
import { checksumSeedOf, FILE_MODE, withParentFolder } from './layout.ts'

export const BLOCKS_PER_SEGMENT = 64
export const SEGMENT_SIZE = BLOCKS_PER_SEGMENT * BLOCK_SIZE
const CHECKSUM_BYTES = 4
const WRITE_FLAGS = fs.constants.O_WRONLY | fs.constants.O_CREAT | (fs.constants.O_NOFOLLOW ?? 0)

export interface Segment {
  readonly path: string
  /** How many of the object's bytes the complete segment holds. */
  readonly length: number
  /**
   * When this process last scheduled an update of the segment file's mtime, in epoch milliseconds. The mtime is updated
   * when the segment is used, so that eviction can tell which files are still in use.
   */
  markedAt: number
}

const tableLength = (length: number): number => Math.ceil(length / BLOCK_SIZE) * CHECKSUM_BYTES

/**
 * Reads blocks from an open segment file, and verifies them against the checksums that the file had when it was opened.
 * Offsets and block indexes are relative to the segment. A block is verified on its first read, and again only after a
 * `stat` shows that the file has changed.
 */
export class OpenSegment {
  readonly file: OpenFile
  readonly #segment: Segment
  readonly #table: Buffer
  /** Holds 1 for each block that has been verified against the current version of the file. */
  readonly #verified = new Uint8Array(BLOCKS_PER_SEGMENT)
  #version: FileVersion

  private constructor(segment: Segment, file: OpenFile, table: Buffer) {
    this.file = file
    this.#segment = segment
    this.#table = table
    this.#version = new FileVersion(file.stats, file.openedAt)
  }

  static async from(segment: Segment, file: OpenFile): Promise<OpenSegment> {
    const table = Buffer.alloc(tableLength(segment.length))
    // Leave the table zeroed if the file is too short. That can happen just after the file is created.
    if (file.stats.size >= table.length) await file.readInto(table, 0)
    return new OpenSegment(segment, file, table)
  }

  /**
   * Returns whether the blocks from `first` to `last` have all been written. An unwritten checksum reads as 0. One real
   * checksum in four billion is also 0, and that block is always a cache miss.
   */
  has(first: number, last = first): boolean {
    for (let index = first; index <= last; index++)
      if (this.#table.readUInt32LE(index * CHECKSUM_BYTES) === 0) return false
    return true
  }

  /** Fills `bytes` with the segment's content from `offset` on. Throws if any block is damaged. */
  async readInto(bytes: Buffer, offset: number): Promise<void> {
    const { first, last } = blocksOf({ offset, length: bytes.length })
    let isVerified = true
    for (let index = first; index <= last; index++) isVerified &&= this.#verified[index] === 1
    const version = this.#version
    // If all the blocks have been verified before, skip their checksums, and use a `stat` to confirm that the file is
    // unchanged. Call `stat` after the read, so that it also reveals a change made during the read.
    if (isVerified) await this.file.readInto(bytes, this.#table.length + offset)
    if (isVerified || !version.settled) {
      const statedAt = Date.now()
      const stats = await this.file.stat()
      if (isVerified && stats && version.matches(stats)) return
      if (stats) this.#version = new FileVersion(stats, statedAt)
      this.#verified.fill(0)
    }
    for (let index = first; index <= last; index++) await this.#readAndVerify(index, bytes, offset)
  }

  /** Reads and verifies block `index`, and copies the wanted part into `bytes`. `bytes[0]` corresponds to `offset`. */
  async #readAndVerify(index: number, bytes: Buffer, offset: number): Promise<void> {
    const { path, length } = this.#segment
    const start = index * BLOCK_SIZE
    const size = Math.min(BLOCK_SIZE, length - start)
    // A checksum covers a whole block, so a block that is only partly wanted is read into a scratch buffer.
    const isWholeBlockWanted = start >= offset && start + size <= offset + bytes.length
    const scratch = isWholeBlockWanted ? undefined : sharedPool.take(BLOCK_SIZE)
    const block = scratch?.subarray(0, size) ?? bytes.subarray(start - offset, start - offset + size)
    const version = this.#version
    try {
      await this.file.readInto(block, this.#table.length + start)
      if (blockChecksumOf(block, path, index) !== this.#table.readUInt32LE(index * CHECKSUM_BYTES))
        throw new Error(`${path} is damaged`)
      // Remember that the block passed only if the file's last change is old enough (`settled`). A file that has just
      // been written could change again without a change in its timestamps.
      if (version.settled && version === this.#version) this.#verified[index] = 1
      if (scratch) block.copy(bytes, Math.max(start - offset, 0), Math.max(offset - start, 0))
    } finally {
      if (scratch) sharedPool.release(scratch)
    }
  }
}

/**
 * Writes `blocks`, which are keyed by index, to a segment file. A block's bytes are written before its checksum,
 * because readers take a checksum to mean that the block is present.
 */
export async function writeBlocks({ path, length }: Segment, blocks: Map<number, Buffer>): Promise<void> {
  const runs: { first: number; buffers: Buffer[] }[] = []
  for (const [index, block] of blocks) {
    const run = runs.at(-1)
    if (run && run.first + run.buffers.length === index) run.buffers.push(block)
    else runs.push({ first: index, buffers: [block] })
  }
  const file = await withParentFolder(path, () => open(path, WRITE_FLAGS, FILE_MODE))
  async function writeAll(buffers: Buffer[], position: number): Promise<void> {
    const { bytesWritten } = await file.writev(buffers, position)
    if (bytesWritten === totalLength(buffers)) return
    throw Object.assign(new Error('The disk took only part of a write, and is probably full'), { code: 'ENOSPC' })
  }
  try {
    // Make one call at a time, so that a hanging disk blocks few threads of the libuv pool.
    for (const { first, buffers } of runs) {
      await writeAll(buffers, tableLength(length) + first * BLOCK_SIZE)
      const checksums = Buffer.allocUnsafe(buffers.length * CHECKSUM_BYTES)
      for (const [indexInRun, block] of buffers.entries())
        checksums.writeUInt32LE(blockChecksumOf(block, path, first + indexInRun), indexInRun * CHECKSUM_BYTES)
      await writeAll([checksums], first * CHECKSUM_BYTES)
    }
  } finally {
    await file.close()
  }
}

/** Returns the checksum of a block. The seed includes the index, so intact bytes at the wrong position fail too. */
function blockChecksumOf(block: Buffer, path: string, index: number): number {
  return crc32(block, (checksumSeedOf(path) + index) >>> 0)
}

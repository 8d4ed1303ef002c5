// A segment is a sparse file: a table with a checksum for each block, and then up to 4 MiB of an object's bytes.
// Several processes may write one at the same time, since they write the same bytes to the same places.
import fs from 'node:fs'
import { open } from 'node:fs/promises'
import { totalLength } from '../../../core/content/bytes.ts'
import { sharedPool } from '../../shared/buffers.ts'
import { crc32 } from '../../shared/crc32.ts'
import { FileVersion } from '../../shared/file-version.ts'
import type { OpenFile } from '../../shared/open-file.ts'
import { BLOCK_SIZE, blocksOf } from '../scheduler.ts'
import { FILE_MODE, inFolder, seedOf } from './layout.ts'

export const BLOCKS_PER_SEGMENT = 64
export const SEGMENT_SIZE = BLOCKS_PER_SEGMENT * BLOCK_SIZE
const SUM = 4
const WRITE_FLAGS = fs.constants.O_WRONLY | fs.constants.O_CREAT | (fs.constants.O_NOFOLLOW ?? 0)

export interface Segment {
  readonly path: string
  /** How many of the object's bytes it is for. */
  readonly length: number
  /** When this process last marked it as used, in epoch milliseconds. */
  markedAt: number
}

const tableLength = (length: number): number => Math.ceil(length / BLOCK_SIZE) * SUM

/**
 * A segment with its table as it was when it was opened. Offsets and indexes count from its start.
 * A block is checked against its sum at its first read, and again only once a `stat` shows that the file has changed.
 */
export class OpenSegment {
  readonly file: OpenFile
  readonly #segment: Segment
  readonly #table: Buffer
  readonly #checked = new Uint8Array(BLOCKS_PER_SEGMENT)
  #version: FileVersion

  private constructor(segment: Segment, file: OpenFile, table: Buffer) {
    this.file = file
    this.#segment = segment
    this.#table = table
    this.#version = new FileVersion(file.stats, file.openedAt)
  }

  static async from(segment: Segment, file: OpenFile): Promise<OpenSegment> {
    const table = Buffer.alloc(tableLength(segment.length))
    // A file that has just been made is still empty.
    if (file.stats.size >= table.length) await file.readInto(table, 0)
    return new OpenSegment(segment, file, table)
  }

  /** A place that was not written reads as 0. So does one sum in four billion, whose block is then never found. */
  has(first: number, last = first): boolean {
    for (let index = first; index <= last; index++) if (this.#table.readUInt32LE(index * SUM) === 0) return false
    return true
  }

  /** Throws if any of the bytes is damaged. */
  async readInto(bytes: Buffer, offset: number): Promise<void> {
    const { first, last } = blocksOf({ offset, length: bytes.length })
    let isChecked = true
    for (let index = first; index <= last; index++) isChecked &&= this.#checked[index] === 1
    const version = this.#version
    if (isChecked) await this.file.readInto(bytes, this.#table.length + offset)
    if (isChecked || !version.settled) {
      const statedAt = Date.now()
      const stats = await this.file.stat()
      if (isChecked && stats && version.matches(stats)) return
      if (stats) this.#version = new FileVersion(stats, statedAt)
      this.#checked.fill(0)
    }
    for (let index = first; index <= last; index++) await this.#readAndCheck(index, bytes, offset)
  }

  /** Copies into `bytes`, which start at `offset`, what block `index` holds of them. */
  async #readAndCheck(index: number, bytes: Buffer, offset: number): Promise<void> {
    const { path, length } = this.#segment
    const start = index * BLOCK_SIZE
    const size = Math.min(BLOCK_SIZE, length - start)
    const scratch = start >= offset && start + size <= offset + bytes.length ? undefined : sharedPool.take(BLOCK_SIZE)
    const block = scratch?.subarray(0, size) ?? bytes.subarray(start - offset, start - offset + size)
    const version = this.#version
    try {
      await this.file.readInto(block, this.#table.length + start)
      if (sumOf(block, path, index) !== this.#table.readUInt32LE(index * SUM)) throw new Error(`${path} is damaged`)
      // A file that has only just been written could change again and keep its times.
      if (version.settled && version === this.#version) this.#checked[index] = 1
      if (scratch) block.copy(bytes, Math.max(start - offset, 0), Math.max(offset - start, 0))
    } finally {
      if (scratch) sharedPool.release(scratch)
    }
  }
}

/** Writes `blocks`, keyed by index: first the bytes, then the checksums that announce them. */
export async function writeBlocks({ path, length }: Segment, blocks: Map<number, Buffer>): Promise<void> {
  const runs: { first: number; buffers: Buffer[] }[] = []
  for (const [index, block] of blocks) {
    const run = runs.at(-1)
    if (run && run.first + run.buffers.length === index) run.buffers.push(block)
    else runs.push({ first: index, buffers: [block] })
  }
  const file = await inFolder(path, () => open(path, WRITE_FLAGS, FILE_MODE))
  async function writeAll(buffers: Buffer[], position: number): Promise<void> {
    const { bytesWritten } = await file.writev(buffers, position)
    if (bytesWritten === totalLength(buffers)) return
    throw Object.assign(new Error('The disk took only part of a write, and is probably full'), { code: 'ENOSPC' })
  }
  try {
    // One call at a time, so that a disk that hangs takes few of the pool's threads with it.
    for (const { first, buffers } of runs) {
      await writeAll(buffers, tableLength(length) + first * BLOCK_SIZE)
      const sums = Buffer.allocUnsafe(buffers.length * SUM)
      for (const [at, block] of buffers.entries()) sums.writeUInt32LE(sumOf(block, path, first + at), at * SUM)
      await writeAll([sums], first * SUM)
    }
  } finally {
    await file.close()
  }
}

/** It depends on the block's place too, so that sound bytes in another one fail. */
function sumOf(block: Buffer, path: string, index: number): number {
  return crc32(block, (seedOf(path) + index) >>> 0)
}

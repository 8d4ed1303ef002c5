// A segment is a sparse file: a table with a checksum for each piece, and then up to 4 MiB of an object's bytes.
// A checksum runs from the start of its block, so one call checks any pieces of a block, given the sum before them.
// Several processes may write one at the same time, since they write the same bytes to the same places.
import fs from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { sharedPool } from '../../../content/buffers.ts'
import { totalLength } from '../../../content/bytes.ts'
import type { Awaitable } from '../../../content/types.ts'
import { crc32 } from '../../../disk/crc32.ts'
import type { OpenFile } from '../../../disk/open-file.ts'
import { BLOCK_SIZE } from '../blocks.ts'
import { FILE_MODE, inFolder, seedOf } from './layout.ts'

export const BLOCKS_PER_SEGMENT = 64
export const SEGMENT_SIZE = BLOCKS_PER_SEGMENT * BLOCK_SIZE
const PIECE = 2 * 1024
const SUM = 4
const WRITE_FLAGS = fs.constants.O_WRONLY | fs.constants.O_CREAT | (fs.constants.O_NOFOLLOW ?? 0)

export interface Segment {
  path: string
  /** How many of the object's bytes it is for. */
  length: number
}

/** How much of the table the first `length` bytes take. */
const tableLength = (length: number): number => Math.ceil(length / PIECE) * SUM

/** A segment with its table as it was when it was opened. Offsets and indexes count from its start. */
export class OpenSegment {
  readonly file: OpenFile
  readonly #segment: Segment
  readonly #table: Buffer
  readonly #seed: number

  private constructor(segment: Segment, file: OpenFile, table: Buffer) {
    this.file = file
    this.#segment = segment
    this.#table = table
    this.#seed = seedOf(segment.path)
  }

  static async from(segment: Segment, file: OpenFile): Promise<OpenSegment> {
    const table = Buffer.alloc(tableLength(segment.length))
    // A file that has just been made is still empty.
    if (file.stats.size >= table.length) await file.readInto(table, 0)
    return new OpenSegment(segment, file, table)
  }

  /** A place that was not written reads as 0. So does one sum in four billion, whose block is then never found. */
  has(offset: number, length: number): boolean {
    const end = Math.min(offset + length, this.#segment.length)
    for (let from = offset; from < end; from = endOfBlock(from)) {
      if (this.#sumUpTo(Math.min(endOfBlock(from), this.#segment.length)) === 0) return false
    }
    return true
  }

  /** Throws if any of the bytes is damaged. */
  async readInto(bytes: Buffer, offset: number): Promise<void> {
    const start = offset - (offset % PIECE)
    const end = Math.min(Math.ceil((offset + bytes.length) / PIECE) * PIECE, this.#segment.length)
    if (end - start === bytes.length) return this.#readPieces(bytes, start)
    const scratch = sharedPool.take(sharedPool.sizeFor(end - start))
    try {
      for (let position = start; position < end; position += scratch.length) {
        const pieces = scratch.subarray(0, end - position)
        const reading = this.#readPieces(pieces, position)
        // Without a pause, the requests of one turn share one scratch buffer.
        if (reading) await reading
        pieces.copy(bytes, Math.max(position - offset, 0), Math.max(offset - position, 0))
      }
    } finally {
      sharedPool.release(scratch)
    }
  }

  #readPieces(pieces: Buffer, position: number): Awaitable<void> {
    const reading = this.file.readInto(pieces, this.#table.length + position)
    return reading ? reading.then(() => this.#verify(pieces, position)) : this.#verify(pieces, position)
  }

  #verify(pieces: Buffer, position: number): void {
    const end = position + pieces.length
    for (let from = position; from < end; from = endOfBlock(from)) {
      const to = Math.min(endOfBlock(from), end)
      const before = from % BLOCK_SIZE === 0 ? firstSum(this.#seed, from) : this.#sumUpTo(from)
      const sum = crc32(pieces.subarray(from - position, to - position), before)
      if (sum !== this.#sumUpTo(to)) throw new Error(`${this.#segment.path} is damaged`)
    }
  }

  #sumUpTo(end: number): number {
    return this.#table.readUInt32LE(tableLength(end) - SUM)
  }
}

/** Writes `blocks`, keyed by offset: first the bytes, then the checksums that announce them. */
export async function writeBlocks({ path, length }: Segment, blocks: Map<number, Buffer>): Promise<void> {
  const seed = seedOf(path)
  const runs = runsOf(blocks)
  const file = await inFolder(path, () => open(path, WRITE_FLAGS, FILE_MODE))
  try {
    await Promise.all(runs.map(({ offset, buffers }) => writeAll(file, buffers, tableLength(length) + offset)))
    await Promise.all(runs.map((run) => writeAll(file, sumsOf(run, seed), tableLength(run.offset))))
  } finally {
    await file.close()
  }
}

interface Run {
  offset: number
  buffers: Buffer[]
}

function runsOf(blocks: Map<number, Buffer>): Run[] {
  const runs: Run[] = []
  for (const [offset, block] of blocks) {
    const run = runs.at(-1)
    if (run && run.offset + run.buffers.length * BLOCK_SIZE === offset) run.buffers.push(block)
    else runs.push({ offset, buffers: [block] })
  }
  return runs
}

function sumsOf({ offset, buffers }: Run, seed: number): Buffer[] {
  return buffers.map((block, index) => {
    const sums = Buffer.allocUnsafe(tableLength(block.length))
    let sum = firstSum(seed, offset + index * BLOCK_SIZE)
    for (let at = 0; at < block.length; at += PIECE) {
      sum = crc32(block.subarray(at, at + PIECE), sum)
      sums.writeUInt32LE(sum, tableLength(at))
    }
    return sums
  })
}

/** What the checksum of the block at `offset` starts from. */
function firstSum(seed: number, offset: number): number {
  return (seed + offset) >>> 0
}

function endOfBlock(offset: number): number {
  return offset - (offset % BLOCK_SIZE) + BLOCK_SIZE
}

async function writeAll(file: FileHandle, buffers: Buffer[], position: number): Promise<void> {
  const { bytesWritten } = await file.writev(buffers, position)
  if (bytesWritten < totalLength(buffers)) throw new Error('The disk took only part of a write, and is probably full')
}

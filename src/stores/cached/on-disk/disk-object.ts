import { originOf } from '../../../content/description.ts'
import { BLOCK_SIZE, type BlockRange, spanOf } from '../blocks.ts'
import type { SizedDescription, Validation } from '../freshness.ts'
import { type Folder, PAGE } from './folder.ts'
import { recordPath, segmentPath, segmentPrefix, versionOf } from './layout.ts'
import { writeRecord } from './record.ts'
import { BLOCKS_PER_SEGMENT, SEGMENT_SIZE, type Segment } from './segment.ts'

/** An object without a lifetime is checked for every request, and a record that says no more than that can wait. */
const RESAVE_AFTER = 1000
const REMEMBERED_SEGMENTS = 256

/** One version of one entry on disk. */
export class DiskObject {
  /** What the paths of its segments begin with. */
  readonly prefix: string
  readonly #folder: Folder
  readonly #stem: string
  readonly #recordPath: string
  readonly #size: number
  /** Once the entry is purged or retracted, a download that goes on must not bring it back. */
  readonly #isRemoved: () => boolean
  /** Lately used, by number: a path that is looked up again need not be built and hashed again. */
  readonly #segments = new Map<number, Segment>()
  #saved: { at: number; description: string } | undefined

  constructor(folder: Folder, stem: string, metadata: SizedDescription, isRemoved: () => boolean) {
    this.prefix = segmentPrefix(stem, versionOf(metadata))
    this.#folder = folder
    this.#stem = stem
    this.#recordPath = recordPath(stem)
    this.#size = metadata.size
    this.#isRemoved = isRemoved
  }

  saveRecord({ metadata, freshness, askedAt }: Validation): void {
    const description = JSON.stringify({
      ...metadata,
      originResponse: undefined,
      origin: originOf(metadata).disposition,
    })
    const isRepeat = this.#saved?.description === description && askedAt - this.#saved.at < RESAVE_AFTER
    if ((isRepeat && freshness.freshUntil <= Date.now()) || !this.#folder.queue.reserve(PAGE)) return
    this.#saved = { at: askedAt, description }
    this.#folder.write(this.#stem, async () => {
      await writeRecord(this.#stem, { askedAt, metadata }).catch(this.#folder.warn)
      return PAGE
    })
  }

  /** The first run of blocks within `range` that are not on disk. */
  async firstGap({ first, last }: BlockRange): Promise<BlockRange | undefined> {
    let gapStart: number | undefined
    for (let index = first; index <= last; ) {
      const segment = this.#segmentAt(index * BLOCK_SIZE)
      const end = Math.min(last + 1, (Math.floor(index / BLOCKS_PER_SEGMENT) + 1) * BLOCKS_PER_SEGMENT)
      let opened = this.#folder.kept(segment, offsetOf(index), (end - index) * BLOCK_SIZE)
      if (!opened) {
        opened = await this.#folder.load(segment)
        opened?.file.release()
      }
      for (; index < end; index++) {
        if (!opened?.has(offsetOf(index), BLOCK_SIZE)) gapStart ??= index
        else if (gapStart !== undefined) return { first: gapStart, last: index - 1 }
      }
    }
    return gapStart === undefined ? undefined : { first: gapStart, last }
  }

  /** Whether all of `bytes` could be filled with those from `offset` on. */
  async readInto(bytes: Buffer, offset: number): Promise<boolean> {
    for (let filled = 0; filled < bytes.length; ) {
      const segment = this.#segmentAt(offset + filled)
      const start = (offset + filled) % SEGMENT_SIZE
      const part = bytes.subarray(filled, filled + segment.length - start)
      if (!(await this.#folder.readInto(this.#stem, segment, part, start))) return false
      this.#noteUseOf(segment)
      filled += part.length
    }
    return true
  }

  async readBlock(index: number): Promise<Buffer | undefined> {
    const blocks = { first: index, last: index }
    if (await this.firstGap(blocks)) return undefined
    const { offset, length } = spanOf(blocks, this.#size)
    const block = Buffer.allocUnsafeSlow(length)
    return (await this.readInto(block, offset)) ? block : undefined
  }

  /** Resolves when the next block is welcome. */
  ready(): Promise<void> {
    return this.#folder.queue.ready()
  }

  writeBlock(index: number, block: Buffer): void {
    if (this.#isRemoved()) return
    this.#folder.writeBlock(this.#stem, this.#segmentAt(index * BLOCK_SIZE), offsetOf(index), block)
    this.#folder.evictor.noteUse(this.#recordPath)
  }

  /** For a block that was served from memory, or the most used would be the first to leave the disk. */
  noteUse(index: number): void {
    this.#noteUseOf(this.#segmentAt(index * BLOCK_SIZE))
  }

  #noteUseOf({ path }: Segment): void {
    this.#folder.evictor.noteUse(path)
    this.#folder.evictor.noteUse(this.#recordPath)
  }

  #segmentAt(offset: number): Segment {
    const number = Math.floor(offset / SEGMENT_SIZE)
    const known = this.#segments.get(number)
    if (known) return known
    if (this.#segments.size >= REMEMBERED_SEGMENTS) this.#segments.clear()
    const length = Math.min(this.#size - number * SEGMENT_SIZE, SEGMENT_SIZE)
    const segment = { path: segmentPath(this.prefix, number), length }
    this.#segments.set(number, segment)
    return segment
  }
}

/** Where a block lies in its segment. */
function offsetOf(index: number): number {
  return (index % BLOCKS_PER_SEGMENT) * BLOCK_SIZE
}

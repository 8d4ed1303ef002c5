import type { StoreLog } from '../../../content/types.ts'
import { within } from '../../../content/waiting.ts'
import { Descriptors } from '../../../disk/descriptors.ts'
import type { LocalDisk } from '../../../disk/local-disk.ts'
import { OpenFile } from '../../../disk/open-file.ts'
import type { CacheSettings } from '../options.ts'
import { Evictor } from './evictor.ts'
import { removeFile } from './layout.ts'
import { OpenSegment, type Segment, writeBlocks } from './segment.ts'
import { WriteQueue } from './write-queue.ts'

const OPEN_SEGMENTS = 1024
const WARNING_INTERVAL = 10_000
/** A disk that hangs must not keep the process from ending. */
const CLOSE_TIMEOUT = 4000
/** What the smallest file takes of a disk. */
export const PAGE = 4096

/** The files of the cache, as one process uses them. Whatever fails here is only a miss, and a line in the log. */
export class Folder {
  readonly queue = new WriteQueue()
  readonly evictor: Evictor
  /** That of a recent request, since the work in the background has none. */
  log: StoreLog | undefined
  readonly #inlineReads: boolean
  readonly #descriptors = new Descriptors<OpenSegment>(OPEN_SEGMENTS)
  /** The blocks that wait to be written, by the path of their segment. */
  readonly #unwritten = new Map<string, Map<number, Buffer>>()
  /** Segments that are about to be deleted. */
  readonly #damaged = new Set<string>()
  #disk: LocalDisk | undefined
  #warnedAt = Number.NEGATIVE_INFINITY

  constructor(root: string, { dirSize, inlineReads }: CacheSettings) {
    this.#inlineReads = inlineReads
    this.evictor = new Evictor(root, dirSize, { onGone: (path) => this.#descriptors.drop(path), onError: this.warn })
  }

  readonly warn = (err: unknown): undefined => {
    if (!this.log || performance.now() - this.#warnedAt < WARNING_INTERVAL) return
    this.#warnedAt = performance.now()
    this.log.warn({ err }, 'the cache on disk failed')
  }

  async openFile(path: string): Promise<OpenFile | undefined> {
    const file = await OpenFile.open(path, !this.#inlineReads, this.#disk).catch(this.warn)
    this.#disk = file?.disk ?? this.#disk
    return file
  }

  /** The open segment, if it is known to have that span. */
  kept({ path }: Segment, offset: number, length: number): OpenSegment | undefined {
    const kept = this.#descriptors.get(path)
    return kept?.has(offset, length) ? kept : undefined
  }

  /** Opens anew, since any process may have added blocks or made the file again. The caller releases its file. */
  async load(segment: Segment): Promise<OpenSegment | undefined> {
    const file = await this.openFile(segment.path)
    const opened = file && (await OpenSegment.from(segment, file).catch(this.warn))
    if (!opened || this.#damaged.has(segment.path)) return void file?.release()
    this.#descriptors.keep(segment.path, opened)
    return opened
  }

  /** Whether all of `bytes` could be filled, and was sound. */
  async readInto(stem: string, segment: Segment, bytes: Buffer, offset: number): Promise<boolean> {
    const kept = this.kept(segment, offset, bytes.length)
    kept?.file.retain()
    const opened = kept ?? (await this.load(segment))
    try {
      if (!kept && !opened?.has(offset, bytes.length)) return false
      await opened?.readInto(bytes, offset)
      return true
    } catch (error) {
      this.warn(error)
      this.#discard(stem, segment.path)
      return false
    } finally {
      opened?.file.release()
    }
  }

  /** Blocks that come while the disk is busy are written together. */
  writeBlock(stem: string, segment: Segment, offset: number, block: Buffer): void {
    const waiting = this.#unwritten.get(segment.path)
    if (waiting?.has(offset) || !this.queue.reserve(weightOf(block))) return
    const blocks = (waiting ?? new Map<number, Buffer>()).set(offset, block)
    if (waiting) return
    this.#unwritten.set(segment.path, blocks)
    this.write(stem, async (): Promise<number> => {
      this.#unwritten.delete(segment.path)
      await writeBlocks(segment, blocks).catch(this.warn)
      return [...blocks.values()].reduce((total, each) => total + weightOf(each), 0)
    })
  }

  /** Runs `job` in its turn. It gives the bytes that were reserved for it, and does not fail. */
  write(stem: string, job: () => Promise<number>): void {
    this.queue.run(stem, async () => {
      await this.evictor.makeRoom()
      const bytes = await job()
      this.evictor.noteWritten(bytes)
      this.queue.giveBack(bytes)
    })
  }

  /** Blocks that come from now on wait behind whatever is queued next. */
  endBatches(stem: string): void {
    for (const path of this.#unwritten.keys()) if (path.startsWith(stem)) this.#unwritten.delete(path)
  }

  /** Another process may have deleted a file that is open here, so its name cannot be found by looking. */
  closeFiles(): Promise<void> {
    return this.#descriptors.clear()
  }

  async close(): Promise<void> {
    const closed = this.queue.drain().then(() => Promise.all([this.evictor.close(), this.#descriptors.clear()]))
    await within(CLOSE_TIMEOUT, closed)
  }

  #discard(stem: string, path: string): void {
    if (this.#damaged.has(path)) return
    this.#damaged.add(path)
    this.#descriptors.drop(path)
    this.endBatches(stem)
    const removed = this.queue.run(stem, () => removeFile(path))
    removed.catch(this.warn).then(() => this.#damaged.delete(path))
  }
}

function weightOf(block: Buffer): number {
  return Math.max(block.length, PAGE)
}

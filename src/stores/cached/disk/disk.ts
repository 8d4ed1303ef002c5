// The entries on disk, in a folder that other processes may share.
import { basename, dirname, join } from 'node:path'
import { crc32 } from 'node:zlib'
import { ignore, withTimeout } from '../../../util/waiting.ts'
import type { StoredDescription } from '../freshness.ts'
import { blocksOf, type Run, spanOf } from '../scheduler.ts'
import { forEach } from './evictor.ts'
import { Folder } from './folder.ts'
import {
  type EntryName,
  type EntryRecord,
  isSegment,
  type KeySelection,
  listOwnFiles,
  listShards,
  NAME_LENGTH,
  namesOf,
  recordPath,
  removeFile,
  selects,
  stemOf,
  versionMarkOf,
  writeRecord,
} from './layout.ts'
import { BLOCKS_PER_SEGMENT, type OpenSegment, SEGMENT_SIZE, type Segment, writeBlocks } from './segment.ts'

/** What the smallest file takes of a disk. */
const PAGE = 4096
/** An object without a lifetime is checked for every request, and a record that says no more than that can wait. */
const RESAVE_AFTER = 1000
const REMEMBERED_SEGMENTS = 256
/** So many deleted segments, which are 2 GiB, are held open for the downloads that still read them. */
const MOST_HELD = 512
/** How many milliseconds a purge waits for a write that has already begun. */
const WRITE_TIMEOUT = 2000

export class Disk extends Folder {
  /** The objects that are being read or written. */
  readonly inUse = new Set<DiskObject>()
  heldSegments = 0
  /** Counts the removals that have begun, so that a reader can tell whether one overlapped its read. */
  removals = 0
  /** The files of these are about to be deleted, and are not to be believed meanwhile. */
  readonly #retracting = new Map<EntryName, number>()
  readonly #purging = new Set<(name: EntryName) => boolean>()
  readonly #recordReads = new Set<{ name: EntryName; isVoid: boolean }>()

  async readRecord(name: EntryName): Promise<EntryRecord | undefined> {
    if (this.isGoing(name)) return undefined
    const read = { name, isVoid: false }
    this.#recordReads.add(read)
    const record = await this.unlessHanging(() => this.loadRecord(recordPath(stemOf(this.root, name))))
    this.#recordReads.delete(read)
    return read.isVoid ? undefined : record
  }

  objectOf(name: EntryName, key: string, description: StoredDescription): DiskObject {
    return new DiskObject(this, name, key, description)
  }

  isGoing(name: EntryName): boolean {
    return this.#retracting.has(name) || (this.#purging.size > 0 && [...this.#purging].some((test) => test(name)))
  }

  /** Deletes all versions but `successor`. Without one, leaves word for other processes that the object is gone. */
  retract(name: EntryName, successor?: DiskObject): void {
    const pending = this.#retracting.get(name) ?? 0
    const stem = stemOf(this.root, name)
    const tombstone = { askedAt: Date.now() }
    const retired = this.#retire((other) => other === name, successor)
    if (!successor) this.#retracting.set(name, pending + 1)
    const remove = async (): Promise<void> => {
      await retired
      const isOld = (path: string): boolean =>
        path.startsWith(stem) && !(successor && path.startsWith(successor.prefix))
      await forEach((await listOwnFiles(dirname(stem))).filter(isOld).filter(isSegment), (path) => this.#delete(path))
      if (successor) return
      await removeFile(recordPath(stem))
      // If that failed, this process at least does not believe the record again.
      const left = (this.#retracting.get(name) ?? 1) - 1
      if (left > 0) this.#retracting.set(name, left)
      else this.#retracting.delete(name)
      await writeRecord(stem, tombstone)
    }
    // Where the disk is too far behind, old segments are left to the evictor, and a record stays hidden from this process.
    if (this.reserve(PAGE)) this.write(stem, () => PAGE, remove)
  }

  /**
   * Ends the writing of the selected entries and, if `deletes`, deletes them. Gives the names of those it deleted.
   * It does not queue behind the writes, which may be many seconds behind. It rejects if a file cannot be deleted, or
   * if a write that hangs could bring one back.
   */
  async purge(source: string, selection: KeySelection, deletes: boolean): Promise<EntryName[]> {
    const { test, shards } = namesOf(source, selection)
    const deleted: EntryName[] = []
    this.#purging.add(test)
    try {
      const retired = await this.#retire(test, undefined, selection)
      if (retired.some(({ isWriting }) => isWriting))
        throw new Error(`A write to the cache on disk has not ended withTimeout ${WRITE_TIMEOUT} ms`)
      if (!deletes) return deleted
      for (const shard of shards ? [...shards].map((name) => join(this.root, name)) : await listShards(this.root)) {
        const filesByName = new Map<EntryName, string[]>()
        for (const path of await listOwnFiles(shard)) {
          const name = basename(path).slice(0, NAME_LENGTH)
          if (test(name) && !filesByName.get(name)?.push(path)) filesByName.set(name, [path])
        }
        await forEach(filesByName, async ([name, paths]) => {
          const path = recordPath(stemOf(this.root, name))
          const record = await this.loadRecord(path).catch(ignore)
          // Files without a sound record are of no use to anybody, whatever their key.
          if (record?.key !== undefined && !selects(selection, record.key)) return
          if (record && !record.description && !shards) return
          if ((await removeFile(path)) && record?.description) deleted.push(name)
          for (const segment of paths.filter(isSegment)) await removeFile(segment)
        })
      }
      return deleted
    } finally {
      // Another process may have deleted a file that is open here, so its name cannot be found by looking.
      this.removals++
      await this.descriptors.clear()
      this.#purging.delete(test)
    }
  }

  /** Sees to it that the objects with such a name write no more, and that their downloads can go on. Gives them. */
  async #retire(
    test: (name: EntryName) => boolean,
    successor?: DiskObject,
    selection?: KeySelection,
  ): Promise<DiskObject[]> {
    this.removals++
    for (const read of this.#recordReads) read.isVoid ||= test(read.name)
    const isSelected = ({ name, key }: DiskObject): boolean =>
      test(name) && (selection === undefined || selects(selection, key))
    const objects = [...this.inUse].filter((object) => object !== successor && isSelected(object))
    await Promise.all(objects.map((object) => object.retire().holdSegments()))
    return objects
  }

  async #delete(path: string): Promise<void> {
    await removeFile(path)
    await this.descriptors.drop(path)
  }
}

/** One version of one entry on disk. */
export class DiskObject {
  readonly name: EntryName
  readonly key: string
  /** What the paths of its segments begin with. */
  readonly prefix: string
  readonly #disk: Disk
  readonly #size: number
  /** Lately used, by number: a path that is looked up again need not be built and hashed again. */
  #segments: Map<number, Segment> | undefined
  /** The blocks that wait to be written, by the number of their segment. */
  #unwritten: Map<number, Map<number, Buffer>> | undefined
  #writing: Promise<void> | undefined
  #saved: { at: number; sum: number } | undefined
  /** The readers, fills and writes that use it. */
  #users = 0
  /** Once the entry is purged or replaced, a download that goes on must not bring it back. */
  #retired = false
  /** The segments of a retired object, by their path, for as long as it has users. */
  #held: Map<string, OpenSegment> | undefined
  #holding: Promise<void> | undefined

  constructor(disk: Disk, name: EntryName, key: string, description: StoredDescription) {
    this.name = name
    this.key = key
    this.prefix = `${stemOf(disk.root, name)}.${versionMarkOf(description)}.`
    this.#disk = disk
    this.#size = description.size
  }

  /** Whether a write has begun and not yet ended. */
  get isWriting(): boolean {
    return this.#writing !== undefined
  }

  retain(): void {
    if (this.#users++ === 0) this.#disk.inUse.add(this)
  }

  release(): void {
    if (--this.#users > 0) return
    this.#disk.inUse.delete(this)
    this.#disk.heldSegments -= this.#held?.size ?? 0
    for (const { file } of this.#held?.values() ?? []) file.release()
    this.#held = undefined
  }

  retire(): this {
    this.#retired = true
    return this
  }

  /** Opens its segments before they are deleted, and waits for a write that would make one again. */
  async holdSegments(): Promise<void> {
    if (this.#writing) await withTimeout(WRITE_TIMEOUT, this.#writing).catch(ignore)
    const hold = async (): Promise<void> => {
      this.retain()
      const paths = await this.#disk.unlessHanging(() => listOwnFiles(dirname(this.prefix)))
      for (const path of paths?.filter((each) => each.startsWith(this.prefix) && isSegment(each)) ?? []) {
        if (this.#users === 1 || this.#disk.heldSegments >= MOST_HELD) break
        const opened = await this.#disk.loadSegment(
          this.#segmentAt(Number.parseInt(path.slice(this.prefix.length), 10)),
        )
        if (!opened) continue
        this.#held = (this.#held ?? new Map()).set(path, opened)
        this.#disk.heldSegments++
      }
      this.release()
    }
    this.#holding ??= hold()
    return this.#holding
  }

  saveRecord(askedAt: number, description: StoredDescription, isFresh: boolean): void {
    const { date, validatedAt, headers, ...lasting } = description.origin
    const sum = crc32(JSON.stringify({ ...description, origin: lasting }))
    const isRepeat = this.#saved?.sum === sum && askedAt - this.#saved.at < RESAVE_AFTER
    if ((isRepeat && !isFresh) || !this.#disk.reserve(PAGE)) return
    this.#saved = { at: askedAt, sum }
    const record = { key: this.key, askedAt, description }
    this.#write(
      () => PAGE,
      () => writeRecord(stemOf(this.#disk.root, this.name), record),
    )
  }

  /** Blocks that come while the disk is busy are written together. */
  writeBlock(index: number, block: Buffer): void {
    const number = Math.floor(index / BLOCKS_PER_SEGMENT)
    const waiting = this.#unwritten?.get(number)
    if (this.#retired || waiting?.has(index % BLOCKS_PER_SEGMENT) || !this.#disk.reserve(weightOf(block))) return
    const blocks = (waiting ?? new Map<number, Buffer>()).set(index % BLOCKS_PER_SEGMENT, block)
    if (waiting) return
    this.#unwritten = (this.#unwritten ?? new Map()).set(number, blocks)
    const endBatch = (): number => {
      this.#unwritten?.delete(number)
      if (this.#unwritten?.size === 0) this.#unwritten = undefined
      return [...blocks.values()].reduce((total, each) => total + weightOf(each), 0)
    }
    const segment = this.#segmentAt(number)
    this.#write(endBatch, async () => {
      await writeBlocks(segment, blocks)
      // The write has taken away any mark of its use.
      segment.markedAt = 0
    })
  }

  /** Resolves when the next block is welcome. */
  ready(): Promise<void> {
    return this.#disk.ready()
  }

  /** The blocks of `run` that are on disk. A segment is not looked at if all that it could add is `inMemory`. */
  async presence({ first, last }: Run, inMemory: (index: number) => boolean): Promise<Set<number>> {
    const present = new Set<number>()
    for (let index = first; index <= last; ) {
      const number = Math.floor(index / BLOCKS_PER_SEGMENT)
      const end = Math.min(last, (number + 1) * BLOCKS_PER_SEGMENT - 1)
      while (index <= end && inMemory(index)) index++
      if (index > end) continue
      const segment = this.#segmentAt(number)
      const run = { first: index % BLOCKS_PER_SEGMENT, last: end % BLOCKS_PER_SEGMENT }
      const opened = this.#kept(segment, run) ?? (await this.#load(segment))
      opened?.file.release()
      for (; index <= end; index++) if (opened?.has(index % BLOCKS_PER_SEGMENT)) present.add(index)
    }
    return present
  }

  /** Whether all of `bytes` could be filled with those from `offset` on. */
  async readInto(bytes: Buffer, offset: number): Promise<boolean> {
    for (let filled = 0; filled < bytes.length; ) {
      const segment = this.#segmentAt(Math.floor((offset + filled) / SEGMENT_SIZE))
      const start = (offset + filled) % SEGMENT_SIZE
      const part = bytes.subarray(filled, filled + segment.length - start)
      const run = blocksOf({ offset: start, length: part.length })
      const opened = this.#kept(segment, run) ?? (await this.#load(segment))
      try {
        if (!opened?.has(run.first, run.last)) return false
        if (opened.file.readsInline) await opened.readInto(part, start)
        else if (!(await this.#readInPool(opened, part, start))) return false
      } catch (error) {
        this.#disk.discard(segment.path, error)
        return false
      } finally {
        opened?.file.release()
      }
      filled += part.length
    }
    return true
  }

  async readBlock(index: number): Promise<Buffer | undefined> {
    const run = { first: index, last: index }
    if ((await this.presence(run, () => false)).size === 0) return undefined
    const { offset, length } = spanOf(run, this.#size)
    const block = Buffer.allocUnsafeSlow(length)
    return (await this.readInto(block, offset)) ? block : undefined
  }

  noteUse(index: number): void {
    this.#disk.evictor.noteUse(this.#segmentAt(Math.floor(index / BLOCKS_PER_SEGMENT)))
  }

  /** A read that is given up may still come, so it gets a buffer that nobody will use again. */
  async #readInPool(opened: OpenSegment, bytes: Buffer, offset: number): Promise<boolean> {
    const own = Buffer.allocUnsafeSlow(bytes.length)
    const outcome = await this.#disk.unlessHanging(() =>
      opened.readInto(own, offset).then(
        () => ({ error: undefined }),
        (error: Error) => ({ error }),
      ),
    )
    if (outcome?.error) throw outcome.error
    return outcome !== undefined && own.copy(bytes) > 0
  }

  #write(reserved: () => number, job: () => Promise<void>): void {
    this.retain()
    const unlessRetired = async (): Promise<void> => {
      this.#writing = this.#retired ? undefined : job()
      try {
        await this.#writing
      } finally {
        this.#writing = undefined
      }
    }
    this.#disk.write(this.prefix, reserved, unlessRetired).then(() => this.release())
  }

  /** The open segment, if it is known to have all of `run`. The caller releases its file. */
  #kept({ path }: Segment, { first, last }: Run): OpenSegment | undefined {
    const held = this.#held?.get(path)
    const kept = held ?? (this.#isHidden ? undefined : this.#disk.descriptors.get(path))
    if (!held && !kept?.has(first, last)) return undefined
    kept?.file.retain()
    return kept
  }

  /** The caller releases its file. */
  async #load(segment: Segment): Promise<OpenSegment | undefined> {
    const disk = this.#disk
    const { removals } = disk
    const opened = this.#isHidden ? undefined : await disk.loadSegment(segment)
    // The file may have been deleted meanwhile, and a later version of the same name must not find it open.
    if (opened && !this.#retired && removals === disk.removals) disk.descriptors.keep(segment.path, opened)
    return opened
  }

  /** An object that follows a purged one under the same validator must not read what that one has left. */
  get #isHidden(): boolean {
    return !this.#retired && this.#disk.isGoing(this.name)
  }

  #segmentAt(number: number): Segment {
    const known = this.#segments?.get(number)
    if (known) return known
    if (!this.#segments || this.#segments.size >= REMEMBERED_SEGMENTS) this.#segments = new Map()
    const length = Math.min(this.#size - number * SEGMENT_SIZE, SEGMENT_SIZE)
    const segment = { path: `${this.prefix}${number}.segment`, length, markedAt: 0 }
    this.#segments.set(number, segment)
    return segment
  }
}

function weightOf(block: Buffer): number {
  return Math.max(block.length, PAGE)
}

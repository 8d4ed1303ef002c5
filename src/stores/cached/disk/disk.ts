// Stores cache entries on disk, in a folder that other processes may share. `Disk` reads records and removes entries,
// and `DiskObject` reads and writes the blocks of one version of an entry.
import { basename, dirname, join } from 'node:path'
import { crc32 } from 'node:zlib'
import { ignore, withTimeout } from '../../../util/waiting.ts'
import type { StoredDescription } from '../freshness.ts'
import { blocksOf, type Run, spanOf } from '../scheduler.ts'
import type { Claim, ClaimedObject } from './claims.ts'
import { forEachConcurrently } from './evictor.ts'
import { Folder } from './folder.ts'
import {
  claimsPath,
  type EntryName,
  type EntryRecord,
  entryNameFilter,
  isClaimFile,
  isSegment,
  type KeySelection,
  listOwnFiles,
  listShards,
  NAME_LENGTH,
  recordPath,
  removeCacheFile,
  selectsKey,
  stemOf,
  versionMarkOf,
  writeRecord,
} from './layout.ts'
import { BLOCKS_PER_SEGMENT, type OpenSegment, SEGMENT_SIZE, type Segment, writeBlocks } from './segment.ts'

/** The disk space that even the smallest file takes. */
const MIN_FILE_BYTES = 4096
/**
 * If the metadata of a stale object has not changed, its metadata file is rewritten at most this often. An object
 * without a freshness lifetime is revalidated on every request, and would otherwise cause a write each time.
 */
const MIN_RESAVE_INTERVAL_MS = 1000
const MAX_REMEMBERED_SEGMENTS = 256
/** At most this many deleted segment files (2 GiB) are kept open for the downloads that still read them. */
const MAX_HELD_SEGMENTS = 512
/** How long a purge waits for a write that has already started. */
const WRITE_TIMEOUT_MS = 2000
const NOTHING_QUEUED = Promise.resolve()

/** Reads the metadata of entries from the cache folder, and deletes entries without breaking running downloads. */
export class Disk extends Folder {
  /** The objects that are being read or written. */
  readonly inUse = new Set<DiskObject>()
  /** The number of deleted segments that are held open for running downloads. */
  heldSegmentCount = 0
  /**
   * Counts the purges and `retract` calls that have begun. A reader compares the count before and after it opens a
   * file, to learn whether the file may have been deleted meanwhile.
   */
  removalCount = 0
  /**
   * For each entry, counts the `retract` calls that have yet to delete the entry's files. The files are ignored until
   * they are deleted.
   */
  readonly #retracting = new Map<EntryName, number>()
  /** Holds one function for each running purge, which tells whether that purge may cover an entry name. */
  readonly #purging = new Set<(name: EntryName) => boolean>()
  /** The running reads of metadata files. If an entry is removed during such a read, the result is discarded. */
  readonly #recordReads = new Set<{ name: EntryName; isInvalidated: boolean }>()

  /** Returns the stored metadata of an entry, or `undefined` if its file is missing, unreadable or being removed. */
  async readRecord(name: EntryName): Promise<EntryRecord | undefined> {
    if (this.isBeingRemoved(name)) return undefined
    const read = { name, isInvalidated: false }
    this.#recordReads.add(read)
    const record = await this.readWithTimeout(() => this.loadRecord(recordPath(stemOf(this.root, name))))
    this.#recordReads.delete(read)
    return read.isInvalidated ? undefined : record
  }

  objectOf(name: EntryName, key: string, description: StoredDescription): DiskObject {
    return new DiskObject(this, name, key, description)
  }

  /** Returns a claim on some blocks of an entry, or `undefined` if the process has to fetch them on its own. */
  claim(name: EntryName, run: Run): Claim | undefined {
    return this.claims.create(claimsPath(stemOf(this.root, name)), run)
  }

  /** Returns whether `retract` or `purge` is about to delete the files of an entry. */
  isBeingRemoved(name: EntryName): boolean {
    if (this.#retracting.has(name)) return true
    return this.#purging.size > 0 && [...this.#purging].some((test) => test(name))
  }

  /**
   * Deletes the old versions of an entry in the background. `successor` is the version that replaces them, and is kept.
   * If there is no successor, also writes a tombstone: a metadata file that tells other processes that the object is
   * gone.
   */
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
      const paths = await listOwnFiles(dirname(stem))
      const oldSegments = paths.filter(isOld).filter(isSegment)
      await forEachConcurrently(oldSegments, (path) => this.#delete(path))
      if (successor) return
      await removeCacheFile(recordPath(stem))
      // Lower the count of pending removals only after the metadata file is deleted. If deletion throws, the count
      // stays above zero, so this process keeps ignoring the outdated file.
      const remaining = (this.#retracting.get(name) ?? 1) - 1
      if (remaining > 0) this.#retracting.set(name, remaining)
      else this.#retracting.delete(name)
      await writeRecord(stem, tombstone)
    }
    // Skip the removal if the write backlog is full. The evictor will delete the old segments eventually. If there is
    // no successor, the entry stays in `#retracting`, so this process keeps ignoring its metadata file.
    if (this.reserve(MIN_FILE_BYTES)) this.write(stem, () => MIN_FILE_BYTES, remove)
  }

  /**
   * Stops all writes of the selected entries. If `shouldDelete` is set, also deletes their files and returns the names
   * of the deleted entries. A purge does not wait in the write queues, because they may be many seconds behind. The
   * promise rejects if a file cannot be deleted. It also rejects if a running write does not end in time, because that
   * write could recreate a deleted file.
   */
  async purge(source: string, selection: KeySelection, shouldDelete: boolean): Promise<EntryName[]> {
    const { test, shards } = entryNameFilter(source, selection)
    const deleted: EntryName[] = []
    this.#purging.add(test)
    try {
      const retired = await this.#retire(test, undefined, selection)
      if (retired.some(({ isWriting }) => isWriting))
        throw new Error(`A write to the cache on disk has not ended within ${WRITE_TIMEOUT_MS} ms`)
      if (!shouldDelete) return deleted
      const shardPaths = shards ? [...shards].map((name) => join(this.root, name)) : await listShards(this.root)
      for (const shard of shardPaths) {
        const filesByName = new Map<EntryName, string[]>()
        for (const path of await listOwnFiles(shard)) {
          const name = basename(path).slice(0, NAME_LENGTH)
          if (!test(name)) continue
          const paths = filesByName.get(name) ?? []
          paths.push(path)
          filesByName.set(name, paths)
        }
        await forEachConcurrently(filesByName, async ([name, paths]) => {
          // Delete the claim file, so that no later request waits for a fetch that began before the purge.
          for (const claimFile of paths.filter(isClaimFile)) await removeCacheFile(claimFile).catch(ignore)
          const path = recordPath(stemOf(this.root, name))
          const record = await this.loadRecord(path).catch(ignore)
          // Keep the entry if its stored key is not selected. That can happen because `test` compares only hashes. An
          // entry without valid metadata is useless, so it is deleted whatever its key.
          if (record?.key !== undefined && !selectsKey(selection, record.key)) return
          // When purging by prefix, keep the records that only say that an object is gone (tombstones). They store no
          // key, so they may belong to a key outside the prefix.
          if (record && !record.description && !shards) return
          const wasRemoved = await removeCacheFile(path)
          if (wasRemoved && record?.description) deleted.push(name)
          for (const segment of paths.filter(isSegment)) await removeCacheFile(segment)
        })
      }
      return deleted
    } finally {
      // Close all cached file descriptors, not only those of the files deleted above. Another process may already have
      // deleted a purged file. The loop above does not see that file, but a cached descriptor could still read it.
      this.removalCount++
      await this.descriptors.clear()
      this.#purging.delete(test)
    }
  }

  /**
   * Stops the writes of the objects in use that match `test` and `selection`, except for `successor`. Keeps their files
   * open, so that running downloads can finish after the files are deleted. Returns the stopped objects.
   */
  async #retire(
    test: (name: EntryName) => boolean,
    successor?: DiskObject,
    selection?: KeySelection,
  ): Promise<DiskObject[]> {
    this.removalCount++
    for (const read of this.#recordReads) read.isInvalidated ||= test(read.name)
    const isSelected = ({ name, key }: DiskObject): boolean =>
      test(name) && (selection === undefined || selectsKey(selection, key))
    const objects = [...this.inUse].filter((object) => object !== successor && isSelected(object))
    await Promise.all(objects.map((object) => object.retire().holdSegments()))
    return objects
  }

  async #delete(path: string): Promise<void> {
    await removeCacheFile(path)
    await this.descriptors.drop(path)
  }
}

/**
 * Reads and writes the blocks of one version of one entry. They are stored in files of up to 4 MiB, called segments.
 */
export class DiskObject implements ClaimedObject {
  readonly name: EntryName
  readonly key: string
  /** The prefix that the paths of this version's segments share. */
  readonly prefix: string
  written: Promise<void> = NOTHING_QUEUED
  readonly #disk: Disk
  readonly #size: number
  /** The recently used segments by number, cached so that their paths need not be built and hashed again. */
  #segments: Map<number, Segment> | undefined
  /** The blocks that wait to be written, by the number of their segment. */
  #unwritten: Map<number, Map<number, Buffer>> | undefined
  #writing: Promise<void> | undefined
  /**
   * Describes the metadata that was last saved: when it was requested from the origin, and its checksum. `saveRecord`
   * uses both to skip a repeated write.
   */
  #saved: { requestedAt: number; checksum: number } | undefined
  /** The number of users of this object. A user is a response, a read from the origin or a queued write. */
  #userCount = 0
  /**
   * Whether the entry has been purged or replaced. If so, this object writes nothing more, because a download that is
   * still running would otherwise recreate the deleted files.
   */
  #isRetired = false
  /**
   * After the entry is purged or replaced, its segment files are kept open here, by path, so that running downloads can
   * finish. The files are closed when the object's last user releases it.
   */
  #heldSegments: Map<string, OpenSegment> | undefined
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

  get isRetired(): boolean {
    return this.#isRetired
  }

  /** The last 48 bits of the version in the segments' names, as a number above 0. */
  get versionNumber(): number {
    return Number.parseInt(this.prefix.slice(-13, -1), 16) + 1
  }

  /** Returns a claim on some blocks of this version, or `undefined` if the process has to fetch them on its own. */
  claim(run: Run): Claim | undefined {
    const claim = this.#isRetired ? undefined : this.#disk.claim(this.name, run)
    claim?.noteAnswer(this)
    return claim
  }

  /** Adds a user, which must call `release` when it is done. */
  retain(): void {
    if (this.#userCount === 0) this.#disk.inUse.add(this)
    this.#userCount++
  }

  release(): void {
    this.#userCount--
    if (this.#userCount > 0) return
    this.#disk.inUse.delete(this)
    this.#disk.heldSegmentCount -= this.#heldSegments?.size ?? 0
    for (const { file } of this.#heldSegments?.values() ?? []) file.release()
    this.#heldSegments = undefined
  }

  /** Prevents any further writes of this object. */
  retire(): this {
    this.#isRetired = true
    return this
  }

  /**
   * Opens the segment files, so that running downloads can still read them after deletion. First waits for any running
   * write, because the write could recreate a segment.
   */
  async holdSegments(): Promise<void> {
    if (this.#writing) await withTimeout(WRITE_TIMEOUT_MS, this.#writing).catch(ignore)
    const hold = async (): Promise<void> => {
      this.retain()
      const paths = await this.#disk.readWithTimeout(() => listOwnFiles(dirname(this.prefix)))
      const segmentPaths = paths?.filter((path) => path.startsWith(this.prefix) && isSegment(path)) ?? []
      for (const path of segmentPaths) {
        // Stop if no download needs the segments any more, or if too many are held open already. A `#userCount` of 1
        // means that only this function's own `retain` call is left.
        if (this.#userCount === 1 || this.#disk.heldSegmentCount >= MAX_HELD_SEGMENTS) break
        const number = Number.parseInt(path.slice(this.prefix.length), 10)
        const opened = await this.#disk.loadSegment(this.#segmentAt(number))
        if (!opened) continue
        this.#heldSegments ??= new Map()
        this.#heldSegments.set(path, opened)
        this.#disk.heldSegmentCount++
      }
      this.release()
    }
    this.#holding ??= hold()
    return this.#holding
  }

  /** Queues a write of the entry's record, unless the backlog is full or the write would add nothing useful. */
  saveRecord(requestedAt: number, description: StoredDescription, isFresh: boolean): void {
    // Compute a checksum to detect whether the metadata has changed since the last save. Leave out the fields that can
    // differ in every response.
    const { date, validatedAt, headers, ...stableFields } = description.origin
    const checksum = crc32(JSON.stringify({ ...description, origin: stableFields }))
    const isRepeat =
      this.#saved?.checksum === checksum && requestedAt - this.#saved.requestedAt < MIN_RESAVE_INTERVAL_MS
    if ((isRepeat && !isFresh) || !this.#disk.reserve(MIN_FILE_BYTES)) return
    this.#saved = { requestedAt, checksum }
    const record = { key: this.key, askedAt: requestedAt, description }
    this.#write(
      () => MIN_FILE_BYTES,
      () => writeRecord(stemOf(this.#disk.root, this.name), record),
    )
  }

  /** Queues a write of a block. Blocks of one segment that arrive while the disk is busy are written as one batch. */
  writeBlock(index: number, block: Buffer): void {
    const number = Math.floor(index / BLOCKS_PER_SEGMENT)
    const batch = this.#unwritten?.get(number)
    if (this.#isRetired || batch?.has(index % BLOCKS_PER_SEGMENT) || !this.#disk.reserve(backlogBytesOf(block))) return
    const blocks = batch ?? new Map<number, Buffer>()
    blocks.set(index % BLOCKS_PER_SEGMENT, block)
    if (batch) return
    this.#unwritten ??= new Map()
    this.#unwritten.set(number, blocks)
    const endBatch = (): number => {
      this.#unwritten?.delete(number)
      if (this.#unwritten?.size === 0) this.#unwritten = undefined
      return [...blocks.values()].reduce((total, each) => total + backlogBytesOf(each), 0)
    }
    const segment = this.#segmentAt(number)
    this.#write(endBatch, async () => {
      await writeBlocks(segment, blocks)
      // The evictor marks a file as reused by setting its mtime, and this write has just overwritten that mark. Reset
      // `markedAt`, so that the next read marks the file again.
      segment.markedAt = 0
    })
  }

  /** Resolves when the disk is ready for another block, or is stuck and not worth waiting for. */
  waitForCapacity(): Promise<void> {
    return this.#disk.waitForCapacity()
  }

  /**
   * Returns the indexes of the blocks from `first` to `last` that are on disk. The result may omit blocks that are also
   * in memory, because a segment file is skipped if `isInMemory` is true for all of its blocks in that range.
   */
  async presence({ first, last }: Run, isInMemory: (index: number) => boolean): Promise<Set<number>> {
    const present = new Set<number>()
    for (let index = first; index <= last; ) {
      const number = Math.floor(index / BLOCKS_PER_SEGMENT)
      const end = Math.min(last, (number + 1) * BLOCKS_PER_SEGMENT - 1)
      while (index <= end && isInMemory(index)) index++
      if (index > end) continue
      const segment = this.#segmentAt(number)
      const run = { first: index % BLOCKS_PER_SEGMENT, last: end % BLOCKS_PER_SEGMENT }
      const opened = this.#findOpenSegment(segment, run) ?? (await this.#openSegment(segment))
      opened?.file.release()
      for (; index <= end; index++) if (opened?.has(index % BLOCKS_PER_SEGMENT)) present.add(index)
    }
    return present
  }

  /** Fills `bytes` with the object's content from `offset` on. Returns false if any block is missing or unreadable. */
  async readInto(bytes: Buffer, offset: number): Promise<boolean> {
    for (let filled = 0; filled < bytes.length; ) {
      const segment = this.#segmentAt(Math.floor((offset + filled) / SEGMENT_SIZE))
      const start = (offset + filled) % SEGMENT_SIZE
      const part = bytes.subarray(filled, filled + segment.length - start)
      const run = blocksOf({ offset: start, length: part.length })
      const opened = this.#findOpenSegment(segment, run) ?? (await this.#openSegment(segment))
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

  /** Returns block `index` in a new buffer, or `undefined` if the block is missing or unreadable. */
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

  /**
   * Reads through the thread pool, and returns false on a timeout. The read uses a private buffer, because an abandoned
   * read may still complete after the caller has reused `bytes`.
   */
  async #readInPool(opened: OpenSegment, bytes: Buffer, offset: number): Promise<boolean> {
    const privateBuffer = Buffer.allocUnsafeSlow(bytes.length)
    const outcome = await this.#disk.readWithTimeout(() =>
      opened.readInto(privateBuffer, offset).then(
        () => ({ error: undefined }),
        (error: Error) => ({ error }),
      ),
    )
    if (outcome?.error) throw outcome.error
    if (!outcome) return false
    const copiedBytes = privateBuffer.copy(bytes)
    return copiedBytes > 0
  }

  /** Queues a write, which is skipped if the entry has been purged or replaced by the time the write would start. */
  #write(getReservedBytes: () => number, job: () => Promise<void>): void {
    this.retain()
    const unlessRetired = async (): Promise<void> => {
      this.#writing = this.#isRetired ? undefined : job()
      try {
        await this.#writing
      } finally {
        this.#writing = undefined
      }
    }
    this.written = this.#disk.write(this.prefix, getReservedBytes, unlessRetired).then(() => this.release())
  }

  /**
   * Returns the segment if its file is already open and is known to have the blocks from `first` to `last`. A segment
   * in `#heldSegments` is returned even if it lacks some of those blocks, because its file has been deleted and cannot
   * be reopened. The caller must release the segment's file.
   */
  #findOpenSegment({ path }: Segment, { first, last }: Run): OpenSegment | undefined {
    const held = this.#heldSegments?.get(path)
    const opened = held ?? (this.#isHidden ? undefined : this.#disk.descriptors.get(path))
    if (!held && !opened?.has(first, last)) return undefined
    opened?.file.retain()
    return opened
  }

  /** Opens a segment and caches its descriptor. The caller must release the segment's file. */
  async #openSegment(segment: Segment): Promise<OpenSegment | undefined> {
    const disk = this.#disk
    const { removalCount } = disk
    const opened = this.#isHidden ? undefined : await disk.loadSegment(segment)
    // Cache the descriptor only if no removal began while the file was being opened. Such a removal may have deleted
    // the file, and a later read of the same path would then get the deleted bytes from the cached descriptor.
    if (opened && !this.#isRetired && removalCount === disk.removalCount) disk.descriptors.keep(segment.path, opened)
    return opened
  }

  /**
   * Whether this object must ignore its files because they are about to be deleted. A purged key may be fetched again
   * while the purge is still running. If the validator is unchanged, the new `DiskObject` gets the same file names as
   * the purged one, and would otherwise read the purged bytes.
   */
  get #isHidden(): boolean {
    return !this.#isRetired && this.#disk.isBeingRemoved(this.name)
  }

  #segmentAt(number: number): Segment {
    const known = this.#segments?.get(number)
    if (known) return known
    if (!this.#segments || this.#segments.size >= MAX_REMEMBERED_SEGMENTS) this.#segments = new Map()
    const length = Math.min(this.#size - number * SEGMENT_SIZE, SEGMENT_SIZE)
    const segment = { path: `${this.prefix}${number}.segment`, length, markedAt: 0 }
    this.#segments.set(number, segment)
    return segment
  }
}

/** Returns how many bytes `block` adds to the write backlog. A tiny block counts as `MIN_FILE_BYTES`. */
function backlogBytesOf(block: Buffer): number {
  return Math.max(block.length, MIN_FILE_BYTES)
}

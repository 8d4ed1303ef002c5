// Reads an open file for one response. The response can complete only if all its bytes come from one version of the
// file.

import type { BigIntStats } from 'node:fs'
import { isPromise } from '../../core/content/bytes.ts'
import type { Awaitable, Bytes, Span } from '../../core/content/types.ts'
import { FileChanged } from '../../core/errors.ts'
import { nextTurn } from '../../util/waiting.ts'
import { LARGE_BUFFER, type Slot, type SlotReader, SMALL_BUFFER } from './buffers.ts'
import { crc32 } from './crc32.ts'
import type { FileVersion } from './file-version.ts'
import type { OpenFile } from './open-file.ts'

/** How many bytes at the end of a file are compared to tell an append from a rewrite. */
const TAIL_BYTES = 4096

/**
 * Reads a file for one response. The final read throws `FileChanged` unless all the bytes that were read belong to one
 * version of the file. An unchanged `stat` is usually proof enough.
 *
 * An append, a `chmod` or a rename over the file changes the `stat` but not the original bytes. So if the `stat` has
 * changed, the reader checks that the original last 4 KiB (the tail) are still at the same offset. It also rereads
 * everything that it has returned, and compares checksums.
 */
export class FileReader implements SlotReader {
  readonly #file: OpenFile
  readonly #version: FileVersion
  /** The spans that have been returned so far. `#checksum` is the CRC-32 of their bytes. */
  readonly #returnedSpans: Span[] = []
  #checksum = 0
  /** The last bytes of this version of the file, once they have been read. */
  #tail: Buffer | undefined

  constructor(file: OpenFile, version: FileVersion) {
    this.#file = file
    this.#version = version
  }

  /**
   * Saves the file's last 4 KiB, so that a later check can tell an append from a rewrite. Without the saved bytes, a
   * file that grows before its first read counts as changed.
   */
  async rememberTail(): Promise<void> {
    this.#tail ??= await this.#readTail()
  }

  /**
   * Returns bytes in new buffers that are never reused. Fails with `FileChanged` unless these bytes and those of all
   * earlier calls belong to the same version of the file.
   */
  read(offset: number, length: number): Awaitable<Bytes> {
    return length <= SMALL_BUFFER ? this.#readIntoNewBuffer(offset, length) : this.#stream(offset, offset + length)
  }

  async #readIntoNewBuffer(offset: number, length: number, isLast = true): Promise<Buffer> {
    const slots = [{ bytes: Buffer.allocUnsafeSlow(length), offset }] as const
    await this.#fill(slots)
    this.#record(slots)
    if (isLast) await this.#verifyVersion([])
    return slots[0].bytes
  }

  async readInto(slots: readonly Slot[], isLast: boolean): Promise<void> {
    const filling = this.#fill(slots)
    if (filling) await filling
    if (isLast) return await this.#verifyVersion(slots)
    this.#record(slots)
    // After the first read, save the file's last bytes (`#tail`), so that an append can be told from a rewrite. After
    // each later read, yield to the event loop, because synchronous reads for a fast client would otherwise block other
    // requests.
    await (this.#tail ? nextTurn() : this.#prepareForMoreReads())
  }

  async *#stream(offset: number, end: number): AsyncGenerator<Buffer> {
    if (!this.#tail) await this.#prepareForMoreReads()
    for (let position = offset; position < end; position += SMALL_BUFFER) {
      const isLast = position + SMALL_BUFFER >= end
      yield await this.#readIntoNewBuffer(position, Math.min(SMALL_BUFFER, end - position), isLast)
      await nextTurn()
    }
  }

  /**
   * Saves the file's last bytes for later comparison, and checks that the file has not changed since it was opened. If
   * a response needs several reads, this check runs before the first read returns. No bytes have been sent at that
   * point, so the caller can still recover from a change by opening the file again.
   */
  async #prepareForMoreReads(): Promise<void> {
    const tail = await this.#readTail()
    await this.#verifyVersion([])
    this.#tail = tail
  }

  /** Reads from the file into each slot's buffer in turn. Returns no promise if every read was synchronous. */
  #fill(slots: readonly Slot[]): Awaitable<unknown> {
    let pending: Promise<void> | undefined
    for (const { bytes, offset } of slots) {
      const reading = pending
        ? pending.then(() => this.#file.readInto(bytes, offset))
        : this.#file.readInto(bytes, offset)
      if (isPromise(reading)) pending = reading
    }
    return pending
  }

  /** Records which bytes are being returned, and their checksum, so that they can be compared if the file changes. */
  #record(slots: readonly Slot[]): void {
    for (const { bytes, offset } of slots) {
      const previous = this.#returnedSpans.at(-1)
      if (previous && previous.offset + previous.length === offset) previous.length += bytes.length
      else this.#returnedSpans.push({ offset, length: bytes.length })
      // Skip an empty slot, because crc32 may reset the checksum when it is given no bytes.
      if (bytes.length > 0) this.#checksum = crc32(bytes, this.#checksum)
    }
  }

  /**
   * Throws `FileChanged` unless all the bytes read so far belong to the version that was opened. `unrecorded` holds
   * bytes that were read but are not in `#checksum` yet. They are checksummed only if the `stat` fails to prove that
   * the file is unchanged, which is rare.
   */
  async #verifyVersion(unrecorded: readonly Slot[]): Promise<void> {
    const stats = await this.#file.stat()
    const version = this.#version
    if (stats && version.settled && version.matches(stats)) return
    if (!stats || !this.#mayBeIntact(stats)) throw new FileChanged()
    this.#record(unrecorded)
    return this.#rereadAndCompare()
  }

  /**
   * Returns whether the open file may still hold its original bytes, judging by its new `stats`.
   * - If it has grown, it may only have been appended to. That can be checked if its old last bytes (`#tail`) were saved.
   * - If it has shrunk, or has the same size and a new mtime, it has changed.
   * - A new ctime alone is accepted if `#tail` can be compared, or if the link count has changed too. Renaming another
   *   file over this one changes both ctime and link count, but leaves the open file's bytes alone.
   */
  #mayBeIntact(stats: BigIntStats): boolean {
    const { size, mtimeNs } = this.#version
    if (stats.size > size) return this.#tail !== undefined
    if (stats.size < size || stats.mtimeNs !== mtimeNs) return false
    return this.#tail !== undefined || this.#version.matches(stats) || stats.nlink !== this.#file.stats.nlink
  }

  /**
   * Throws `FileChanged` if the file no longer holds the saved tail or the bytes returned so far. To find out, this
   * method reads both from the file again.
   */
  async #rereadAndCompare(): Promise<void> {
    // Copy the spans and the checksum, because concurrent reads may update them while this comparison waits.
    const spans = structuredClone(this.#returnedSpans)
    const expected = this.#checksum
    if (this.#tail && !this.#tail.equals(await this.#readTail())) throw new FileChanged()
    const buffer = Buffer.allocUnsafeSlow(Math.min(LARGE_BUFFER, this.#version.size))
    let checksum = 0
    for (const { offset, length } of spans) {
      for (let done = 0; done < length; done += buffer.length) {
        const bytes = buffer.subarray(0, length - done)
        await this.#file.readInto(bytes, offset + done)
        checksum = crc32(bytes, checksum)
        if (done > 0) await nextTurn()
      }
    }
    if (checksum !== expected) throw new FileChanged()
  }

  async #readTail(): Promise<Buffer> {
    const { size } = this.#version
    const tail = Buffer.allocUnsafeSlow(Math.min(TAIL_BYTES, size))
    await this.#file.readInto(tail, size - tail.length)
    return tail
  }
}

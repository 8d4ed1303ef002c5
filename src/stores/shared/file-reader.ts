import type { BigIntStats } from 'node:fs'
import { isPromise } from '../../core/content/bytes.ts'
import type { Awaitable, Bytes, Span } from '../../core/content/types.ts'
import { FileChanged } from '../../core/errors.ts'
import { nextTurn } from '../../util/waiting.ts'
import { LARGE_BUFFER, type Slot, type SlotReader, SMALL_BUFFER } from './buffers.ts'
import { crc32 } from './crc32.ts'
import type { FileVersion } from './file-version.ts'
import type { OpenFile } from './open-file.ts'

const ENDING_LENGTH = 4096

/**
 * Reads a file for one response, whose last bytes it gives only if all that it gave are of one version.
 *
 * Mostly an unchanged `stat` shows that. But an append, a `chmod` or a rename over the file changes the `stat` and none
 * of the bytes. The file must then still have its old ending in the old place, and all that was given is read again.
 */
export class FileReader implements SlotReader {
  readonly #file: OpenFile
  readonly #version: FileVersion
  readonly #given: Span[] = []
  #checksum = 0
  #ending: Buffer | undefined

  constructor(file: OpenFile, version: FileVersion) {
    this.#file = file
    this.#version = version
  }

  /** Without this, a file that is appended to before its first read counts as changed. */
  async noteEnding(): Promise<void> {
    this.#ending ??= await this.#readEnding()
  }

  /** Bytes in buffers that are never reused. Each call is checked against all before it. */
  read(offset: number, length: number): Awaitable<Bytes> {
    return length <= SMALL_BUFFER ? this.#readNew(offset, length) : this.#stream(offset, offset + length)
  }

  async #readNew(offset: number, length: number, last = true): Promise<Buffer> {
    const slots = [{ bytes: Buffer.allocUnsafeSlow(length), offset }] as const
    await this.#fill(slots)
    this.#note(slots)
    if (last) await this.#check([])
    return slots[0].bytes
  }

  async readInto(slots: readonly Slot[], last: boolean): Promise<void> {
    const filling = this.#fill(slots)
    if (filling) await filling
    if (last) return await this.#check(slots)
    this.#note(slots)
    // Inline reads for a fast client would never let anyone else in.
    await (this.#ending ? nextTurn() : this.#begin())
  }

  async *#stream(offset: number, end: number): AsyncGenerator<Buffer> {
    if (!this.#ending) await this.#begin()
    for (let position = offset; position < end; position += SMALL_BUFFER) {
      yield await this.#readNew(position, Math.min(SMALL_BUFFER, end - position), position + SMALL_BUFFER >= end)
      await nextTurn()
    }
  }

  /** Before the first of several reads is given, while a change can still be answered by starting again. */
  async #begin(): Promise<void> {
    const ending = await this.#readEnding()
    await this.#check([])
    this.#ending = ending
  }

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

  #note(slots: readonly Slot[]): void {
    for (const { bytes, offset } of slots) {
      const previous = this.#given.at(-1)
      if (previous && previous.offset + previous.length === offset) previous.length += bytes.length
      else this.#given.push({ offset, length: bytes.length })
      // Given no bytes, crc32 may start afresh.
      if (bytes.length > 0) this.#checksum = crc32(bytes, this.#checksum)
    }
  }

  /** `unnoted` are summed only if it comes to that. */
  async #check(unnoted: readonly Slot[]): Promise<void> {
    const now = await this.#file.stat()
    const version = this.#version
    if (now && version.settled && version.matches(now)) return
    if (!now || !this.#mayBeIntact(now)) throw new FileChanged()
    this.#note(unnoted)
    return this.#compare()
  }

  #mayBeIntact(now: BigIntStats): boolean {
    const { size, mtimeNs } = this.#version
    if (now.size > size) return this.#ending !== undefined
    if (now.size < size || now.mtimeNs !== mtimeNs) return false
    return this.#ending !== undefined || this.#version.matches(now) || now.nlink !== this.#file.stats.nlink
  }

  async #compare(): Promise<void> {
    const [spans, expected] = [structuredClone(this.#given), this.#checksum]
    if (this.#ending && !this.#ending.equals(await this.#readEnding())) throw new FileChanged()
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

  async #readEnding(): Promise<Buffer> {
    const { size } = this.#version
    const ending = Buffer.allocUnsafeSlow(Math.min(ENDING_LENGTH, size))
    await this.#file.readInto(ending, size - ending.length)
    return ending
  }
}

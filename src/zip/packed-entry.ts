// Reads one entry of a ZIP that is being generated. It checks that the bytes match what was listed, and computes or
// looks up the entry's CRC.
import { readAll, readSpan } from '../core/content/bytes.ts'
import { isSeekable, originOf, seeksSlowly } from '../core/content/description.ts'
import type { AnyContent, Content, ReadContext, Span } from '../core/content/types.ts'
import { adopt } from '../core/response/adopt.ts'
import { crc32 } from '../stores/shared/crc32.ts'
import {
  type Checksum,
  type ChecksumSource,
  checksumOf,
  privateChecksum,
  shareCrcRead,
  skipAhead,
} from './checksums.ts'
import { checkEntryContent, entryMismatchError, entryVersion, type ZipEntry } from './entries.ts'
import type { PlacedMember } from './records.ts'

/** An entry no larger than this is quick to read, and may be held in memory. */
export const MAX_SMALL_ENTRY_BYTES = 512 * 1024

/** Returns the cache key for an entry's CRC. */
export type SourceOf = (entry: ZipEntry) => ChecksumSource

/** Records where one entry lies in a generated ZIP, and reads the entry's bytes and CRC on demand. */
export class PackedEntry implements PlacedMember {
  readonly name: string
  readonly size: number
  readonly modifiedAt: number | undefined
  readonly givenCrc32: number | undefined
  readonly isExecutable: boolean
  readonly offset: number
  /** The offset of the entry's header from the start of the central directory. */
  readonly directoryOffset: number
  readonly #entry: ZipEntry
  readonly #sourceOf: SourceOf | undefined
  #checksumRecord: Checksum | undefined
  #crc32: number | undefined

  /**
   * `sourceOf` gives the key under which the entry's CRC is cached for other archives. It is `undefined` if nothing
   * identifies the version of the entry's bytes. The CRC must then not be shared, because the bytes could change
   * unnoticed.
   */
  constructor(entry: ZipEntry, name: string, sourceOf: SourceOf | undefined, offset: number, directoryOffset: number) {
    this.name = name
    this.size = Number(entry.size)
    this.modifiedAt = entry.lastModified?.getTime()
    const stated = this.size === 0 ? 0 : (entry.crc32 ?? undefined)
    this.givenCrc32 = stated === undefined ? undefined : Number(stated) >>> 0
    this.isExecutable = Boolean(entry.executable)
    this.offset = offset
    this.directoryOffset = directoryOffset
    this.#entry = entry
    this.#sourceOf = sourceOf
  }

  /**
   * The entry's record in the CRC cache. It is looked up only on first use. That nearly halves the memory that a ZIP
   * download takes if its client never reads the body.
   */
  get #checksum(): Checksum {
    if (this.#checksumRecord) return this.#checksumRecord
    const source = this.#sourceOf?.(this.#entry)
    const version = entryVersion(this.#entry, this.name)
    this.#checksumRecord = source && version ? checksumOf(source, version) : privateChecksum()
    return this.#checksumRecord
  }

  /** The CRC, if it is known without reading. */
  get crc32(): number | undefined {
    return this.givenCrc32 ?? this.#crc32 ?? this.#checksum.value
  }

  /** Ensures that `crc32` is known. Concurrent callers share one read of the entry. */
  async findCrc32(signal: AbortSignal): Promise<void> {
    if (this.crc32 !== undefined) return
    const readThrough = async (sharedSignal: AbortSignal): Promise<number> => {
      // Ask `read` for no bytes at the end of the entry, which makes it just compute the CRC. It yields no chunk, so a
      // single `next()` runs the generator to completion.
      await this.read({ offset: this.size, length: 0 }, true, sharedSignal, true).next()
      return this.crc32 as number
    }
    this.#crc32 = await shareCrcRead(`entry ${this.#checksum.id}`, readThrough, signal)
  }

  /**
   * Yields the bytes of `span`. Set `needsCrc` to have `this.crc32` available after the read, which requires a span
   * that reaches the end of the entry. Set `mayReuseBuffers` only if each chunk is consumed before the next is
   * requested, because the next read may then overwrite it.
   */
  async *read(
    span: Span,
    needsCrc: boolean,
    signal: AbortSignal,
    mayReuseBuffers: boolean,
  ): AsyncGenerator<Buffer, void> {
    const { size } = this
    const whole = { offset: 0, length: size }
    const opened = await this.#open(needsCrc && this.crc32 === undefined ? whole : span, signal)
    try {
      const { content } = opened
      const contentChecksum = span.length === size ? undefined : checksumOfContent(content)
      this.#crc32 ??= contentChecksum?.value
      // Compute the CRC whenever the whole entry is read, so that a complete download never relies on a cached value.
      const isComputingCrc = span.length === size || (needsCrc && this.crc32 === undefined)
      if (!isComputingCrc && span.length === 0) return
      // Reading starts at 0 if the content cannot seek, or if the CRC needs the bytes before the span.
      let position = isSeekable(content) && !isComputingCrc ? span.offset : 0
      let crc = 0
      if (isComputingCrc && span.offset > MAX_SMALL_ENTRY_BYTES && canSeekQuickly(content)) {
        crc = await crcOfPrefix(opened, contentChecksum ?? this.#checksum, span.offset, signal)
        position = span.offset
      }
      const rest = { offset: position, length: spanEnd(span) - position }
      const chunks = readEntryChunks(content, rest, { signal }, mayReuseBuffers)
      const isFarBehind = span.offset - position > MAX_SMALL_ENTRY_BYTES
      const limitedChunks = isFarBehind ? skipAhead(chunks, span.offset, signal) : chunks
      for await (const chunk of limitedChunks) {
        if (isComputingCrc && chunk.length > 0) crc = crc32(chunk, crc)
        const part = chunk.subarray(Math.max(span.offset - position, 0), Math.max(spanEnd(span) - position, 0))
        position += chunk.length
        if (position > size) throw entryMismatchError(this.#entry, 'size', `${position} or more`)
        if (part.length > 0) yield part
        if (!isComputingCrc && position >= spanEnd(span)) return
      }
      if (position < size) throw entryMismatchError(this.#entry, 'size', position)
      if (this.givenCrc32 !== undefined && crc !== this.givenCrc32) throw entryMismatchError(this.#entry, 'crc32', crc)
      this.#cacheCrc(crc, content)
    } finally {
      await opened.release()
    }
  }

  /** Opens the entry's content, and throws if the content does not match the entry. */
  async #open(hint: Span, signal: AbortSignal): Promise<OpenedEntry> {
    const opened = new OpenedEntry()
    try {
      const source = await this.#entry.open({ signal, hint })
      opened.content = checkEntryContent(this.#entry, adopt(opened, source))
      return opened
    } catch (error) {
      await opened.release()
      throw error
    }
  }

  /**
   * Caches a computed CRC in three places: in this archive, under the entry's cache key (for other archives), and under
   * the content's `read.memo` (the object that identifies the content's bytes).
   */
  #cacheCrc(crc: number, content: AnyContent): void {
    this.#crc32 = crc
    this.#checksum.value = crc
    const contentChecksum = checksumOfContent(content)
    if (contentChecksum) contentChecksum.value = crc
  }
}

/**
 * The opened content of an entry. It is reference-counted, because a shared read may outlast the request that started
 * the read.
 */
class OpenedEntry {
  content!: AnyContent
  #owned: AnyContent | undefined
  #users = 1

  /** Records `content`, so that the last call to `release` closes it. `adopt` calls this method. */
  own(content: AnyContent): void {
    this.#owned = content
  }

  retain(): void {
    this.#users++
  }

  async release(): Promise<void> {
    this.#users--
    if (this.#users !== 0) return
    try {
      await this.#owned?.close?.()
    } catch {
      // A failure to close must not replace the outcome of the read.
    }
  }
}

/** Returns the offset just after the last byte of a span. */
export function spanEnd({ offset, length }: Span): number {
  return offset + length
}

/**
 * Returns the cache record for the CRC of `content`, or `undefined` if the content has no `read.memo`. The memo is an
 * object that is replaced whenever the bytes change, and it serves as the cache key. The cached CRC is therefore valid
 * in any archive and under any name.
 */
function checksumOfContent(content: AnyContent): Checksum | undefined {
  return isSeekable(content) && content.read.memo ? checksumOf(content.read.memo, String(content.size)) : undefined
}

function canSeekQuickly(content: AnyContent): content is Content {
  return isSeekable(content) && !seeksSlowly(originOf(content))
}

/**
 * Returns the CRC of the first `length` bytes, which precede the requested range. Concurrent requests share the read.
 */
function crcOfPrefix(opened: OpenedEntry, { id }: Checksum, length: number, signal: AbortSignal): Promise<number> {
  const computeCrc = async (sharedSignal: AbortSignal): Promise<number> => {
    opened.retain()
    try {
      let crc = 0
      const chunks = readEntryChunks(opened.content, { offset: 0, length }, { signal: sharedSignal }, true)
      for await (const chunk of skipAhead(chunks, length, sharedSignal)) if (chunk.length > 0) crc = crc32(chunk, crc)
      return crc
    } finally {
      await opened.release()
    }
  }
  return shareCrcRead(`${length} bytes of ${id}`, computeCrc, signal)
}

/** Yields the bytes of `span` from seekable content, or all the bytes of a stream. */
async function* readEntryChunks(
  content: AnyContent,
  span: Span,
  context: ReadContext,
  mayReuseBuffers: boolean,
): AsyncGenerator<Buffer> {
  if (!isSeekable(content)) return yield* readAll(content, context)
  const lent = mayReuseBuffers && content.read.lend?.([span], context)
  if (!lent) {
    for await (const batch of readSpan(content, span, context)) yield* batch
  } else {
    try {
      for (let next = await lent.next(); !next.done; next = await lent.next()) yield next.value
    } finally {
      await lent.return?.()
    }
  }
}

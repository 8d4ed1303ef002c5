// Reads one entry of a ZIP that is being made: its bytes, which must be those that were listed, and its CRC.
import { readAll, readSpan } from '../core/content/bytes.ts'
import { isSeekable, originOf, seeksSlowly } from '../core/content/description.ts'
import type { AnyContent, Content, ReadContext, Span } from '../core/content/types.ts'
import { adopt } from '../core/response/adopt.ts'
import { crc32 } from '../stores/shared/crc32.ts'
import { ignore } from '../util/waiting.ts'
import {
  type Checksum,
  type ChecksumSource,
  checksumOf,
  privateChecksum,
  shareReading,
  skipAhead,
} from './checksums.ts'
import { checkContent, mismatch, versionOf, type ZipEntry } from './entries.ts'
import type { Placed } from './records.ts'

/** An entry of up to this size is read in no time, and may be held in memory. */
export const SMALL_ENTRY = 512 * 1024

export type SourceOf = (entry: ZipEntry) => ChecksumSource

/** An entry with its place in one archive. */
export class PackedEntry implements Placed {
  readonly name: string
  readonly size: number
  readonly modifiedAt: number | undefined
  readonly givenCrc32: number | undefined
  readonly isExecutable: boolean
  readonly offset: number
  /** Where its header lies, counted from the start of the archive's directory. */
  readonly directoryOffset: number
  readonly #entry: ZipEntry
  readonly #sourceOf: SourceOf | undefined
  #record: Checksum | undefined
  #crc32: number | undefined

  /** `sourceOf` says what the CRC is remembered by. An entry without a version has none. */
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

  /** It is looked up only when it is needed, which nearly halves the memory of a download that nobody reads. */
  get #checksum(): Checksum {
    if (this.#record) return this.#record
    const source = this.#sourceOf?.(this.#entry)
    const version = versionOf(this.#entry, this.name)
    this.#record = source && version ? checksumOf(source, version) : privateChecksum()
    return this.#record
  }

  /** The CRC, if it is known without reading. */
  get crc32(): number | undefined {
    return this.givenCrc32 ?? this.#crc32 ?? this.#checksum.value
  }

  /** Makes the CRC known. All who need it at the same time share one reading of the entry. */
  async findCrc32(signal: AbortSignal): Promise<void> {
    if (this.crc32 !== undefined) return
    const readThrough = async (wanted: AbortSignal): Promise<number> => {
      await this.read({ offset: this.size, length: 0 }, true, wanted, true).next()
      return this.crc32 as number
    }
    this.#crc32 = await shareReading(`entry ${this.#checksum.id}`, readThrough, signal)
  }

  /**
   * The bytes of `span`. With `withCrc`, the span reaches the entry's end, and the CRC is known afterwards.
   * With `lends`, a chunk may be refilled once the next is asked for.
   */
  async *read(span: Span, withCrc: boolean, signal: AbortSignal, lends: boolean): AsyncGenerator<Buffer, void> {
    const { size } = this
    const whole = { offset: 0, length: size }
    const opened = await this.#open(withCrc && this.crc32 === undefined ? whole : span, signal)
    try {
      const { content } = opened
      const ofContent = span.length === size ? undefined : checksumOfContent(content)
      this.#crc32 ??= ofContent?.value
      // All the bytes are summed whenever they pass, so a whole download never rests on what is remembered.
      const isSummed = span.length === size || (withCrc && this.crc32 === undefined)
      if (!isSummed && span.length === 0) return
      let [position, sum] = [isSeekable(content) && !isSummed ? span.offset : 0, 0]
      if (isSummed && span.offset > SMALL_ENTRY && seeksFreely(content)) {
        sum = await sumOfStart(opened, ofContent ?? this.#checksum, span.offset, signal)
        position = span.offset
      }
      const rest = { offset: position, length: endOf(span) - position }
      const chunks = chunksOf(content, rest, { signal }, lends)
      for await (const chunk of span.offset - position > SMALL_ENTRY
        ? skipAhead(chunks, span.offset, signal)
        : chunks) {
        if (isSummed && chunk.length > 0) sum = crc32(chunk, sum)
        const part = chunk.subarray(Math.max(span.offset - position, 0), Math.max(endOf(span) - position, 0))
        position += chunk.length
        if (position > size) throw mismatch(this.#entry, 'size', `${position} or more`)
        if (part.length > 0) yield part
        if (!isSummed && position >= endOf(span)) return
      }
      if (position < size) throw mismatch(this.#entry, 'size', position)
      if (sum !== (this.givenCrc32 ?? sum)) throw mismatch(this.#entry, 'crc32', sum)
      this.#remember(sum, content)
    } finally {
      await opened.release()
    }
  }

  async #open(hint: Span, signal: AbortSignal): Promise<OpenedEntry> {
    const opened = new OpenedEntry()
    try {
      opened.content = checkContent(this.#entry, adopt(opened, await this.#entry.open({ signal, hint })))
      return opened
    } catch (error) {
      await opened.release()
      throw error
    }
  }

  #remember(sum: number, content: AnyContent): void {
    this.#crc32 = sum
    this.#checksum.value = sum
    const ofContent = checksumOfContent(content)
    if (ofContent) ofContent.value = sum
  }
}

/** The content of an entry. It closes after its last user, since a shared reading may outlast the request that began it. */
class OpenedEntry {
  content!: AnyContent
  #owned: AnyContent | undefined
  #users = 1

  own(content: AnyContent): void {
    this.#owned = content
  }

  retain(): void {
    this.#users++
  }

  async release(): Promise<void> {
    if (--this.#users === 0) await (async () => this.#owned?.close?.())().catch(ignore)
  }
}

export function endOf({ offset, length }: Span): number {
  return offset + length
}

/** A memo stands for the very bytes, so their CRC holds in whichever archive, and under whichever name, they come. */
function checksumOfContent(content: AnyContent): Checksum | undefined {
  return isSeekable(content) && content.read.memo ? checksumOf(content.read.memo, String(content.size)) : undefined
}

function seeksFreely(content: AnyContent): content is Content {
  return isSeekable(content) && !seeksSlowly(originOf(content))
}

/** The CRC of the first `length` bytes, which lie before the range that a client wants. */
function sumOfStart(opened: OpenedEntry, { id }: Checksum, length: number, signal: AbortSignal): Promise<number> {
  const sumUp = async (wanted: AbortSignal): Promise<number> => {
    opened.retain()
    try {
      let sum = 0
      const chunks = chunksOf(opened.content, { offset: 0, length }, { signal: wanted }, true)
      for await (const chunk of skipAhead(chunks, length, wanted)) if (chunk.length > 0) sum = crc32(chunk, sum)
      return sum
    } finally {
      await opened.release()
    }
  }
  return shareReading(`${length} bytes of ${id}`, sumUp, signal)
}

/** The bytes of `span`, or all of a stream. */
async function* chunksOf(
  content: AnyContent,
  span: Span,
  context: ReadContext,
  lends: boolean,
): AsyncGenerator<Buffer> {
  if (!isSeekable(content)) return yield* readAll(content, context)
  const lent = lends && content.read.lend?.([span], context)
  if (!lent) for await (const batch of readSpan(content, span, context)) yield* batch
  else {
    try {
      for (let next = await lent.next(); !next.done; next = await lent.next()) yield next.value
    } finally {
      await lent.return?.()
    }
  }
}

// The entries that go into a ZIP: what makes them valid, and the reading of their bytes and CRCs.
import { isDate } from 'node:util/types'
import { readAll, readSpan } from '../content/bytes.ts'
import { hasStrongValidator, isSeekable } from '../content/description.ts'
import type { AnyContent, Metadata, OpenContext, ReadContext, Span } from '../content/types.ts'
import { ignore } from '../content/waiting.ts'
import { crc32 } from '../disk/crc32.ts'
import { FileChanged, InvalidSource } from '../errors.ts'
import { toEntityTag } from '../http/entity-tags.ts'
import { adopt } from '../response/adopt.ts'
import type { HeldSource } from '../response/options.ts'
import { type Checksum, type ChecksumSource, checksumOf } from './checksums.ts'
import { isSafeName } from './names.ts'

export interface ZipEntry {
  /** The path in the archive, with forward slashes. One that ends in a slash is a folder, of size 0. */
  name: string
  size: number
  /** Gives anything that `sendContent` takes. It is called when the bytes or their CRC are needed. */
  open(context: OpenContext & ReadContext): HeldSource | PromiseLike<HeldSource>
  etag?: string | null
  lastModified?: Date | null
  /** Spares a range the reading of this entry. */
  crc32?: number | null
}

/** Throws for an entry that would make a bad archive. `names` gathers those seen so far. */
export function checkEntry(entry: ZipEntry, names: Set<string>): void {
  const fault = faultOf(Object(entry), names)
  if (fault) throw new InvalidSource(`the ZIP entry ${JSON.stringify(entry?.name)} ${fault}`)
  names.add(entry.name)
}

function faultOf({ name, size, open, lastModified, crc32 }: ZipEntry, names: Set<string>): string | undefined {
  if (typeof name !== 'string' || !isSafeName(name)) return 'needs a relative name without "..", "." or empty segments'
  if (names.has(name)) return 'is a duplicate'
  if (!Number.isSafeInteger(size) || size < 0) return 'needs a "size" that is a whole number, 0 or more'
  if (name.endsWith('/')) return size > 0 ? 'is a folder, and so needs the size 0' : undefined
  if (typeof open !== 'function') return 'needs an "open" function'
  if (lastModified && !(isDate(lastModified) && lastModified.toJSON())) return 'has a "lastModified" that is no Date'
  return Number.isInteger(crc32 ?? 0) ? undefined : 'has a "crc32" that is no whole number'
}

/** What tells this version of the entry from every other, or `undefined` if nothing does. */
export function versionOf({ name, size, etag, lastModified }: ZipEntry): string | undefined {
  const validators = { etag: etag ? String(etag) : undefined, lastModified: lastModified ?? undefined }
  if (!hasStrongValidator(validators) && !name.endsWith('/')) return undefined
  return JSON.stringify([name, size, validators.etag, lastModified?.getTime()])
}

/** An entry of one archive, with its CRC once that is known. */
export class Member {
  readonly entry: ZipEntry
  readonly #checksum: Checksum
  readonly #given: number | undefined

  /** `source` is what its CRC is remembered by. */
  constructor(entry: ZipEntry, version: string | undefined, source: ChecksumSource) {
    this.entry = entry
    this.#checksum = version ? checksumOf(source, version) : { version: '', value: undefined }
    this.#given = entry.size === 0 ? 0 : typeof entry.crc32 === 'number' ? entry.crc32 >>> 0 : undefined
  }

  get crc32(): number | undefined {
    return this.#given ?? this.#checksum.value
  }

  /**
   * The bytes of `span`. With `withCrc`, it also reads the others if the CRC is not known yet.
   * With `lends`, a chunk may be refilled once the next is asked for.
   */
  async *read(span: Span, withCrc: boolean, signal: AbortSignal, lends: boolean): AsyncGenerator<Buffer, void> {
    const { size } = this.entry
    // All the bytes are summed whenever they pass, so a whole download never rests on what is remembered.
    const isSummed = span.length === size || (withCrc && this.crc32 === undefined)
    const wanted = isSummed ? { offset: 0, length: size } : span
    if (wanted.length === 0) return
    const opened: AnyContent[] = []
    const owner = { own: (content: AnyContent) => opened.push(content) }
    try {
      const content = adopt(owner, await this.entry.open({ signal, hint: wanted }))
      if (!content || !isAsListed(content, this.entry)) throw this.#changed()
      let [position, sum] = [isSeekable(content) ? wanted.offset : 0, 0]
      for await (const chunk of chunksOf(content, wanted, { signal }, lends)) {
        if (isSummed && chunk.length > 0) sum = crc32(chunk, sum)
        const part = chunk.subarray(Math.max(span.offset - position, 0), Math.max(endOf(span) - position, 0))
        position += chunk.length
        if (position > size) throw this.#changed()
        if (part.length > 0) yield part
        if (!isSummed && position >= endOf(span)) return
      }
      if (position < size || sum !== (this.entry.crc32 ?? sum) >>> 0) throw this.#changed()
      this.#checksum.value = sum
    } finally {
      await (async () => opened[0]?.close?.())().catch(ignore)
    }
  }

  #changed(): Error {
    return new FileChanged({ cause: new Error(`The ZIP entry ${JSON.stringify(this.entry.name)} has changed or gone`) })
  }
}

export function endOf({ offset, length }: Span): number {
  return offset + length
}

/** Dates count only where tags cannot, and by the second, since a listing may be more exact than a header. */
function isAsListed({ size, etag, lastModified }: Metadata & { size?: number }, entry: ZipEntry): boolean {
  if (size !== undefined && size !== entry.size) return false
  const bare = (tag: string): string => toEntityTag(String(tag)).replace(/^W\//, '')
  if (etag && entry.etag) return bare(etag) === bare(entry.etag)
  return !lastModified || !entry.lastModified || Math.abs(Number(lastModified) - Number(entry.lastModified)) < 1000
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

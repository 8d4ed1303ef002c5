// Reads one member of an open archive. The bytes can be read in three forms: as stored, inflated, or wrapped as gzip.
// The gzip form lets a deflated member be sent without recompression.
import { pipeline, Readable } from 'node:stream'
import { createInflateRaw } from 'node:zlib'
import { collect, concatCopy, readBytes, readSpan } from '../core/content/bytes.ts'
import { concatContent } from '../core/content/compose.ts'
import type { Awaitable, Bytes, Content, Read, ReadContext, StoreContext } from '../core/content/types.ts'
import { FileChanged, ZipUnreadable } from '../core/errors.ts'
import { crc32 } from '../stores/shared/crc32.ts'
import { Budget, type Lease } from '../util/budget.ts'
import { codeOf } from '../util/errors.ts'
import { SingleFlight } from '../util/single-flight.ts'
import { ignore } from '../util/waiting.ts'
import type { ZipMember } from './directory.ts'
import { ZIP64_MARKER } from './records.ts'

// These are the supported compression methods, by their numbers in the ZIP format.
const STORED = 0
export const DEFLATED = 8
/** A member no larger than this is read whole, verified, and cached in memory. */
export const MAX_SMALL_MEMBER_BYTES = 256 * 1024
/**
 * Before a member is first sent as gzip, it is inflated once to find where its deflate stream ends. That extra pass is
 * made only for members up to this size.
 */
const MAX_MEASURED_BYTES = 32 * 1024 * 1024
/** Limits concurrent inflating, because each job occupies a thread of the libuv pool, which file reads need too. */
const MAX_INFLATING_JOBS = 8
const LOCAL_HEADER = { length: 30, signature: 0x04034b50 }
const GZIP_HEADER = Buffer.from([0x1f, 0x8b, DEFLATED, 0, 0, 0, 0, 0, 0, 0xff])

/**
 * Limits how many members the process inflates at once only to discard the output, for example to skip to the start of
 * a range. This work needs a limit because no client reads the output, so no backpressure slows it down.
 */
const inflateBudget = new Budget('compressed ZIP members', MAX_INFLATING_JOBS)

/** The verified bytes of a small member. `gzip` is present only if the member is deflated. */
export interface LoadedMember {
  plain: Buffer
  gzip: Buffer | undefined
}

/** The cache that keeps small members between requests. */
interface MemberCache {
  get(member: ZipMember): LoadedMember | undefined
  set(member: ZipMember, loaded: LoadedMember): unknown
}

/**
 * The position that a sequential read has reached. A later range of the same response can continue from there without
 * inflating the member again.
 */
interface Cursor {
  chunks: AsyncGenerator<Buffer, void>
  position: number
  /** The bytes of the last chunk that have not been consumed yet. The first of them is at `position`. */
  unread: Buffer | undefined
}

/** Reads one member for one response. Closing the reader closes the archive that it was given. */
export class MemberReader {
  readonly #archive: Content
  readonly #member: ZipMember
  readonly #cache: MemberCache | undefined
  #cursor: Cursor | undefined
  /**
   * The bytes of a small member, once loaded. The reader keeps its own reference so that one response loads them only
   * once, even if the shared cache is disabled or has evicted them.
   */
  #loaded: LoadedMember | undefined

  constructor(archive: Content, member: ZipMember, cache?: MemberCache) {
    this.#archive = archive
    this.#member = member
    this.#cache = cache
  }

  /**
   * Returns why the member cannot be served, or `undefined` if no fault is known before the response begins. A member
   * whose stated size is 0 is inflated and verified here, because no response would ever read it and notice the damage.
   */
  async findFault(context: StoreContext): Promise<string | undefined> {
    const member = this.#member
    const fault = faultInDirectory(member)
    if (fault || member.size > 0 || member.isProvenEmpty) return fault
    try {
      const signal = context.signal ?? new AbortController().signal
      await collect(this.#inflateAndVerify(this.#readStored(0, member.storedSize, { signal })))
      member.isProvenEmpty = true
      return undefined
    } catch (error) {
      if (error instanceof Error && 'fault' in error) return String(error.fault)
      throw error
    }
  }

  /** Returns the `read` function of the member's content. */
  toRead(): Read {
    const member = this.#member
    const { size, storedSize, method } = member
    const isSmall = Math.max(size, storedSize) <= MAX_SMALL_MEMBER_BYTES
    const read: Read = (offset, length, context) => {
      if (isSmall) return this.#readFromCache('plain', offset, length, context)
      if (method === STORED && length < size) return this.#readStored(offset, length, context)
      return this.#readSequentially(offset, length, context)
    }
    read.anyLength = true
    read.memo = member
    if (method === DEFLATED && size > 0) read.gzipped = this.#toGzipped(isSmall)
    return read
  }

  /**
   * Returns the member as gzip, by putting its deflate stream between a gzip header and trailer.
   *
   * An archive may store stray bytes after the deflate stream, and a client would mistake them for the trailer. Only
   * inflating reveals such bytes. The returned size assumes that there are none, and the first read inflates the member
   * to check this. A member too large for that check is offered as gzip only after some response has inflated it all.
   */
  #toGzipped(isSmall: boolean): Read['gzipped'] {
    const member = this.#member
    if (member.deflatedSize === undefined && member.size > MAX_MEASURED_BYTES) return undefined
    const assumedSize = member.deflatedSize ?? member.storedSize
    const gzip = concatContent([
      GZIP_HEADER,
      { size: assumedSize, read: this.#readStored.bind(this) },
      gzipTrailer(member),
    ])
    const readMeasured: Read = (offset, length, context) => {
      // The deflate stream is shorter than assumed, so the reported gzip size is wrong. `FileChanged` makes the route
      // open the member again, and that second attempt uses the real size.
      if (member.deflatedSize !== assumedSize)
        throw new FileChanged({ cause: this.#damagedError('has bytes after its deflate stream') })
      return isSmall ? this.#readFromCache('gzip', offset, length, context) : gzip.read(offset, length, context)
    }
    const read: Read = (offset, length, context) => {
      if (member.deflatedSize !== undefined) return readMeasured(offset, length, context)
      const measuring = isSmall ? this.#load(context) : this.#measure(context)
      return measuring.then(() => readMeasured(offset, length, context))
    }
    read.anyLength = true
    return { size: gzip.size, read }
  }

  /**
   * Inflates the member to learn the length of its deflate stream (`deflatedSize`). Concurrent requests share this
   * work. If the request that is doing it is aborted, one of the waiting requests starts it again.
   */
  async #measure(context: ReadContext): Promise<void> {
    const member = this.#member
    const inflate = async (): Promise<void> => {
      let lease: Lease | undefined
      try {
        lease = await inflateBudget.take(1, context.signal)
        const chunks = this.#inflateAndVerify(this.#readStored(0, member.storedSize, context))
        for await (const _ of chunks) context.signal?.throwIfAborted()
      } catch (error) {
        if (!context.signal?.aborted) throw error
      } finally {
        lease?.release()
      }
    }
    member.measuring ??= new SingleFlight<void>({ isSlowByNature: true })
    while (member.deflatedSize === undefined) await member.measuring.join('', inflate, context.signal, ignore)
  }

  close(): Awaitable<void> {
    this.#cursor?.chunks.return().catch(ignore)
    return this.#archive.close?.()
  }

  /** Reads a range of a small member, and loads the member first if it is not cached. */
  #readFromCache(form: keyof LoadedMember, offset: number, length: number, context: ReadContext): Awaitable<Bytes> {
    const slice = (loaded: LoadedMember): Buffer => (loaded[form] ?? loaded.plain).subarray(offset, offset + length)
    const known = this.#loaded ?? this.#cache?.get(this.#member)
    return known ? slice(known) : this.#load(context).then(slice)
  }

  /** Reads and verifies all of a small member, and adds it to the cache. */
  async #load(context: ReadContext): Promise<LoadedMember> {
    const member = this.#member
    const stored = await collect(this.#readStored(0, member.storedSize, context))
    const plain = concatCopy(await collect(this.#inflateAndVerify(stored)))
    const deflated = member.method === DEFLATED ? Buffer.concat(stored, member.deflatedSize) : undefined
    this.#loaded = { plain, gzip: deflated && concatCopy([GZIP_HEADER, deflated, gzipTrailer(member)]) }
    this.#cache?.set(member, this.#loaded)
    return this.#loaded
  }

  /**
   * Yields a range of the uncompressed bytes by reading the member in order. It continues where the previous read
   * stopped (`#cursor`) if the range lies at or after that point, and otherwise starts from the beginning.
   */
  async *#readSequentially(offset: number, length: number, context: ReadContext): AsyncGenerator<Buffer, void> {
    // Remove the saved cursor from `#cursor` while using it, so that a concurrent read cannot use the same cursor.
    let cursor = this.#cursor
    this.#cursor = undefined
    if (!cursor || cursor.position > offset) {
      await cursor?.chunks.return()
      const chunks = this.#inflateAndVerify(this.#readStored(0, this.#member.storedSize, context))
      cursor = { chunks, position: 0, unread: undefined }
    }
    const end = offset + length
    let lease: Lease | undefined
    try {
      if (offset - cursor.position > MAX_SMALL_MEMBER_BYTES) lease = await inflateBudget.take(1, context)
      while (cursor.position < end) {
        context.signal?.throwIfAborted()
        const chunk = cursor.unread ?? ((await cursor.chunks.next()).value as Buffer)
        const skipped = Math.max(offset - cursor.position, 0)
        const taken = Math.min(end - cursor.position, chunk.length)
        cursor.position += taken
        cursor.unread = taken < chunk.length ? chunk.subarray(taken) : undefined
        if (skipped >= taken) continue
        lease?.release()
        yield chunk.subarray(skipped, taken)
      }
    } finally {
      lease?.release()
      if (cursor.position === end && !this.#cursor) this.#cursor = cursor
      else await cursor.chunks.return()
    }
  }

  /**
   * Yields all of the uncompressed bytes. The last chunk is held back until the size and the CRC have been verified.
   */
  async *#inflateAndVerify(stored: Iterable<Buffer> | AsyncIterable<Buffer>): AsyncGenerator<Buffer, void> {
    const { size, storedSize, method, crc32: expectedCrc } = this.#member
    // Some tools mark an empty member as deflated but store no deflate stream.
    const inflater = method === DEFLATED && storedSize > 0 ? createInflateRaw({ chunkSize: 65_536 }) : undefined
    const plain = inflater ? pipeline(Readable.from(stored, { highWaterMark: 1 }), inflater, ignore) : stored
    let count = 0
    let crc = 0
    let last: Buffer | undefined
    try {
      for await (const chunk of plain) {
        count += chunk.length
        if (count > size) throw this.#damagedError('is longer than its stated size')
        if (chunk.length > 0) crc = crc32(chunk, crc)
        if (count < size) yield chunk
        else last ??= chunk
      }
    } catch (error) {
      throw codeOf(error)?.startsWith('Z_') ? this.#damagedError('cannot be inflated') : error
    }
    if (count < size) throw this.#damagedError('is shorter than its stated size')
    if (crc !== expectedCrc) throw this.#damagedError('fails its CRC')
    this.#member.deflatedSize = inflater?.bytesWritten
    if (last) yield last
  }

  /** Yields a range of the member's data as the archive stores it, without inflating or verifying it. */
  async *#readStored(offset: number, length: number, context: ReadContext): AsyncGenerator<Buffer, void> {
    const archive = this.#archive
    const member = this.#member
    member.dataAt ??= await this.#findDataOffset(context)
    if (member.dataAt + member.storedSize > archive.size) throw this.#damagedError('lies outside the archive')
    for await (const batch of readSpan(archive, { offset: member.dataAt + offset, length }, context)) yield* batch
  }

  /** Reads the local header and returns the position at which the member's data begins. */
  async #findDataOffset(context: ReadContext): Promise<number> {
    const span = { offset: this.#member.headerAt, length: LOCAL_HEADER.length }
    if (span.offset + span.length > this.#archive.size) throw this.#damagedError('lies outside the archive')
    const header = await readBytes(this.#archive, span, context)
    if (header.readUInt32LE(0) !== LOCAL_HEADER.signature) throw this.#damagedError('has lost its header')
    // Reject a member if the central directory says that it is empty but its local header gives it a size. A local size
    // of 0 or `ZIP64_MARKER` is not treated as a size, because the real size may then be stored elsewhere (in a data
    // descriptor or a ZIP64 field).
    const localSize = header.readUInt32LE(22)
    const hasBytes = localSize !== 0 && localSize !== ZIP64_MARKER
    if (hasBytes && this.#member.size === 0) throw this.#damagedError('is longer than its stated size')
    return span.offset + span.length + header.readUInt16LE(26) + header.readUInt16LE(28)
  }

  #damagedError(problem: string): Error {
    return unreadableMemberError(this.#member, `it ${problem}`)
  }
}

/**
 * Returns the error for a member that cannot be served. The `fault` property distinguishes this error from a failure of
 * the archive's source.
 */
export function unreadableMemberError({ name }: ZipMember, fault: string): Error {
  return Object.assign(new ZipUnreadable(`member ${JSON.stringify(name)}`, fault), { fault })
}

/**
 * Returns why the member's central directory header rules out serving it, or `undefined` if the header is acceptable.
 */
function faultInDirectory({ isEncrypted, method, size, storedSize, crc32 }: ZipMember): string | undefined {
  if (isEncrypted) return 'it is encrypted'
  if (method !== STORED && method !== DEFLATED) return `its compression method (${method}) is not supported`
  if (size === 0 && crc32 !== 0) return 'its size is stated as 0, but it is not empty'
  if (method === STORED && size !== storedSize)
    return `its size is stated as ${size}, but ${storedSize} bytes are stored`
  return size > 0 && storedSize === 0 ? `its size is stated as ${size}, but no bytes are stored` : undefined
}

/**
 * Returns the gzip trailer. It holds the same CRC and size that ZIP states, so a client that inflates the bytes also
 * verifies them.
 */
function gzipTrailer({ crc32, size }: ZipMember): Buffer {
  const trailer = Buffer.alloc(8)
  trailer.writeUInt32LE(crc32, 0)
  trailer.writeUInt32LE(size % 2 ** 32, 4)
  return trailer
}

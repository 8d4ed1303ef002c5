// The bytes of one member of an open archive: as they are stored, inflated, or dressed as gzip.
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
import type { Listed } from './directory.ts'
import { SEE_ZIP64 } from './records.ts'

const STORED = 0
export const DEFLATED = 8
/** A member up to this size is read whole, checked, and kept in memory. */
export const SMALL_MEMBER = 256 * 1024
/** A member up to this size may be inflated once just to find where its deflate stream ends. */
const MAX_MEASURED_SIZE = 32 * 1024 * 1024
/** Inflating takes a thread of the pool, which the reads of files need too. */
const MAX_INFLATING_JOBS = 8
const LOCAL_HEADER = { length: 30, signature: 0x04034b50 }
const GZIP_HEADER = Buffer.from([0x1f, 0x8b, DEFLATED, 0, 0, 0, 0, 0, 0, 0xff])

/** For the inflating whose bytes go to no client, so that no client's pace slows it down. */
const inflating = new Budget('compressed ZIP members', MAX_INFLATING_JOBS)
const measurings = new WeakMap<Listed, SingleFlight<void>>()

/** The checked bytes of a small member. */
export interface Loaded {
  plain: Buffer
  gzip: Buffer | undefined
}

/** Where small members are kept between requests. */
interface Memory {
  get(member: Listed): Loaded | undefined
  set(member: Listed, loaded: Loaded): unknown
}

/** How far a read has come, so that a later part of one response need not inflate all that again. */
interface Cursor {
  chunks: AsyncGenerator<Buffer, void>
  position: number
  unread: Buffer | undefined
}

export class MemberReader {
  readonly #archive: Content
  readonly #member: Listed
  readonly #memory: Memory | undefined
  #cursor: Cursor | undefined
  /** Spares one response a second load where the memory keeps nothing. */
  #loaded: Loaded | undefined

  constructor(archive: Content, member: Listed, memory?: Memory) {
    this.#archive = archive
    this.#member = member
    this.#memory = memory
  }

  /**
   * Says why the member cannot be served, as far as that shows before a response begins. No response ever reads an
   * empty member, so one that claims to be empty is checked here.
   */
  async findFault(context: StoreContext): Promise<string | undefined> {
    const member = this.#member
    const fault = faultInDirectory(member)
    if (fault || member.size > 0 || member.isProvenEmpty) return fault
    try {
      const signal = context.signal ?? new AbortController().signal
      await collect(this.#checked(this.#stored(0, member.storedSize, { signal })))
      member.isProvenEmpty = true
      return undefined
    } catch (error) {
      if (error instanceof Error && 'fault' in error) return String(error.fault)
      throw error
    }
  }

  toRead(): Read {
    const member = this.#member
    const { size, storedSize, method } = member
    const isSmall = Math.max(size, storedSize) <= SMALL_MEMBER
    const read: Read = (offset, length, context) => {
      if (isSmall) return this.#fromMemory('plain', offset, length, context)
      if (method === STORED && length < size) return this.#stored(offset, length, context)
      return this.#inTurn(offset, length, context)
    }
    read.anyLength = true
    read.memo = member
    if (method === DEFLATED && size > 0) read.gzipped = this.#toGzipped(isSmall)
    return read
  }

  /**
   * The deflate stream between the header and the trailer of gzip. Bytes that are stored after the stream would be taken
   * for the trailer, and only inflating finds them. So the stream is assumed to fill the member, and is measured before
   * its first byte goes out. A member that is too large for that is offered once some client has had all of it inflated.
   */
  #toGzipped(isSmall: boolean): Read['gzipped'] {
    const member = this.#member
    if (member.deflatedSize === undefined && member.size > MAX_MEASURED_SIZE) return undefined
    const assumedSize = member.deflatedSize ?? member.storedSize
    const gzip = concatContent([GZIP_HEADER, { size: assumedSize, read: this.#stored.bind(this) }, gzipTrailer(member)])
    const readMeasured: Read = (offset, length, context) => {
      // On this error a route opens the member again, and then gets the right size.
      if (member.deflatedSize !== assumedSize)
        throw new FileChanged({ cause: this.#damaged('has bytes after its deflate stream') })
      return isSmall ? this.#fromMemory('gzip', offset, length, context) : gzip.read(offset, length, context)
    }
    const read: Read = (offset, length, context) => {
      if (member.deflatedSize !== undefined) return readMeasured(offset, length, context)
      const measuring = isSmall ? this.#load(context) : this.#measure(context)
      return measuring.then(() => readMeasured(offset, length, context))
    }
    read.anyLength = true
    return { size: gzip.size, read }
  }

  /** Inflates the member for its `deflatedSize`. If the request that does so leaves, the next that waits takes over. */
  async #measure(context: ReadContext): Promise<void> {
    const member = this.#member
    const inflate = async (): Promise<void> => {
      let lease: Lease | undefined
      try {
        lease = await inflating.take(1, context.signal)
        for await (const _ of this.#checked(this.#stored(0, member.storedSize, context)))
          context.signal?.throwIfAborted()
      } catch (error) {
        if (!context.signal?.aborted) throw error
      } finally {
        lease?.release()
      }
    }
    const calls = measurings.get(member) ?? new SingleFlight<void>({ patient: true })
    measurings.set(member, calls)
    while (member.deflatedSize === undefined) await calls.join('', inflate, context.signal, ignore)
  }

  close(): Awaitable<void> {
    this.#cursor?.chunks.return().catch(ignore)
    return this.#archive.close?.()
  }

  #fromMemory(form: keyof Loaded, offset: number, length: number, context: ReadContext): Awaitable<Bytes> {
    const slice = (loaded: Loaded): Buffer => (loaded[form] ?? loaded.plain).subarray(offset, offset + length)
    const known = this.#loaded ?? this.#memory?.get(this.#member)
    return known ? slice(known) : this.#load(context).then(slice)
  }

  async #load(context: ReadContext): Promise<Loaded> {
    const member = this.#member
    const stored = await collect(this.#stored(0, member.storedSize, context))
    const plain = concatCopy(await collect(this.#checked(stored)))
    const deflated = member.method === DEFLATED ? Buffer.concat(stored, member.deflatedSize) : undefined
    this.#loaded = { plain, gzip: deflated && concatCopy([GZIP_HEADER, deflated, gzipTrailer(member)]) }
    this.#memory?.set(member, this.#loaded)
    return this.#loaded
  }

  async *#inTurn(offset: number, length: number, context: ReadContext): AsyncGenerator<Buffer, void> {
    // Taken, so that a read which runs beside this one makes a cursor of its own.
    let cursor = this.#cursor
    this.#cursor = undefined
    if (!cursor || cursor.position > offset) {
      await cursor?.chunks.return()
      const chunks = this.#checked(this.#stored(0, this.#member.storedSize, context))
      cursor = { chunks, position: 0, unread: undefined }
    }
    const end = offset + length
    let lease: Lease | undefined
    try {
      if (offset - cursor.position > SMALL_MEMBER) lease = await inflating.take(1, context)
      while (cursor.position < end) {
        context.signal?.throwIfAborted()
        const chunk = cursor.unread ?? ((await cursor.chunks.next()).value as Buffer)
        const [skipped, taken] = [Math.max(offset - cursor.position, 0), Math.min(end - cursor.position, chunk.length)]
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

  /** All of the plain bytes. The last of them come only once their number and CRC have proved right. */
  async *#checked(stored: Iterable<Buffer> | AsyncIterable<Buffer>): AsyncGenerator<Buffer, void> {
    const { size, storedSize, method, crc32: expected } = this.#member
    // Some tools call an empty member deflated, and store no stream at all.
    const inflater = method === DEFLATED && storedSize > 0 ? createInflateRaw({ chunkSize: 65_536 }) : undefined
    const plain = inflater ? pipeline(Readable.from(stored, { highWaterMark: 1 }), inflater, ignore) : stored
    let [count, sum] = [0, 0]
    let last: Buffer | undefined
    try {
      for await (const chunk of plain) {
        count += chunk.length
        if (count > size) throw this.#damaged('is longer than its stated size')
        if (chunk.length > 0) sum = crc32(chunk, sum)
        if (count < size) yield chunk
        else last ??= chunk
      }
    } catch (error) {
      throw codeOf(error)?.startsWith('Z_') ? this.#damaged('cannot be inflated') : error
    }
    if (count < size) throw this.#damaged('is shorter than its stated size')
    if (sum !== expected) throw this.#damaged('fails its CRC')
    this.#member.deflatedSize = inflater?.bytesWritten
    if (last) yield last
  }

  async *#stored(offset: number, length: number, context: ReadContext): AsyncGenerator<Buffer, void> {
    const [archive, member] = [this.#archive, this.#member]
    member.bytesAt ??= await this.#findBytes(context)
    if (member.bytesAt + member.storedSize > archive.size) throw this.#damaged('lies outside the archive')
    for await (const batch of readSpan(archive, { offset: member.bytesAt + offset, length }, context)) yield* batch
  }

  async #findBytes(context: ReadContext): Promise<number> {
    const span = { offset: this.#member.headerAt, length: LOCAL_HEADER.length }
    if (span.offset + span.length > this.#archive.size) throw this.#damaged('lies outside the archive')
    const header = await readBytes(this.#archive, span, context)
    if (header.readUInt32LE(0) !== LOCAL_HEADER.signature) throw this.#damaged('has lost its header')
    // A local header may leave its size to a descriptor (0) or to a ZIP64 field. Any other is the member's real size.
    const hasBytes = ![0, SEE_ZIP64].includes(header.readUInt32LE(22))
    if (hasBytes && this.#member.size === 0) throw this.#damaged('is longer than its stated size')
    return span.offset + span.length + header.readUInt16LE(26) + header.readUInt16LE(28)
  }

  #damaged(how: string): Error {
    return unreadable(this.#member, `it ${how}`)
  }
}

/** The error for a member that cannot be served. Its `fault` tells it from a failure of the archive's source. */
export function unreadable({ name }: Listed, fault: string): Error {
  return Object.assign(new ZipUnreadable(`member ${JSON.stringify(name)}`, fault), { fault })
}

function faultInDirectory({ isEncrypted, method, size, storedSize, crc32 }: Listed): string | undefined {
  if (isEncrypted) return 'it is encrypted'
  if (method !== STORED && method !== DEFLATED) return `its compression method (${method}) is not supported`
  if (size === 0 && crc32 !== 0) return 'its size is stated as 0, but it is not empty'
  if (method === STORED && size !== storedSize)
    return `its size is stated as ${size}, but ${storedSize} bytes are stored`
  return size > 0 && storedSize === 0 ? `its size is stated as ${size}, but no bytes are stored` : undefined
}

/** gzip ends in the same CRC and size as ZIP states, so the client that inflates the bytes also checks them. */
function gzipTrailer({ crc32, size }: Listed): Buffer {
  const trailer = Buffer.alloc(8)
  trailer.writeUInt32LE(crc32, 0)
  trailer.writeUInt32LE(size % 2 ** 32, 4)
  return trailer
}

import { BufferList, EMPTY } from '../../content/bytes.ts'
import type { Awaitable, Bytes, ReadContext } from '../../content/types.ts'
import { hasValidator, isSameVersion } from '../../content/versions.ts'
import { codeOf, OriginChanged } from '../../errors.ts'
import { formatHttpDate } from '../../http/dates.ts'
import { formatRange } from '../../http/ranges.ts'
import { SNIFF_WINDOW } from '../../media-type/sniff.ts'
import type { Headers, OriginClient } from './client.ts'
import { Cursor } from './cursor.ts'
import { describe, extentOf, type RemoteDescription } from './description.ts'
import { withoutQuery } from './paths.ts'
import { originFailure, type Transfer } from './transfer.ts'

const MOST_RESUMES = 5
/** How often the object may be fetched from its start again, at an origin that ignores Range. */
const MOST_REWINDS = 16
/** Passing over this much of an open transfer costs less than a new request. */
const WORTH_SKIPPING = 256 * 1024
/** A read up to this size is gathered, so that it can go out in one write or fail cleanly. */
const GATHERED = 128 * 1024
/** All that is fetched before the ranges of a request are known: a probe, or a cache's first block. */
const UNPINNED_HEAD = 64 * 1024

/**
 * Reads one version of an object. Every request after the first is pinned to that version by its validator.
 * An object that has none is read from a single response, but for its head, which can be compared.
 */
export class RemoteObject {
  readonly #client: OriginClient
  readonly #path: string
  readonly #version: RemoteDescription & { size: number }
  readonly #pinned: boolean
  /** A transfer that no read is using, in case the next one goes on where it stands. */
  #parked: Cursor | undefined
  #active: Cursor[] = []
  /** The first bytes, so that sniffing and then sending them takes one request. */
  #head = EMPTY
  readonly #headLength: number
  #readPastHead = false
  #ignoresRanges = false
  #resumes = 0
  #rewinds = 0
  #closed = false

  constructor(client: OriginClient, path: string, version: RemoteDescription & { size: number }, first?: Cursor) {
    this.#client = client
    this.#path = path
    this.#version = version
    this.#pinned = hasValidator(version)
    this.#headLength = this.#pinned ? SNIFF_WINDOW : UNPINNED_HEAD
    this.#parked = first
  }

  read(offset: number, length: number, context: ReadContext): Awaitable<Bytes> {
    const arrived = this.#takeArrived(offset, offset + length)
    if (arrived) return BufferList.of(arrived)
    const chunks = this.#chunks(offset, offset + length, context)
    return length > GATHERED ? chunks : gather(chunks)
  }

  close(): void {
    this.#closed = true
    this.#park(undefined)
    for (const { transfer } of this.#active) transfer.close()
  }

  /** Most small objects and ranges have come whole with their headers. */
  #takeArrived(offset: number, end: number): Buffer[] | undefined {
    const cursor = this.#parked
    const chunks = cursor?.position === offset && cursor.end === end ? cursor.takeArrived() : undefined
    let position = offset
    for (const chunk of chunks ?? []) {
      if (position < this.#headLength) this.#noteHead(chunk, position)
      position += chunk.length
      this.#readPastHead ||= position > this.#head.length
    }
    return chunks
  }

  async *#chunks(offset: number, end: number, context: ReadContext): AsyncGenerator<Buffer> {
    const known = this.#head.subarray(offset, end)
    let position = offset + known.length
    // Before anything is handed out, so that a changed object fails the first read.
    let cursor = position < end ? await this.#cursorAt(position, end, context) : undefined
    try {
      if (known.length > 0) yield known
      while (cursor && position < end) {
        const chunk = cursor.holds(position) ? await this.#take(cursor, position, end, context) : undefined
        if (chunk) {
          position += chunk.length
          this.#readPastHead ||= position > this.#head.length
          yield chunk
          continue
        }
        // The transfer was cut, or held less than was asked.
        this.#drop(cursor)
        cursor = undefined
        cursor = await this.#cursorAt(position, end, context)
      }
    } finally {
      if (cursor && position === end && cursor.holds(end)) this.#park(cursor)
      else if (cursor) this.#drop(cursor)
    }
  }

  /** The bytes at `position`, or `undefined` if the transfer was cut and may be resumed. */
  async #take(cursor: Cursor, position: number, end: number, context: ReadContext): Promise<Buffer | undefined> {
    try {
      while (true) {
        const at = cursor.position
        const chunk = await cursor.take((at < position ? position : end) - at, context)
        if (at < this.#headLength) this.#noteHead(chunk, at)
        if (at === position) return chunk
      }
    } catch (error) {
      const cut = codeOf(error) === 'FST_CONTENT_ORIGIN_FAILED' && !cursor.overran
      if (cut && this.#mayRequest() && ++this.#resumes <= MOST_RESUMES) return undefined
      throw error
    }
  }

  #noteHead(chunk: Buffer, at: number): void {
    if (at > this.#head.length) return
    const seen = this.#head.subarray(at, at + chunk.length)
    if (!seen.equals(chunk.subarray(0, seen.length))) throw this.#changed('its first bytes differ')
    const unseen = chunk.subarray(seen.length, this.#headLength - at)
    if (unseen.length > 0) this.#head = this.#head.length > 0 ? Buffer.concat([this.#head, unseen]) : unseen
  }

  #mayRequest(): boolean {
    return !this.#closed && (this.#pinned || !this.#readPastHead)
  }

  async #cursorAt(position: number, end: number, context: ReadContext): Promise<Cursor> {
    let cursor = this.#parked
    if (cursor && this.#suits(cursor, position, end)) this.#parked = undefined
    else {
      // First, or readers that each held one connection and waited for another could use them all up.
      this.#park(undefined)
      if (!this.#mayRequest())
        throw originFailure(`${withoutQuery(this.#path)} cannot be read again: it is closed or has no validator`)
      const ranged = this.#pinned
        ? await this.#request({ range: formatRange({ offset: position, length: end - position }) }, context)
        : undefined
      if (ranged && !ranged.holds(position)) ranged.transfer.close()
      cursor = ranged?.holds(position) ? ranged : await this.#request({}, context)
      this.#checkStart(cursor, position)
    }
    this.#active.push(cursor)
    return cursor
  }

  #suits(cursor: Cursor, position: number, end: number): boolean {
    if (!cursor.holds(position)) return false
    if (!this.#pinned) return end <= cursor.end
    return (
      position - cursor.position <= WORTH_SKIPPING ||
      this.#ignoresRanges ||
      this.#version.originResponse.forwardOnly === true
    )
  }

  #checkStart(cursor: Cursor, position: number): void {
    const rewound = cursor.position === 0 && position > WORTH_SKIPPING
    this.#ignoresRanges ||= rewound
    const usable = cursor.holds(position) && (this.#pinned || cursor.position === 0)
    if (usable && !this.#closed && (!rewound || ++this.#rewinds <= MOST_REWINDS)) return
    cursor.transfer.close()
    throw originFailure(`${cursor.transfer.label} does not serve the range at ${position}`)
  }

  async #request(headers: Headers, context: ReadContext): Promise<Cursor> {
    const { etag, lastModified, size } = this.#version
    // If-Match takes only a strong, well-formed tag. Whatever was sent, the answer's own validators are checked.
    if (etag?.startsWith('"')) headers['if-match'] = etag
    else if (lastModified) headers['if-unmodified-since'] = formatHttpDate(lastModified.getTime())
    const transfer = await this.#client.get(this.#path, headers, context)
    if (transfer === 'folder') throw this.#changed('it has become a folder')
    const extent = transfer && (transfer.status === 200 || transfer.status === 206) ? extentOf(transfer) : undefined
    if (transfer && extent && this.#isThisVersion(transfer, extent.size ?? size)) {
      return new Cursor(transfer, { offset: extent.offset, length: Math.min(extent.length, size) })
    }
    transfer?.close()
    throw this.#changed(extent ? 'its size or validators differ' : `the origin answered ${transfer?.status ?? 404}`)
  }

  #isThisVersion(transfer: Transfer, size: number): boolean {
    const answered = { ...describe(transfer), size }
    if (this.#pinned) return isSameVersion(this.#version, answered)
    return size === this.#version.size && answered.encoding === this.#version.encoding
  }

  #changed(sign: string): Error {
    return new OriginChanged({ cause: new Error(`${withoutQuery(this.#path)} changed: ${sign}`) })
  }

  #park(cursor: Cursor | undefined): void {
    this.#parked?.transfer.close()
    this.#parked = cursor
    if (cursor) this.#active = this.#active.filter((other) => other !== cursor)
  }

  #drop(cursor: Cursor): void {
    this.#active = this.#active.filter((other) => other !== cursor)
    cursor.transfer.close()
  }
}

async function gather(chunks: AsyncIterable<Buffer>): Promise<Bytes> {
  const buffers: Buffer[] = []
  for await (const chunk of chunks) buffers.push(chunk)
  return BufferList.of(buffers)
}

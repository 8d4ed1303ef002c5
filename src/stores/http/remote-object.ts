import { BufferList, collect, EMPTY } from '../../core/content/bytes.ts'
import type { Awaitable, Bytes, ReadContext } from '../../core/content/types.ts'
import { SNIFF_WINDOW_BYTES } from '../../core/media-type/sniff.ts'
import { codeOf } from '../../util/errors.ts'
import { withTimeout } from '../../util/waiting.ts'
import { PART_BYTES, type PartSource, readInParts } from '../shared/window.ts'
import type { Cursor, RemoteVersion } from './remote-version.ts'
import { backoff } from './retries.ts'
import { originFailure } from './transfer.ts'

/** In a row, and only those that brought no byte. */
const MOST_RESUMES = 5
/** How often the object may be fetched from its start again, at an origin that ignores Range. */
const MOST_REWINDS = 16
/** Passing over this much of an open transfer costs less than a new request. */
const WORTH_SKIPPING = 256 * 1024
/** A shorter read would be over before a second connection had helped. */
const WORTH_SPLITTING = 2.5 * PART_BYTES
/** A read up to this size is gathered, so that it can go out in one write or fail cleanly. */
const GATHERED = 128 * 1024
/** All that is fetched before the ranges of a request are known: a probe, or a cache's first block. */
const UNPINNED_HEAD = 64 * 1024

/**
 * Reads one version of an object, from as many responses as it takes if that version is pinned.
 * One that is not is read from a single response, but for its head, which can be compared.
 */
export class RemoteObject {
  readonly #version: RemoteVersion
  readonly #head: Head
  /** It reads one part beside others, and would rather fail than try hard. */
  readonly #extra: boolean
  /** A transfer that no read is using, in case the next one goes on where it stands. */
  #parked: Cursor | undefined
  #active: Cursor[] = []
  #readPastHead = false
  #ignoresRanges = false
  #resumes = 0
  #rewinds = 0
  #closed = false

  constructor(version: RemoteVersion, first?: Cursor, extra = false) {
    this.#extra = extra
    this.#version = version
    this.#head = new Head(version.pinned ? SNIFF_WINDOW_BYTES : UNPINNED_HEAD)
    this.#parked = first
    if (first) first.transfer.resumable = this.#seeksCheaply()
  }

  read(offset: number, length: number, context: ReadContext): Awaitable<Bytes> {
    const arrived = this.#takeArrived(offset, offset + length)
    if (arrived) return BufferList.of(arrived)
    const { signal } = context
    if (length > WORTH_SPLITTING && this.#seeksCheaply())
      return readInParts(this.#asPartSource(), { offset, length }, signal)
    const chunks = this.#chunks(offset, offset + length, signal)
    return length > GATHERED ? chunks : collect(chunks).then((buffers) => BufferList.of(buffers))
  }

  /** How many reads may be under way at once. */
  get atOnce(): number {
    return this.#seeksCheaply() ? this.#version.client.atOnce : 1
  }

  close(): void {
    this.#closed = true
    this.#park(undefined)
    for (const { transfer } of this.#active) transfer.close()
  }

  #asPartSource(): PartSource {
    const version = this.#version
    return {
      parallel: () => (this.#closed || !this.#seeksCheaply() ? 1 : version.client.parallel),
      hasSpareConnection: () => version.client.hasSpareConnection,
      read: ({ offset, length }, signal) => this.#chunks(offset, offset + length, signal),
      async *readExtra({ offset, length }, signal) {
        const part = new RemoteObject(version, undefined, true)
        try {
          yield* part.#chunks(offset, offset + length, signal)
        } finally {
          part.close()
        }
      },
    }
  }

  /** Most small objects and ranges have come whole with their headers. */
  #takeArrived(offset: number, end: number): Buffer[] | undefined {
    const cursor = this.#parked
    const chunks = cursor?.position === offset && cursor.end === end ? cursor.takeArrived() : undefined
    let position = offset
    for (const chunk of chunks ?? []) {
      this.#noteHead(chunk, position)
      position += chunk.length
      this.#readPastHead ||= position > this.#head.bytes.length
    }
    return chunks
  }

  async *#chunks(offset: number, end: number, signal: AbortSignal | undefined): AsyncGenerator<Buffer> {
    const known = this.#head.bytes.subarray(offset, end)
    let position = offset + known.length
    // Before anything is handed out, so that a changed object fails the first read.
    let cursor = position < end ? await this.#cursorAt(position, end, signal) : undefined
    try {
      if (known.length > 0) yield known
      while (cursor && position < end) {
        const chunk = cursor.holds(position) ? await this.#take(cursor, position, end, signal) : undefined
        if (chunk) {
          position += chunk.length
          this.#readPastHead ||= position > this.#head.bytes.length
          this.#resumes = 0
          yield chunk
          continue
        }
        // The transfer was cut or given up, or held less than was asked.
        this.#drop(cursor)
        cursor = undefined
        if (this.#resumes > 1) await withTimeout(backoff(this.#resumes - 1), undefined, signal)
        cursor = await this.#cursorAt(position, end, signal)
      }
    } finally {
      if (cursor && position === end && cursor.holds(end)) this.#park(cursor)
      else if (cursor) this.#drop(cursor)
    }
  }

  /** The bytes at `position`, or `undefined` if the transfer was cut and may be resumed. */
  async #take(
    cursor: Cursor,
    position: number,
    end: number,
    signal: AbortSignal | undefined,
  ): Promise<Buffer | undefined> {
    try {
      while (true) {
        const at = cursor.position
        const chunk = await cursor.take((at < position ? position : end) - at, signal)
        this.#noteHead(chunk, at)
        if (at === position) return chunk
      }
    } catch (error) {
      const cut = codeOf(error) === 'FST_CONTENT_ORIGIN_FAILED' && !cursor.overran
      if (cut && this.#mayRequest() && ++this.#resumes <= MOST_RESUMES) return undefined
      throw error
    }
  }

  #noteHead(chunk: Buffer, at: number): void {
    if (!this.#head.note(chunk, at)) throw this.#version.changed('its first bytes differ')
  }

  #mayRequest(): boolean {
    return !this.#closed && (this.#version.pinned || !this.#readPastHead)
  }

  #seeksCheaply(): boolean {
    return this.#version.pinned && !this.#ignoresRanges && !this.#version.description.origin.seeking
  }

  async #cursorAt(position: number, end: number, signal: AbortSignal | undefined): Promise<Cursor> {
    const parked = this.#parked
    const reused = parked && this.#suits(parked, position, end) ? parked : undefined
    if (reused) this.#parked = undefined
    const cursor = reused ?? (await this.#request(position, end, signal))
    this.#active.push(cursor)
    return cursor
  }

  #suits(cursor: Cursor, position: number, end: number): boolean {
    if (!cursor.holds(position)) return false
    const { pinned, description } = this.#version
    if (!pinned) return end <= cursor.end
    const near = position - cursor.position <= WORTH_SKIPPING
    return near || this.#ignoresRanges || description.origin.seeking === 'forward'
  }

  async #request(position: number, end: number, signal: AbortSignal | undefined): Promise<Cursor> {
    const version = this.#version
    // First, or readers that each held one connection and waited for another could use them all up.
    this.#park(undefined)
    if (!this.#mayRequest())
      throw originFailure(`${version.name} cannot be read again: it is closed or has no strong validator`)
    const span = { offset: position, length: end - position }
    const ranged = version.pinned ? await version.request(span, signal, this.#extra) : undefined
    const usableRange = ranged?.holds(position) && !(this.#extra && ranged.position < position)
    if (!usableRange) ranged?.transfer.close()
    if (!usableRange && this.#extra) throw originFailure(`${version.name} is not served in parts`)
    const cursor = ranged && usableRange ? ranged : await version.request(undefined, signal, false)

    const rewound = cursor.position === 0 && position > WORTH_SKIPPING
    this.#ignoresRanges ||= rewound
    cursor.transfer.resumable = this.#seeksCheaply()
    const usable = cursor.holds(position) && (version.pinned || cursor.position === 0)
    if (usable && !this.#closed && (!rewound || ++this.#rewinds <= MOST_REWINDS)) return cursor
    cursor.transfer.close()
    throw originFailure(`${cursor.transfer.label} does not serve the range at ${position}`)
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

/** The first bytes of an object, so that sniffing and then sending them takes one request. */
class Head {
  bytes = EMPTY
  readonly #capacity: number

  constructor(capacity: number) {
    this.#capacity = capacity
  }

  /** Takes in what `chunk`, from offset `at` of the object, adds. `false` if it contradicts what was seen before. */
  note(chunk: Buffer, at: number): boolean {
    if (at >= this.#capacity || at > this.bytes.length) return true
    const seen = this.bytes.subarray(at, at + chunk.length)
    if (!seen.equals(chunk.subarray(0, seen.length))) return false
    const unseen = chunk.subarray(seen.length, this.#capacity - at)
    if (unseen.length === 0) return true
    // A copy, unless it is all of the chunk: a long download would hold on to the rest.
    const whole = at === 0 && unseen.length === chunk.length
    this.bytes = whole ? chunk : Buffer.concat([this.bytes, unseen])
    return true
  }
}

// Reads byte ranges of one opened object from its origin. It reuses open responses where it can, resumes those that
// break off, and splits long reads across connections.

import { BufferList, collect, EMPTY } from '../../core/content/bytes.ts'
import type { Awaitable, Bytes, ReadContext } from '../../core/content/types.ts'
import { SNIFF_WINDOW_BYTES } from '../../core/media-type/sniff.ts'
import { codeOf } from '../../util/errors.ts'
import { withTimeout } from '../../util/waiting.ts'
import { PART_BYTES, type PartSource, readInParts } from '../shared/read-window.ts'
import type { Cursor, RemoteVersion } from './remote-version.ts'
import { backoffMs } from './retries.ts'
import { originFailure } from './transfer.ts'

/** How many times in a row a broken transfer may be resumed. The count starts again whenever a byte arrives. */
const MAX_RESUMES = 5
/** If the origin ignores Range, a seek may have to download the object again from its start. This limits how often. */
const MAX_REWINDS = 16
/**
 * A read reuses an open response if it has to discard at most this many bytes to reach its position. Discarding that
 * much costs less than a new request.
 */
const MAX_SKIP_BYTES = 256 * 1024
/** Only a read longer than this is split. A shorter read would be over before a second connection had helped. */
const SPLIT_THRESHOLD_BYTES = 2.5 * PART_BYTES
/** A read up to this size is collected in memory, so that it is sent in one write or fails before any byte is sent. */
const MAX_COLLECTED_BYTES = 128 * 1024
/**
 * How many of an object's first bytes are kept in memory if the object is "unpinned" (has no strong validator). The
 * size covers the only two reads that can happen before the requested ranges are known: sniffing the type, and filling
 * a cache's first block.
 */
const UNPINNED_HEAD_BYTES = 64 * 1024

/**
 * Reads byte ranges of one version of an object. A version with a strong validator is called pinned, and its bytes may
 * come from any number of responses. Without such a validator, two responses might hold different versions, so all
 * bytes must come from a single response. There is one exception: if only the object's first bytes have been read, a
 * new response may be used, because those bytes are kept in memory and compared with it.
 */
export class RemoteObject {
  readonly #version: RemoteVersion
  readonly #head: ObjectHead
  /**
   * Whether this reader fetches one part of a long read that is spread over several connections. Such a reader fails at
   * once instead of retrying its request or falling back to the whole object.
   */
  readonly #isExtraPart: boolean
  /** An open response from the origin that no read is using. It stays open in case the next read continues from it. */
  #parkedCursor: Cursor | undefined
  /** The origin's responses that are being read right now. They are tracked so that `close` can end them. */
  #activeCursors: Cursor[] = []
  /**
   * Whether a read has gone past the object's first bytes, which `#head` keeps in memory. Until then, a change of the
   * object can be detected by comparing a new response with `#head`. Afterwards, a new request is allowed only if the
   * object has a strong validator.
   */
  #hasReadPastHead = false
  #ignoresRanges = false
  #resumeCount = 0
  #rewindCount = 0
  #isClosed = false

  constructor(version: RemoteVersion, firstCursor?: Cursor, isExtraPart = false) {
    this.#isExtraPart = isExtraPart
    this.#version = version
    this.#head = new ObjectHead(version.isPinned ? SNIFF_WINDOW_BYTES : UNPINNED_HEAD_BYTES)
    this.#parkedCursor = firstCursor
    if (firstCursor) firstCursor.transfer.isResumable = this.#canSeekCheaply()
  }

  /** Returns a range of the object. A short range is returned in one piece, and a longer one as a stream of chunks. */
  read(offset: number, length: number, context: ReadContext): Awaitable<Bytes> {
    const arrived = this.#takeArrived(offset, offset + length)
    if (arrived) return BufferList.of(arrived)
    const { signal } = context
    if (length > SPLIT_THRESHOLD_BYTES && this.#canSeekCheaply())
      return readInParts(this.#asPartSource(), { offset, length }, signal)
    const chunks = this.#readChunks(offset, offset + length, signal)
    return length > MAX_COLLECTED_BYTES ? chunks : collect(chunks).then((buffers) => BufferList.of(buffers))
  }

  /** How many reads of this object may be in flight at once. */
  get concurrency(): number {
    return this.#canSeekCheaply() ? this.#version.client.concurrency : 1
  }

  close(): void {
    this.#isClosed = true
    this.#park(undefined)
    for (const { transfer } of this.#activeCursors) transfer.close()
  }

  /** Adapts this object for `readInParts`, which spreads a long read over several connections. */
  #asPartSource(): PartSource {
    const version = this.#version
    return {
      parallel: () => (this.#isClosed || !this.#canSeekCheaply() ? 1 : version.client.parallel),
      hasSpareConnection: () => version.client.hasSpareConnection,
      read: ({ offset, length }, signal) => this.#readChunks(offset, offset + length, signal),
      async *readExtra({ offset, length }, signal) {
        const part = new RemoteObject(version, undefined, true)
        try {
          yield* part.#readChunks(offset, offset + length, signal)
        } finally {
          part.close()
        }
      },
    }
  }

  /**
   * Returns the range without waiting, if the response that was left open for the next read has already received
   * exactly that range. Most small objects and ranges arrive together with their headers.
   */
  #takeArrived(offset: number, end: number): Buffer[] | undefined {
    const cursor = this.#parkedCursor
    const chunks = cursor?.position === offset && cursor.end === end ? cursor.takeArrived() : undefined
    let position = offset
    for (const chunk of chunks ?? []) {
      this.#recordHead(chunk, position)
      position += chunk.length
      this.#hasReadPastHead ||= position > this.#head.bytes.length
    }
    return chunks
  }

  /**
   * Yields the bytes from `offset` up to `end`. The object's first bytes come from memory if they were read before, and
   * the rest comes from as many responses as it takes.
   */
  async *#readChunks(offset: number, end: number, signal: AbortSignal | undefined): AsyncGenerator<Buffer> {
    const headBytes = this.#head.bytes.subarray(offset, end)
    let position = offset + headBytes.length
    // Get the origin's response before yielding the bytes that are in memory. If the object has changed, the caller
    // then gets the error before it has received any bytes.
    let cursor = position < end ? await this.#cursorAt(position, end, signal) : undefined
    try {
      if (headBytes.length > 0) yield headBytes
      while (cursor && position < end) {
        const chunk = cursor.holds(position) ? await this.#take(cursor, position, end, signal) : undefined
        if (chunk) {
          position += chunk.length
          this.#hasReadPastHead ||= position > this.#head.bytes.length
          this.#resumeCount = 0
          yield chunk
          continue
        }
        // The current response cannot supply the rest of the range, so request the rest. This happens when a response
        // breaks off, loses its connection while the reader is stalled, or covers only a part of the range.
        this.#drop(cursor)
        cursor = undefined
        if (this.#resumeCount > 1) await withTimeout(backoffMs(this.#resumeCount - 1), undefined, signal)
        cursor = await this.#cursorAt(position, end, signal)
      }
    } finally {
      if (cursor && position === end && cursor.holds(end)) this.#park(cursor)
      else if (cursor) this.#drop(cursor)
    }
  }

  /**
   * Returns the next chunk at `position`, skipping any bytes before it. Returns `undefined` if the transfer broke off
   * and may be resumed.
   */
  async #take(
    cursor: Cursor,
    position: number,
    end: number,
    signal: AbortSignal | undefined,
  ): Promise<Buffer | undefined> {
    try {
      while (true) {
        const chunkOffset = cursor.position
        const stopAt = chunkOffset < position ? position : end
        const chunk = await cursor.take(stopAt - chunkOffset, signal)
        this.#recordHead(chunk, chunkOffset)
        if (chunkOffset === position) return chunk
      }
    } catch (error) {
      const isInterrupted = codeOf(error) === 'FST_CONTENT_ORIGIN_FAILED' && !cursor.hasOverrun
      if (!isInterrupted || !this.#mayRequest()) throw error
      this.#resumeCount++
      if (this.#resumeCount > MAX_RESUMES) throw error
      return undefined
    }
  }

  /**
   * Saves the part of a chunk that lies within the object's first bytes. Throws if that part differs from what an
   * earlier response had at the same offset.
   */
  #recordHead(chunk: Buffer, chunkOffset: number): void {
    if (!this.#head.record(chunk, chunkOffset)) throw this.#version.changedError('its first bytes differ')
  }

  /**
   * Returns whether a new request can be made without the risk of mixing two versions of the object. Either the object
   * must have a strong validator, or all bytes returned so far must still be in memory, so that they can be compared
   * with the new response.
   */
  #mayRequest(): boolean {
    return !this.#isClosed && (this.#version.isPinned || !this.#hasReadPastHead)
  }

  /** Returns whether a read can jump to any position in the object simply by sending a new Range request. */
  #canSeekCheaply(): boolean {
    return this.#version.isPinned && !this.#ignoresRanges && !this.#version.description.origin.seeking
  }

  /**
   * Returns a cursor over a response that can supply the byte at `position`. The response that was left open for the
   * next read is reused if it is suitable. Otherwise a new request is made.
   */
  async #cursorAt(position: number, end: number, signal: AbortSignal | undefined): Promise<Cursor> {
    const parked = this.#parkedCursor
    const reused = parked && this.#canReuse(parked, position, end) ? parked : undefined
    if (reused) this.#parkedCursor = undefined
    const cursor = reused ?? (await this.#request(position, end, signal))
    this.#activeCursors.push(cursor)
    return cursor
  }

  /** Returns whether reading on from `cursor` is better than a new request for the range from `position` to `end`. */
  #canReuse(cursor: Cursor, position: number, end: number): boolean {
    if (!cursor.holds(position)) return false
    const { isPinned, description } = this.#version
    if (!isPinned) return end <= cursor.end
    const isNear = position - cursor.position <= MAX_SKIP_BYTES
    return isNear || this.#ignoresRanges || description.origin.seeking === 'forward'
  }

  /**
   * Requests a range. The whole object is requested instead if the object has no strong validator, or if the response
   * to the range request lacks the first wanted byte.
   */
  async #request(position: number, end: number, signal: AbortSignal | undefined): Promise<Cursor> {
    const version = this.#version
    // First close the response that was left open for reuse. Otherwise a reader would hold one connection while it
    // waits for another, and many such readers could use up the pool.
    this.#park(undefined)
    if (!this.#mayRequest())
      throw originFailure(`${version.name} cannot be read again: it is closed or has no strong validator`)
    const span = { offset: position, length: end - position }
    const ranged = version.isPinned ? await version.request(span, signal, this.#isExtraPart) : undefined
    const isRangeUsable = ranged?.holds(position) && !(this.#isExtraPart && ranged.position < position)
    if (!isRangeUsable) ranged?.transfer.close()
    if (!isRangeUsable && this.#isExtraPart) throw originFailure(`${version.name} is not served in parts`)
    const cursor = ranged && isRangeUsable ? ranged : await version.request(undefined, signal, false)

    const isRewound = cursor.position === 0 && position > MAX_SKIP_BYTES
    this.#ignoresRanges ||= isRewound
    cursor.transfer.isResumable = this.#canSeekCheaply()
    const isUsable = cursor.holds(position) && (version.isPinned || cursor.position === 0)
    if (isUsable && !this.#isClosed) {
      if (isRewound) this.#rewindCount++
      if (!isRewound || this.#rewindCount <= MAX_REWINDS) return cursor
    }
    cursor.transfer.close()
    throw originFailure(`${cursor.transfer.label} does not serve the range at ${position}`)
  }

  /** Leaves the response of `cursor` open for the next read, and closes the one that was left open before. */
  #park(cursor: Cursor | undefined): void {
    this.#parkedCursor?.transfer.close()
    this.#parkedCursor = cursor
    if (cursor) this.#activeCursors = this.#activeCursors.filter((other) => other !== cursor)
  }

  #drop(cursor: Cursor): void {
    this.#activeCursors = this.#activeCursors.filter((other) => other !== cursor)
    cursor.transfer.close()
  }
}

/** Keeps the first bytes of an object, so that sniffing them and then sending them takes only one request. */
class ObjectHead {
  bytes = EMPTY
  readonly #capacity: number

  constructor(capacity: number) {
    this.#capacity = capacity
  }

  /**
   * Stores the new bytes of `chunk`, which starts at `chunkOffset` in the object. Returns false if the chunk
   * contradicts bytes that were stored before.
   */
  record(chunk: Buffer, chunkOffset: number): boolean {
    if (chunkOffset >= this.#capacity || chunkOffset > this.bytes.length) return true
    const seen = this.bytes.subarray(chunkOffset, chunkOffset + chunk.length)
    if (!seen.equals(chunk.subarray(0, seen.length))) return false
    const unseen = chunk.subarray(seen.length, this.#capacity - chunkOffset)
    if (unseen.length === 0) return true
    // Copy the bytes unless the whole chunk is kept. A subarray would keep the rest of the chunk in memory throughout a
    // long download.
    const isWholeChunk = chunkOffset === 0 && unseen.length === chunk.length
    this.bytes = isWholeChunk ? chunk : Buffer.concat([this.bytes, unseen])
    return true
  }
}

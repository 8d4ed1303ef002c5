// Makes the follow-up requests for an object that is already open, and checks that each response holds the same
// version. `Cursor` tracks the position within the body of one such response.

import {
  hasStrongValidator,
  hasValidator,
  isSameVersion,
  MAX_VERSION_ATTEMPTS,
} from '../../core/content/description.ts'
import type { Span } from '../../core/content/types.ts'
import { OriginChanged } from '../../core/errors.ts'
import { formatHttpDate } from '../../core/http/dates.ts'
import { formatRange } from '../../core/http/ranges.ts'
import { pathOf } from '../../core/http/url.ts'
import type { OriginClient, RequestHeaders } from './client.ts'
import { extentOf, type RemoteDescription, responseVersion } from './description.ts'
import { originFailure, type Transfer } from './transfer.ts'

/** Requests more bytes of an object, and accepts only the version that the origin served before. */
export class RemoteVersion {
  readonly description: RemoteDescription & { size: number }
  /** Whether a strong validator proves that all responses hold the same bytes, so that their ranges may be joined. */
  readonly isPinned: boolean
  readonly client: OriginClient
  readonly #path: string

  constructor(client: OriginClient, path: string, description: RemoteDescription & { size: number }) {
    this.description = description
    this.isPinned = hasStrongValidator(description)
    this.client = client
    this.#path = path
  }

  /** The object's path without its query, for the log. */
  get name(): string {
    return pathOf(this.#path)
  }

  /**
   * Requests `span`, or the whole object if there is no span. The origin may send other bytes than were requested, so
   * check the returned cursor's position and end. `isExtraPart` means that the span is one part of a long read and is
   * fetched on an additional connection. Such a request is not retried.
   */
  async request(span: Span | undefined, signal: AbortSignal | undefined, isExtraPart: boolean): Promise<Cursor> {
    const { etag, lastModified, size } = this.description
    const headers: RequestHeaders = span ? { range: formatRange(span) } : {}
    // Ask the origin to refuse the request if the object has changed. If-Match needs a strong, quoted ETag, so use the
    // date if there is no such ETag. An origin may ignore both headers, so the response's validators are also compared
    // below.
    if (etag?.startsWith('"')) headers['if-match'] = etag
    else if (lastModified) headers['if-unmodified-since'] = formatHttpDate(lastModified.getTime())
    for (let attempt = 1; ; attempt++) {
      const transfer = await this.client.get(this.#path, headers, signal, isExtraPart ? 0 : undefined)
      if (transfer === 'folder') throw this.changedError('it has become a folder')
      const extent = transfer && (transfer.status === 200 || transfer.status === 206) ? extentOf(transfer) : undefined
      if (transfer && extent && this.#isSameVersionIn(transfer, extent.size ?? size)) {
        return new Cursor(transfer, { offset: extent.offset, length: Math.min(extent.length, size) })
      }
      transfer?.close()
      // Try again after a 412, or if the size matches but the validators differ. The object may be unchanged, because
      // servers behind a load balancer can give the same object different ETags or dates. A retry may reach the server
      // that sent the original response.
      const mayBeReplica = transfer?.status === 412 || extent?.size === size
      if (mayBeReplica && !isExtraPart && attempt < MAX_VERSION_ATTEMPTS) continue
      throw this.changedError(
        extent ? 'its size or validators differ' : `the origin answered ${transfer?.status ?? 404}`,
      )
    }
  }

  /** Returns the error for an object that changed while it was being read. `evidence` says what revealed the change. */
  changedError(evidence: string): Error {
    return new OriginChanged({ cause: new Error(`${this.name} changed: ${evidence}`) })
  }

  /** Returns whether the response holds this version. `size` is the size of the whole object in that response. */
  #isSameVersionIn(transfer: Transfer, size: number): boolean {
    const known = this.description
    const received = { ...responseVersion(transfer), size }
    if (!hasValidator(known)) return size === known.size && received.encoding === known.encoding
    if (!isSameVersion(known, received)) return false
    if (!this.isPinned) return true
    // The bytes of the two responses will be joined, so both responses need a strong validator. An ETag qualifies only
    // if both have the same ETag. Failing that, each response needs a Last-Modified that is at least a second before
    // the time of the response.
    const etag = known.etag === received.etag ? known.etag : undefined
    return hasStrongValidator({ ...known, etag }) && hasStrongValidator({ ...received, etag })
  }
}

/** Tracks how far one response body has been read. The body holds a known byte range (span) of a remote object. */
export class Cursor {
  /** The offset in the object of the next byte. */
  position: number
  /** The offset in the object at which the span ends, exclusive. */
  readonly end: number
  readonly transfer: Transfer
  /** Whether the body was longer than its headers stated, in which case none of its bytes can be trusted. */
  hasOverrun = false
  /** The rest of a chunk that was received but only partly taken. */
  #remainder: Buffer | undefined

  constructor(transfer: Transfer, { offset, length }: Span) {
    this.transfer = transfer
    this.position = offset
    this.end = offset + length
  }

  /** Returns whether the byte at `offset` is still to come in this transfer. */
  holds(offset: number): boolean {
    return this.position <= offset && offset < this.end
  }

  /** Returns the next chunk, of at most `maxBytes` bytes. */
  async take(maxBytes: number, signal: AbortSignal | undefined): Promise<Buffer> {
    const chunk = this.#remainder ?? (await this.#receive(signal))
    const taken = chunk.length > maxBytes ? chunk.subarray(0, maxBytes) : chunk
    this.#remainder = chunk.length > maxBytes ? chunk.subarray(maxBytes) : undefined
    this.position += taken.length
    return taken
  }

  /** Returns the rest of the span without waiting, if the whole body has arrived and has the stated length. */
  takeArrived(): Buffer[] | undefined {
    const { transfer } = this
    if (this.#remainder || !transfer.isComplete || transfer.bufferedBytes !== this.end - this.position) return undefined
    const chunks: Buffer[] = []
    for (let chunk = transfer.shift(); chunk; chunk = transfer.shift()) chunks.push(chunk)
    this.position = this.end
    return chunks
  }

  /** Returns the next chunk of the body. Throws if the body turns out shorter or longer than the span. */
  async #receive(signal: AbortSignal | undefined): Promise<Buffer> {
    const { transfer } = this
    const chunk = await transfer.next(signal)
    if (!chunk) throw originFailure(`${transfer.label} ended at byte ${this.position}, not ${this.end}`)
    const surplus = this.position + chunk.length - this.end
    let isTooLong = surplus > 0
    // Without a Content-Length, read on to the end of the body. There is no other way to check that the body's length
    // matches Content-Range.
    if (surplus === 0 && transfer.contentLength === undefined) isTooLong = (await transfer.next(signal)) !== undefined
    if (isTooLong) {
      this.hasOverrun = true
      throw originFailure(`${transfer.label} sent more than its Content-Range says`)
    }
    return chunk
  }
}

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
import { extentOf, type RemoteDescription, versionOf } from './description.ts'
import { originFailure, type Transfer } from './transfer.ts'

/** Asks an origin again for the version of an object that it gave before, and accepts no other. */
export class RemoteVersion {
  readonly description: RemoteDescription & { size: number }
  /** Whether every answer provably holds the same bytes, so that they may be joined. */
  readonly pinned: boolean
  readonly client: OriginClient
  readonly #path: string

  constructor(client: OriginClient, path: string, description: RemoteDescription & { size: number }) {
    this.description = description
    this.pinned = hasStrongValidator(description)
    this.client = client
    this.#path = path
  }

  /** For the log. */
  get name(): string {
    return pathOf(this.#path)
  }

  /** Asks for `span`, or for all. The origin may answer with other bytes. An `extra` request is made only once. */
  async request(span: Span | undefined, signal: AbortSignal | undefined, extra: boolean): Promise<Cursor> {
    const { etag, lastModified, size } = this.description
    const headers: RequestHeaders = span ? { range: formatRange(span) } : {}
    // If-Match takes only a strong, well-formed tag. Whatever was sent, the answer's own validators are checked.
    if (etag?.startsWith('"')) headers['if-match'] = etag
    else if (lastModified) headers['if-unmodified-since'] = formatHttpDate(lastModified.getTime())
    for (let tries = 1; ; tries++) {
      const transfer = await this.client.get(this.#path, headers, signal, extra ? 0 : undefined)
      if (transfer === 'folder') throw this.changed('it has become a folder')
      const extent = transfer && (transfer.status === 200 || transfer.status === 206) ? extentOf(transfer) : undefined
      if (transfer && extent && this.#isIn(transfer, extent.size ?? size)) {
        return new Cursor(transfer, { offset: extent.offset, length: Math.min(extent.length, size) })
      }
      transfer?.close()
      const mayBeReplica = transfer?.status === 412 || extent?.size === size
      if (mayBeReplica && !extra && tries < MAX_VERSION_ATTEMPTS) continue
      throw this.changed(extent ? 'its size or validators differ' : `the origin answered ${transfer?.status ?? 404}`)
    }
  }

  changed(sign: string): Error {
    return new OriginChanged({ cause: new Error(`${this.name} changed: ${sign}`) })
  }

  #isIn(transfer: Transfer, size: number): boolean {
    const known = this.description
    const answered = { ...versionOf(transfer), size }
    if (!hasValidator(known)) return size === known.size && answered.encoding === known.encoding
    if (!isSameVersion(known, answered)) return false
    if (!this.pinned) return true
    // Where only one of them has a tag, it is the date that must be strong, in both.
    const etag = known.etag === answered.etag ? known.etag : undefined
    return hasStrongValidator({ ...known, etag }) && hasStrongValidator({ ...answered, etag })
  }
}

/** A place in a transfer that holds a known span of an object. */
export class Cursor {
  /** The offset in the object of the next byte. */
  position: number
  readonly end: number
  readonly transfer: Transfer
  /** The transfer held more than it said, so that nothing it gave can be trusted. */
  overran = false
  /** Received, and not yet taken. */
  #spare: Buffer | undefined

  constructor(transfer: Transfer, { offset, length }: Span) {
    this.transfer = transfer
    this.position = offset
    this.end = offset + length
  }

  holds(offset: number): boolean {
    return this.position <= offset && offset < this.end
  }

  /** The next bytes, `most` of them at most. */
  async take(most: number, signal: AbortSignal | undefined): Promise<Buffer> {
    const chunk = this.#spare ?? (await this.#receive(signal))
    const taken = chunk.length > most ? chunk.subarray(0, most) : chunk
    this.#spare = chunk.length > most ? chunk.subarray(most) : undefined
    this.position += taken.length
    return taken
  }

  /** The rest of the span, if the whole transfer has arrived and is as long as it said. */
  takeArrived(): Buffer[] | undefined {
    const { transfer } = this
    if (this.#spare || !transfer.complete || transfer.buffered !== this.end - this.position) return undefined
    const chunks: Buffer[] = []
    for (let chunk = transfer.shift(); chunk; chunk = transfer.shift()) chunks.push(chunk)
    this.position = this.end
    return chunks
  }

  async #receive(signal: AbortSignal | undefined): Promise<Buffer> {
    const { transfer } = this
    const chunk = await transfer.next(signal)
    if (!chunk) throw originFailure(`${transfer.label} ended at byte ${this.position}, not ${this.end}`)
    const surplus = this.position + chunk.length - this.end
    // Without a Content-Length, only its end shows that a body is what its Content-Range says.
    if (surplus > 0 || (surplus === 0 && transfer.contentLength === undefined && (await transfer.next(signal)))) {
      this.overran = true
      throw originFailure(`${transfer.label} sent more than its Content-Range says`)
    }
    return chunk
  }
}

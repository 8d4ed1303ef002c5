import type { ReadContext, Span } from '../../content/types.ts'
import { hasStrongValidator, hasValidator, isSameVersion } from '../../content/versions.ts'
import { OriginChanged } from '../../errors.ts'
import { formatHttpDate } from '../../http/dates.ts'
import { formatRange } from '../../http/ranges.ts'
import type { Headers, OriginClient } from './client.ts'
import { Cursor } from './cursor.ts'
import { describe, extentOf, type RemoteDescription } from './description.ts'
import { withoutQuery } from './paths.ts'
import type { Transfer } from './transfer.ts'

/** Asks an origin again for the version of an object that it gave before, and accepts no other. */
export class RemoteVersion {
  readonly description: RemoteDescription & { size: number }
  /** Whether every answer provably holds the same bytes, so that they may be joined. */
  readonly pinned: boolean
  readonly #client: OriginClient
  readonly #path: string

  constructor(client: OriginClient, path: string, description: RemoteDescription & { size: number }) {
    this.description = description
    this.pinned = hasStrongValidator(description)
    this.#client = client
    this.#path = path
  }

  /** For the log. */
  get name(): string {
    return withoutQuery(this.#path)
  }

  /** Asks for `span`, or for all. The origin may answer with other bytes. */
  async request(span: Span | undefined, context: ReadContext): Promise<Cursor> {
    const { etag, lastModified, size } = this.description
    const headers: Headers = span ? { range: formatRange(span) } : {}
    // If-Match takes only a strong, well-formed tag. Whatever was sent, the answer's own validators are checked.
    if (etag?.startsWith('"')) headers['if-match'] = etag
    else if (lastModified) headers['if-unmodified-since'] = formatHttpDate(lastModified.getTime())
    const transfer = await this.#client.get(this.#path, headers, context)
    if (transfer === 'folder') throw this.changed('it has become a folder')
    const extent = transfer && (transfer.status === 200 || transfer.status === 206) ? extentOf(transfer) : undefined
    if (transfer && extent && this.#isIn(transfer, extent.size ?? size)) {
      return new Cursor(transfer, { offset: extent.offset, length: Math.min(extent.length, size) })
    }
    transfer?.close()
    throw this.changed(extent ? 'its size or validators differ' : `the origin answered ${transfer?.status ?? 404}`)
  }

  changed(sign: string): Error {
    return new OriginChanged({ cause: new Error(`${this.name} changed: ${sign}`) })
  }

  #isIn(transfer: Transfer, size: number): boolean {
    const known = this.description
    const answered = { ...describe(transfer), size }
    if (!hasValidator(known)) return size === known.size && answered.encoding === known.encoding
    if (!isSameVersion(known, answered)) return false
    if (!this.pinned) return true
    // Where only one of them has a tag, it is the date that must be strong, in both.
    const etag = known.etag === answered.etag ? known.etag : undefined
    return hasStrongValidator({ ...known, etag }) && hasStrongValidator({ ...answered, etag })
  }
}

import { hasStrongValidator, Memos, metadataOf, withOrigin } from '../../core/content/description.ts'
import { folderMarker } from '../../core/content/keys.ts'
import type { AnyContent, Content, OpenContext, Read, ReadHint, StreamContent } from '../../core/content/types.ts'
import { formatHttpDate } from '../../core/http/dates.ts'
import { formatRange } from '../../core/http/ranges.ts'
import { SNIFF_WINDOW_BYTES } from '../../core/media-type/sniff.ts'
import { nextTurn } from '../../util/waiting.ts'
import { type Endpoint, OriginClient, type RequestHeaders } from './client.ts'
import { describe, extentOf, type HeaderFilter, headerFilter, type RemoteDescription, refresh } from './description.ts'
import type { OriginOptions } from './options.ts'
import { RemoteObject } from './remote-object.ts'
import { Cursor, RemoteVersion } from './remote-version.ts'
import { originFailure, type StatusListener, type Transfer } from './transfer.ts'

/** An object up to this size may be fetched again from an origin that ignores Range. */
const CHEAP_TO_REWIND = 8 * 1024 * 1024
/** How s3fs, Hadoop and other tools mark a folder in a bucket. */
const FOLDER_TYPE = /^(application\/x-directory|httpd\/unix-directory) *(;|$)/i
const PROBE: ReadHint = { offset: 0, length: SNIFF_WINDOW_BYTES }

export interface Remote {
  client: OriginClient
  memos: Memos
  passes: HeaderFilter
}

export function remoteOf(endpoint: Endpoint, options: OriginOptions): Remote {
  return { client: new OriginClient(endpoint, options), memos: new Memos(), passes: headerFilter(options.passHeaders) }
}

/** Learns about an object by a ranged GET, since presigned URLs refuse HEAD. Its body serves the first read. */
export async function openObject(
  remote: Remote,
  path: string,
  context: OpenContext = {},
): Promise<AnyContent | undefined> {
  const { hint = { offset: 0 }, cached } = context
  const wanted = hint.length === 0 ? PROBE : hint
  let transfer = await remote.client.get(path, { range: formatRange(wanted), ...revalidation(cached) }, context)
  if (transfer === 'folder') return folderMarker('redirect', context)
  if (!transfer) return undefined
  if (cached && transfer.status === 304) {
    transfer.close()
    const refreshed = refresh(cached, transfer, remote.passes)
    if (refreshed) return seekable(remote, path, { ...refreshed, size: cached.size })
    return openObject(remote, path, afresh(context, hint))
  }
  if (transfer.status === 416 && wanted.offset > 0) {
    // A 416 says nothing of the object; one for its start means that it is empty.
    transfer.close()
    return openObject(remote, path, afresh(context, PROBE))
  }
  if (transfer.status === 416 || (transfer.status === 206 && transfer.header('content-range')?.endsWith('/*'))) {
    transfer.close()
    transfer = await remote.client.get(path, {}, context)
    if (typeof transfer !== 'object') return transfer && folderMarker('redirect', context)
  }
  if (FOLDER_TYPE.test(transfer.header('content-type') ?? '')) {
    transfer.close()
    return folderMarker('redirect', context)
  }
  await nextTurn()

  const description = describe(transfer, remote.passes)
  const extent = extentOf(transfer)
  const { size } = extent
  if (size === undefined) return unsized(description, transfer)
  const ignoresRanges = transfer.status === 200 && transfer.header('accept-ranges') !== 'bytes'
  if (ignoresRanges) description.origin.seeking = 'slow'
  if ((ignoresRanges && size > CHEAP_TO_REWIND) || !hasStrongValidator(description))
    description.origin.seeking = 'forward'
  return seekable(remote, path, Object.assign(description, { size }), new Cursor(transfer, extent))
}

/** The same question, without what a cache holds. */
function afresh(context: OpenContext & StatusListener, hint: ReadHint): OpenContext & StatusListener {
  const { signal, folderMarkers, noteOriginStatus } = context
  return { signal, folderMarkers, noteOriginStatus, hint }
}

function revalidation(cached: OpenContext['cached']): RequestHeaders {
  if (cached?.etag) return { 'if-none-match': cached.etag }
  // Under a date of the same second, a change within that second would get 304 for ever.
  if (!cached?.lastModified || !hasStrongValidator(cached)) return {}
  return { 'if-modified-since': formatHttpDate(cached.lastModified.getTime()) }
}

function seekable(
  { client, memos }: Remote,
  path: string,
  version: RemoteDescription & { size: number },
  first?: Cursor,
): Content {
  const object = new RemoteObject(new RemoteVersion(client, path, version), first)
  const read: Read = (offset, length, context) => object.read(offset, length, context)
  // V8 would make a function that is assigned straight to a property in its old heap.
  const parallel = (): number => object.atOnce
  read.anyLength = true
  read.parallel = parallel
  read.memo = memos.of(path, version)
  const content: Content = Object.assign(metadataOf(version), { size: version.size, read, close: () => object.close() })
  return withOrigin(content, version.origin)
}

function unsized(description: RemoteDescription, transfer: Transfer): StreamContent {
  if (transfer.status !== 200) {
    transfer.close()
    throw originFailure(`${transfer.label} answered ${transfer.status} to a request without a range`)
  }
  const content: StreamContent = {
    ...description,
    async *stream({ signal }) {
      for (let chunk = await transfer.next(signal); chunk; chunk = await transfer.next(signal)) yield chunk
    },
    close: () => transfer.close(),
  }
  return withOrigin(content, description.origin)
}

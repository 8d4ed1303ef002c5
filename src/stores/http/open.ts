// Opens an object at an HTTP origin. The first response decides whether the object is missing, is a folder, can be read
// by ranges, or can only be streamed. The HTTP and S3 stores share this code.

import { hasStrongValidator, Memos, metadataOf, withOrigin } from '../../core/content/description.ts'
import { folderMarker } from '../../core/content/keys.ts'
import type { AnyContent, Content, OpenContext, Read, ReadHint, StreamContent } from '../../core/content/types.ts'
import { formatHttpDate } from '../../core/http/dates.ts'
import { formatRange } from '../../core/http/ranges.ts'
import { SNIFF_WINDOW_BYTES } from '../../core/media-type/sniff.ts'
import { nextTurn } from '../../util/waiting.ts'
import { type Endpoint, OriginClient, type RequestHeaders } from './client.ts'
import {
  describeResponse,
  extentOf,
  type HeaderFilter,
  headerFilter,
  type RemoteDescription,
  refreshDescription,
} from './description.ts'
import type { OriginOptions } from './options.ts'
import { RemoteObject } from './remote-object.ts'
import { Cursor, RemoteVersion } from './remote-version.ts'
import { originFailure, type Transfer } from './transfer.ts'

/**
 * If the origin ignores Range, seeking backwards means downloading the object again from its start. That is allowed
 * only for objects up to this size. Larger objects can only be read forwards.
 */
const MAX_REWINDABLE_BYTES = 8 * 1024 * 1024
/** The content types with which s3fs, Hadoop and other tools mark a folder in a bucket. */
const FOLDER_TYPE = /^(application\/x-directory|httpd\/unix-directory) *(;|$)/i
/** The range to request when the caller wants no particular bytes. It is enough to sniff the content type. */
const PROBE_RANGE: ReadHint = { offset: 0, length: SNIFF_WINDOW_BYTES }
const FIRST_BYTE: ReadHint = { offset: 0, length: 1 }

/** The state that one store shares among all the objects that it opens. */
export interface Remote {
  client: OriginClient
  /** Remembers what was learned about each version of an object, such as its sniffed type. */
  memos: Memos
  isPassedOn: HeaderFilter
  /**
   * Whether an object's type and other metadata can change while its ETag stays the same, as in a bucket. If true, a
   * cached object is revalidated by an unconditional request for its first byte, which returns all the current headers.
   * A conditional request would get a 304 and miss the change.
   */
  hasMutableMetadata?: boolean
}

export function createRemote(endpoint: Endpoint, options: OriginOptions): Remote {
  return {
    client: new OriginClient(endpoint, options),
    memos: new Memos(),
    isPassedOn: headerFilter(options.passHeaders),
  }
}

/**
 * Opens the object at `path`, or returns `undefined` if it is missing. It sends a ranged GET rather than a HEAD,
 * because presigned URLs refuse HEAD. The body of the GET response is kept for the first read.
 */
export async function openObject(
  remote: Remote,
  path: string,
  context: OpenContext = {},
): Promise<AnyContent | undefined> {
  const { hint = { offset: 0 }, cached } = context
  const usesFirstByte = remote.hasMutableMetadata === true && cached !== undefined
  let firstRange = hint.length === 0 ? PROBE_RANGE : hint
  if (usesFirstByte) firstRange = FIRST_BYTE
  const conditions = usesFirstByte ? {} : revalidationHeaders(cached)
  let transfer = await remote.client.get(path, { range: formatRange(firstRange), ...conditions }, context)
  if (transfer === 'folder') return folderMarker('redirect', context)
  if (!transfer) return undefined
  if (cached && transfer.status === 304) {
    transfer.close()
    const refreshed = refreshDescription(cached, transfer, remote.isPassedOn)
    if (refreshed) return seekableRemoteContent(remote, path, { ...refreshed, size: cached.size })
    return openObject(remote, path, uncachedContext(context, hint))
  }
  if (transfer.status === 416 && firstRange.offset > 0) {
    // A 416 does not describe the object, so request the object's start instead. If that request also gets a 416, the
    // object is empty.
    transfer.close()
    return openObject(remote, path, uncachedContext(context, PROBE_RANGE))
  }
  // Either the object is empty, or the origin does not state the object's size. Request the object again without a
  // range.
  if (transfer.status === 416 || (transfer.status === 206 && transfer.header('content-range')?.endsWith('/*'))) {
    transfer.close()
    transfer = await remote.client.get(path, {}, context)
    if (transfer === 'folder') return folderMarker('redirect', context)
    if (!transfer) return undefined
  }
  if (FOLDER_TYPE.test(transfer.header('content-type') ?? '')) {
    transfer.close()
    return folderMarker('redirect', context)
  }
  // Let the event loop read everything that is waiting on its sockets first. Handling responses in a batch is cheaper
  // than handling each as it arrives.
  await nextTurn()

  const description = describeResponse(transfer, remote.isPassedOn)
  const extent = extentOf(transfer)
  const { size } = extent
  if (size === undefined) return unsizedRemoteContent(description, transfer)
  const ignoresRanges = transfer.status === 200 && transfer.header('accept-ranges') !== 'bytes'
  if (ignoresRanges) description.origin.seeking = 'slow'
  if ((ignoresRanges && size > MAX_REWINDABLE_BYTES) || !hasStrongValidator(description))
    description.origin.seeking = 'forward'
  return seekableRemoteContent(remote, path, Object.assign(description, { size }), new Cursor(transfer, extent))
}

/**
 * Returns a context for opening the object again with an unconditional request, so it omits `context.cached`. `hint` is
 * the byte range to request first.
 */
function uncachedContext(context: OpenContext, hint: ReadHint): OpenContext {
  const { signal, folderMarkers, noteOriginStatus } = context
  return { signal, folderMarkers, noteOriginStatus, hint }
}

/** Returns the conditional headers that ask whether the cached version is still current. */
function revalidationHeaders(cached: OpenContext['cached']): RequestHeaders {
  if (cached?.etag) return { 'if-none-match': cached.etag }
  // Send If-Modified-Since only if Last-Modified was at least a second old when the object was fetched. Otherwise the
  // object may have changed again within that second, and the origin would still answer 304 for ever.
  if (!cached?.lastModified || !hasStrongValidator(cached)) return {}
  return { 'if-modified-since': formatHttpDate(cached.lastModified.getTime()) }
}

/**
 * Returns content of known size that is read with range requests. `firstCursor`, if given, holds the body of the
 * response that opened the object, so that the first read can use it.
 */
function seekableRemoteContent(
  { client, memos }: Remote,
  path: string,
  version: RemoteDescription & { size: number },
  firstCursor?: Cursor,
): Content {
  const object = new RemoteObject(new RemoteVersion(client, path, version), firstCursor)
  const read: Read = (offset, length, context) => object.read(offset, length, context)
  // Bind the function to a constant first. If a function literal is assigned directly to a property, V8 allocates it in
  // the long-lived part of the heap, where it is costly to collect.
  const parallel = (): number => object.concurrency
  read.anyLength = true
  read.parallel = parallel
  read.memo = memos.of(path, version)
  const content: Content = Object.assign(metadataOf(version), { size: version.size, read, close: () => object.close() })
  return withOrigin(content, version.origin)
}

/** Returns content of unknown size, which can only be streamed once from this transfer. */
function unsizedRemoteContent(description: RemoteDescription, transfer: Transfer): StreamContent {
  if (transfer.status !== 200) {
    transfer.close()
    throw originFailure(`${transfer.label} answered ${transfer.status} to a request without a range`)
  }
  const content: StreamContent = {
    ...description,
    async *stream({ signal }) {
      while (true) {
        const chunk = await transfer.next(signal)
        if (!chunk) return
        yield chunk
      }
    },
    close: () => transfer.close(),
  }
  return withOrigin(content, description.origin)
}

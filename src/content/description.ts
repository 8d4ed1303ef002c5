import type { AnyContent, Content, Description, OpenContext, Store, StoreContext } from './types.ts'

export function isSeekable(content: AnyContent): content is Content {
  return content.size !== undefined
}

/** A copy of all that describes the content, without the means to read it. */
export function descriptionOf(content: Description): Description {
  const { type, name, etag, lastModified, encoding, cacheControl, sha256, originResponse, recordedType } = content
  const { cacheStatus, mayHaveGaps, untrusted } = content
  return {
    type,
    name,
    etag,
    lastModified,
    encoding,
    cacheControl,
    sha256,
    originResponse,
    recordedType,
    cacheStatus,
    mayHaveGaps,
    untrusted,
  }
}

/** What `open` gives for a key that names a folder: a marker for a caller that wants one, and else nothing. */
export function foundFolder(kind: Content['folderMarker'], context: OpenContext | undefined): Content | undefined {
  return context?.folderMarkers ? { size: 0, read: () => new Uint8Array(), folderMarker: kind } : undefined
}

/** Gives `store` an id that `{ ...store }` leaves behind, since a wrapper may serve other content under the same keys. */
export function identified<Some extends Store>(id: string, store: Some): Some {
  return Object.defineProperty(store, 'id', { value: id })
}

/** Says at debug level why `key` is not found. */
export function notFound(key: string, reason: string, context: Pick<StoreContext, 'log'> | undefined): undefined {
  context?.log?.debug({ key, reason }, 'key not found')
  return undefined
}

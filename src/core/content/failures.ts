// Classifies the errors that stores and content throw. The plugin and the cache act only on the fields named here, so a
// custom store that sets them is treated like a built-in store. docs/stores.md describes the fields.

/** The fields of an error that the plugin understands. All of them are optional. */
export interface StoreError extends Error {
  /** The status of the response to the client. The default is 500. */
  statusCode?: number
  /** `FST_CONTENT_FILE_CHANGED` and `FST_CONTENT_ORIGIN_CHANGED` say that the content changed while it was being read. */
  code?: string
  /** The status of the origin's response. */
  originStatus?: number
  /**
   * Whether the source has said that the object is missing or forbidden. If absent, this is inferred from
   * `originStatus`, or else from `statusCode`: 401, 403, 404, 410 and 451 count as refusals.
   */
  refused?: boolean
  /**
   * Whether a cache store threw this error because its origin failed. The plugin may then go on to try other keys for
   * the same request, because the cache may still hold those.
   */
  fromCache?: boolean
}

/** What an error means for the plugin and the cache. */
export interface Failure {
  /**
   * The kind of failure.
   * - `'changed'`: the content changed during the read. Opening the key again may succeed.
   * - `'refused'`: the source works, and says that the object is missing or forbidden. A cache drops its copy.
   * - `'outage'`: the source is not working. A cache may serve a stale copy.
   */
  kind: 'changed' | 'refused' | 'outage'
  /** The status of the response, from 400 to 599. */
  status: number
  originStatus: number | undefined
  /**
   * Whether the error is a 5xx that a cache threw because its origin failed. The plugin then goes on to try other keys
   * for the same request, because the cache may still hold those.
   */
  isCacheOutage: boolean
  /** Whether the error passed through a cache, whatever its status. */
  isFromCache: boolean
  /**
   * Whether the store failed to do its work, so that the next store of a list should be tried. This is false for a
   * refusal, for a fault of the request, and for a limit of this process, which would hit the next store too.
   */
  isStoreFailure: boolean
  /**
   * Whether the plugin itself rejected the request, for example because of a dotfile or a missing password. Such a
   * request is not reported to the app's `onDone` callback.
   */
  isDenial: boolean
  /**
   * Whether repeating the read is pointless. This package's own errors are final, because the built-in stores throw
   * them only after retrying. A 4xx error is also final, because it would recur.
   */
  isFinal: boolean
}

/** The statuses by which a working source says that an object is missing or forbidden. */
export const REFUSING_STATUSES = new Set<unknown>([401, 403, 404, 410, 451])
const CHANGED_CODE = /^FST_CONTENT_(FILE|ORIGIN)_CHANGED$/
const PROCESS_LIMIT_CODE = /^FST_CONTENT_(OVERLOADED|TOO_MANY_FILES)$/
const DENIAL_CODE = /^FST_CONTENT_(FORBIDDEN|LINK_REFUSED|NOT_FOUND|REFUSED|UNAUTHORIZED|WITHDRAWN)$/

/** Classifies any thrown value, which need not be an Error. */
export function classifyError(error: unknown): Failure {
  // Some SDKs give the status as `status`, and Google's as `code`.
  const fields: Partial<StoreError> & { status?: number } = error ?? {}
  const { statusCode, status, code, originStatus, refused, fromCache } = fields
  const stated = Number(statusCode)
  const isRefused = refused ?? REFUSING_STATUSES.has(originStatus ?? statusCode)
  let kind: Failure['kind'] = isRefused ? 'refused' : 'outage'
  if (CHANGED_CODE.test(String(code))) kind = 'changed'
  const responseStatus = stated >= 400 && stated <= 599 ? stated : 500
  return {
    kind,
    status: responseStatus,
    originStatus,
    isCacheOutage: fromCache === true && stated >= 500 && !isRefused,
    isFromCache: fromCache === true,
    isStoreFailure: kind === 'outage' && responseStatus >= 500 && !PROCESS_LIMIT_CODE.test(String(code)),
    isDenial: DENIAL_CODE.test(String(code)),
    isFinal: /^(FST_CONTENT_|4\d\d$)/.test(String(code)) || /^4\d\d$/.test(String(statusCode ?? status)),
  }
}

/** Marks `error` as having passed through a cache, and returns it. */
export function markFromCache(error: unknown): unknown {
  // Do not mark an abort reason. All requests share one DOMException for aborts, so the mark would leak to them.
  if (error instanceof DOMException) return error
  const canHoldFields = (typeof error === 'object' && error !== null) || typeof error === 'function'
  if (canHoldFields) Reflect.set(error, 'fromCache', true)
  return error
}

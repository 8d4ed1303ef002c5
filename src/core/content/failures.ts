// Classifies the errors of stores and content. The plugin and the cache act on nothing else of an error, so a user's own
// store or cache can get the same treatment as ours by setting the same fields. docs/stores.md describes them.

/** The fields of an error that have a meaning. All of them are optional. */
export interface StoreError extends Error {
  /** The status of the response to the client. The default is 500. */
  statusCode?: number
  /** `FST_CONTENT_FILE_CHANGED` and `FST_CONTENT_ORIGIN_CHANGED` say that the content changed while it was being read. */
  code?: string
  /** The status with which an origin answered. */
  originStatus?: number
  /** Whether the source has said that the object is not to be had. Without it, the statuses decide. */
  refused?: boolean
  /** Set by a cache whose origin has failed, and which may still hold other keys. */
  fromCache?: boolean
}

export interface Failure {
  /**
   * - `'changed'`: the content changed during the read. Opening the key again may succeed.
   * - `'refused'`: the source works, and says that the object is not to be had. A cache drops its copy.
   * - `'outage'`: the source is out of order. A cache may serve a stale copy.
   */
  kind: 'changed' | 'refused' | 'outage'
  /** The status of the response, from 400 to 599. */
  status: number
  originStatus: number | undefined
  /** Whether a cache reports a server error of its origin, so that its other keys are still worth asking for. */
  isCacheOutage: boolean
  /** Whether the plugin has turned the request away itself, so that there was no response with content to report. */
  isDenial: boolean
  /** Whether reading the same bytes again would be pointless. Our stores retry by themselves, and a 4xx will not pass. */
  isFinal: boolean
}

/** The statuses by which a source says that an object is not to be had, as opposed to being out of order. */
export const REFUSING_STATUSES = new Set<unknown>([401, 403, 404, 410, 451])
const CHANGED = /^FST_CONTENT_(FILE|ORIGIN)_CHANGED$/
const DENIAL = /^FST_CONTENT_(FORBIDDEN|LINK_REFUSED|NOT_FOUND|REFUSED|UNAUTHORIZED|WITHDRAWN)$/

export function classifyError(error: unknown): Failure {
  // Some SDKs give the status as `status`, and Google's as `code`.
  const { statusCode, status, code, originStatus, refused, fromCache }: StoreError & { status?: number } = Object(error)
  const stated = Number(statusCode)
  const isRefused = refused ?? REFUSING_STATUSES.has(originStatus ?? statusCode)
  return {
    kind: CHANGED.test(String(code)) ? 'changed' : isRefused ? 'refused' : 'outage',
    status: stated >= 400 && stated <= 599 ? stated : 500,
    originStatus,
    isCacheOutage: fromCache === true && stated >= 500 && !isRefused,
    isDenial: DENIAL.test(String(code)),
    isFinal: /^(FST_CONTENT_|4\d\d$)/.test(String(code)) || /^4\d\d$/.test(String(statusCode ?? status)),
  }
}

/** Marks `error` as one that has come through a cache, and gives it back. */
export function markFromCache(error: unknown): unknown {
  // The reason of an abort is one object that all requests share.
  if (!(error instanceof DOMException)) Reflect.set(Object(error), 'fromCache', true)
  return error
}

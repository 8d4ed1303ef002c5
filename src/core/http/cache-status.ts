// The Cache-Status header (RFC 9211). Stores hand it over as text, so that any cache can give one. This is the only file
// that writes or reads that text; all other code works with the value.

const OUR_NAME = 'serve-content'
/** The parameters of the last cache in the list, which is the one nearest to the client. */
const LAST_MEMBER = /[^,]*$/

/** What one cache did with a request. */
export interface CacheStatus {
  /** Why the request went on to the origin. It is absent for a hit. */
  forwarded?: 'uri-miss' | 'stale' | 'partial' | (string & {})
  /** The status with which the origin answered, if it did and the store has told it. */
  forwardStatus?: number
  /** For how many more seconds the answer is fresh. It is negative for a stale one. */
  ttlSeconds?: number
  isStored?: boolean
  /** Whether the answer to another request was used. */
  isCollapsed?: boolean
  /** Why a stale answer was served, if one was. */
  detail?: 'stale-while-revalidate' | 'stale-if-error' | (string & {})
  /** The header of a cache that lies nearer to the origin, which comes first in the list. */
  inner?: string
}

export function formatCacheStatus(status: CacheStatus): string {
  const { forwarded, forwardStatus, ttlSeconds, isStored, isCollapsed, detail, inner } = status
  let text = `${inner ? `${inner}, ` : ''}${OUR_NAME}; ${forwarded ? `fwd=${forwarded}` : 'hit'}`
  if (forwardStatus) text += `; fwd-status=${forwardStatus}`
  if (ttlSeconds !== undefined) text += `; ttl=${ttlSeconds}`
  if (isStored) text += '; stored'
  if (isCollapsed) text += '; collapsed'
  return detail ? `${text}; detail=${detail}` : text
}

/** What the last cache of `header` did. */
export function parseCacheStatus(header: string): Pick<CacheStatus, 'forwarded' | 'isStored' | 'detail'> {
  const parameters = header
    .slice(header.lastIndexOf(',') + 1)
    .split(';')
    .slice(1)
  const values = new Map(parameters.map((parameter) => parameter.trim().split('=', 2) as [string, string | undefined]))
  return { forwarded: values.get('fwd'), isStored: values.has('stored'), detail: values.get('detail') }
}

/**
 * `header` for a response with `status`. A cache states the origin's status without knowing ours, and RFC 9211 wants it
 * only where the two differ. A 304 stays, since it tells a reader that the cached copy was confirmed and not replaced.
 */
export function cacheStatusFor(header: string, status: number): string {
  if (status === 304 || !header.includes('fwd-status')) return header
  return header.replace(LAST_MEMBER, (member) => member.replace(`; fwd-status=${status}`, ''))
}

// Formats and parses the Cache-Status header (RFC 9211). Stores pass the header as text, so that any cache can supply
// it. Only this file reads or writes that text; all other code works with the parsed value.

const OUR_NAME = 'serve-content'
/** Matches the last member of the list, which describes the cache nearest to the client. */
const LAST_MEMBER = /[^,]*$/

/** What one cache did with a request. */
export interface CacheStatus {
  /** Why the request was forwarded to the origin. The field is absent for a hit. */
  forwarded?: 'uri-miss' | 'stale' | 'partial' | (string & {})
  /** The status of the origin's response, if there was a response and the store reported its status. */
  forwardStatus?: number
  /** The remaining freshness lifetime, which is negative for a stale response. */
  ttlSeconds?: number
  /** Whether the cache stored the origin's response. */
  isStored?: boolean
  /** Whether the request reused a response that was being fetched from the origin for another request. */
  isCollapsed?: boolean
  /** Why a stale response was served. The field is absent for a fresh response. */
  detail?: 'stale-while-revalidate' | 'stale-if-error' | (string & {})
  /** The Cache-Status header received from an upstream cache. It is put before this cache's entry in the header. */
  inner?: string
}

export function formatCacheStatus(status: CacheStatus): string {
  const { forwarded, forwardStatus, ttlSeconds, isStored, isCollapsed, detail, inner } = status
  let text = inner ? `${inner}, ${OUR_NAME}` : OUR_NAME
  text += forwarded ? `; fwd=${forwarded}` : '; hit'
  if (forwardStatus) text += `; fwd-status=${forwardStatus}`
  if (ttlSeconds !== undefined) text += `; ttl=${ttlSeconds}`
  if (isStored) text += '; stored'
  if (isCollapsed) text += '; collapsed'
  return detail ? `${text}; detail=${detail}` : text
}

/** Returns what the last cache listed in `header` did with the request. */
export function parseCacheStatus(header: string): Pick<CacheStatus, 'forwarded' | 'isStored' | 'detail'> {
  const parameters = header
    .slice(header.lastIndexOf(',') + 1)
    .split(';')
    .slice(1)
  const values = new Map(parameters.map((parameter) => parameter.trim().split('=', 2) as [string, string | undefined]))
  return { forwarded: values.get('fwd'), isStored: values.has('stored'), detail: values.get('detail') }
}

/**
 * Removes the `fwd-status` parameter (the origin's status) from `header` if it equals the `status` sent to the client.
 * RFC 9211 needs the parameter only if the two differ. This is done here because the cache store that wrote the header
 * does not know the final status. `fwd-status=304` is always kept, because it shows that the cached copy was
 * revalidated rather than replaced.
 */
export function cacheStatusFor(header: string, status: number): string {
  if (status === 304 || !header.includes('fwd-status')) return header
  return header.replace(LAST_MEMBER, (member) => member.replace(`; fwd-status=${status}`, ''))
}

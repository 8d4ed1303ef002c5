// Evaluates the headers of conditional requests (RFC 9110 section 13).
import type { IncomingHttpHeaders } from 'node:http'
import { parseHttpDate } from './dates.ts'
import { parseTagList, strongMatch, weakMatch } from './entity-tags.ts'

/** The validators of the current representation. */
export interface Validators {
  etag: string | undefined
  /** The modification time in milliseconds since the epoch, rounded down to a whole second. */
  modifiedAt: number | undefined
}

/** The result of a condition that does not hold: a 304 or a 412 response. */
export type Unmet = { kind: 'not-modified' } | { kind: 'precondition-failed' }

/**
 * Evaluates the conditions of a GET or HEAD request in the order of RFC 9110 section 13.2.2. Returns `undefined` if the
 * request should proceed.
 */
export function checkConditions(headers: IncomingHttpHeaders, current: Validators): Unmet | undefined {
  const isUnchanged =
    ifMatch(headers['if-match'], current) ?? ifUnmodifiedSince(headers['if-unmodified-since'], current)
  if (isUnchanged === false) return { kind: 'precondition-failed' }
  const isChanged =
    ifNoneMatch(headers['if-none-match'], current) ?? ifModifiedSince(headers['if-modified-since'], current)
  return isChanged === false ? { kind: 'not-modified' } : undefined
}

// Each of the next four functions returns whether its condition holds, or `undefined` if the condition does not apply.

/** Evaluates If-Match (section 13.1.1). */
function ifMatch(header: string | undefined, { etag }: Validators): boolean | undefined {
  if (!header) return undefined
  return header === '*' || parseTagList(header).some((tag) => strongMatch(tag, etag))
}

/** Evaluates If-None-Match (section 13.1.2). */
function ifNoneMatch(header: string | undefined, { etag }: Validators): boolean | undefined {
  if (!header) return undefined
  return header !== etag && header !== '*' && !parseTagList(header).some((tag) => weakMatch(tag, etag))
}

/** Evaluates If-Modified-Since (section 13.1.3). */
function ifModifiedSince(header: string | undefined, { modifiedAt }: Validators): boolean | undefined {
  const since = parseHttpDate(header)
  return since === undefined || modifiedAt === undefined ? undefined : modifiedAt > since
}

/** Evaluates If-Unmodified-Since (section 13.1.4). */
function ifUnmodifiedSince(header: string | undefined, current: Validators): boolean | undefined {
  const isModified = ifModifiedSince(header, current)
  return isModified === undefined ? undefined : !isModified
}

/**
 * Evaluates If-Range (section 13.1.5), and returns whether the Range header should be honoured. If the client sent
 * If-Range, its ETag or date must match the current version exactly.
 */
export function ifRange(header: string | string[] | undefined, { etag, modifiedAt }: Validators): boolean {
  if (header === undefined) return true
  const validator = String(header)
  return strongMatch(validator, etag) || (modifiedAt !== undefined && parseHttpDate(validator) === modifiedAt)
}

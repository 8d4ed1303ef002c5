import type { IncomingHttpHeaders } from 'node:http'
import { parseHttpDate } from './dates.ts'
import { parseTagList, strongMatch, weakMatch } from './entity-tags.ts'

export interface Validators {
  etag: string | undefined
  /** Epoch milliseconds, in whole seconds. */
  modifiedAt: number | undefined
}

export type Unmet = { kind: 'not-modified' } | { kind: 'precondition-failed' }

/** Evaluates the conditions of a GET or HEAD in the order of RFC 9110 section 13.2.2; `undefined` means "go on". */
export function checkConditions(headers: IncomingHttpHeaders, current: Validators): Unmet | undefined {
  const unchanged = ifMatch(headers['if-match'], current) ?? ifUnmodifiedSince(headers['if-unmodified-since'], current)
  if (unchanged === false) return { kind: 'precondition-failed' }
  const changed =
    ifNoneMatch(headers['if-none-match'], current) ?? ifModifiedSince(headers['if-modified-since'], current)
  return changed === false ? { kind: 'not-modified' } : undefined
}

// Each of these says whether its condition holds, or gives `undefined` where it does not apply.

/** Section 13.1.1. */
function ifMatch(header: string | undefined, { etag }: Validators): boolean | undefined {
  if (!header) return undefined
  return header === '*' || parseTagList(header).some((tag) => strongMatch(tag, etag))
}

/** Section 13.1.2. */
function ifNoneMatch(header: string | undefined, { etag }: Validators): boolean | undefined {
  if (!header) return undefined
  return header !== etag && header !== '*' && !parseTagList(header).some((tag) => weakMatch(tag, etag))
}

/** Section 13.1.3. */
function ifModifiedSince(header: string | undefined, { modifiedAt }: Validators): boolean | undefined {
  const since = parseHttpDate(header)
  return since === undefined || modifiedAt === undefined ? undefined : modifiedAt > since
}

/** Section 13.1.4. */
function ifUnmodifiedSince(header: string | undefined, current: Validators): boolean | undefined {
  const modified = ifModifiedSince(header, current)
  return modified === undefined ? undefined : !modified
}

/** Section 13.1.5: a range applies only to exactly the version that the client has the rest of. */
export function ifRange(header: string | string[] | undefined, { etag, modifiedAt }: Validators): boolean {
  if (header === undefined) return true
  const validator = String(header)
  return strongMatch(validator, etag) || (modifiedAt !== undefined && parseHttpDate(validator) === modifiedAt)
}

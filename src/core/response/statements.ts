// Settles who outranks whom where an app has described its content in several ways. For every field, the first of these
// that states it counts:
//
//   1. the headers that the handler or a hook has set
//   2. the options of `sendContent`, or the plugin's `cacheControl` and `download`
//   3. the `metadata` hook
//   4. the `headers` option and `_headers`
//
// A field that none of them states is left to the content itself, and then to the plugin's defaults.
import type { FastifyReply } from 'fastify'
import type { GivenMetadata } from '../content/types.ts'
import type { DispositionKind } from '../http/disposition.ts'
import type { ResolvedType } from '../media-type/choose.ts'
import { toStoredType } from '../media-type/resolve.ts'
import type { SendContentOptions } from './options.ts'

type Headers = ReturnType<FastifyReply['getHeaders']>

/** What the app says of some content. */
export interface Statement {
  type?: ResolvedType
  name?: string | null
  etag?: unknown
  /** A date, or the text of a header. */
  lastModified?: Date | { header: string } | null
  encoding?: unknown
  sha256?: string | null
  lifetime?: Lifetime
  expires?: unknown
  disposition?: Disposition
}

/** `isSet` says that the header is on the reply already. A rule that takes the default back gives `none`. */
export type Lifetime = { kind: 'header'; value: unknown; isSet?: boolean } | { kind: 'max-age' } | { kind: 'none' }

type Disposition = { by: 'handler' } | { by: 'option'; kind: DispositionKind } | { by: 'rule'; header: string }

/** The parties other than the handler. Most responses have none. */
export interface Parties {
  options?: SendContentOptions
  /** What the `metadata` hook gave. */
  hookMetadata?: GivenMetadata | null
  /** What the rules say of this content, by header names in lower case. An empty value takes a default back. */
  ruleHeaders?: Map<string, string>
}

export function settleStatements(headers: Headers, { options, hookMetadata, ruleHeaders }: Parties): Statement {
  let settled = ofHandler(headers)
  if (options) settled = over(settled, ofOptions(options))
  if (hookMetadata) settled = over(settled, ofMetadata(hookMetadata, false))
  if (ruleHeaders?.size) settled = over(settled, ofRules(ruleHeaders))
  return settled
}

function over(higher: Statement, lower: Statement): Statement {
  return {
    type: higher.type ?? lower.type,
    name: higher.name ?? lower.name,
    etag: higher.etag ?? lower.etag,
    lastModified: higher.lastModified ?? lower.lastModified,
    encoding: higher.encoding ?? lower.encoding,
    sha256: higher.sha256 ?? lower.sha256,
    lifetime: higher.lifetime ?? lower.lifetime,
    expires: higher.expires ?? lower.expires,
    disposition: higher.disposition ?? lower.disposition,
  }
}

function ofHandler(headers: Headers): Statement {
  const { etag, expires, 'last-modified': modified, 'cache-control': cacheControl } = headers
  return {
    type: toStoredType(headers['content-type'], true),
    name: undefined,
    etag,
    lastModified: modified === undefined ? undefined : { header: String(modified) },
    encoding: headers['content-encoding'],
    sha256: undefined,
    lifetime: cacheControl ? { kind: 'header', value: cacheControl, isSet: true } : undefined,
    expires,
    disposition: headers['content-disposition'] ? { by: 'handler' } : undefined,
  }
}

function ofOptions(options: SendContentOptions): Statement {
  const statement = ofMetadata(options, true)
  if (options.maxAge !== undefined) statement.lifetime ??= { kind: 'max-age' }
  if (options.download) statement.disposition = { by: 'option', kind: 'attachment' }
  else if (options.inline) statement.disposition = { by: 'option', kind: 'inline' }
  return statement
}

/** A placeholder such as `application/octet-stream` counts as a type only where somebody has written it on purpose. */
function ofMetadata(metadata: GivenMetadata, placeholderCounts: boolean): Statement {
  const { type, name, etag, lastModified, encoding, sha256, cacheControl } = metadata
  const lifetime: Lifetime | undefined = cacheControl ? { kind: 'header', value: cacheControl } : undefined
  return { type: toStoredType(type, placeholderCounts), name, etag, lastModified, encoding, sha256, lifetime }
}

function ofRules(headers: Map<string, string>): Statement {
  const cacheControl = headers.get('cache-control')
  const disposition = headers.get('content-disposition')
  const removal: Lifetime | undefined = cacheControl === '' ? { kind: 'none' } : undefined
  return {
    type: toStoredType(headers.get('content-type'), true),
    encoding: headers.get('content-encoding'),
    lifetime: cacheControl ? { kind: 'header', value: cacheControl } : removal,
    expires: headers.get('expires'),
    disposition: disposition ? { by: 'rule', header: disposition } : undefined,
  }
}

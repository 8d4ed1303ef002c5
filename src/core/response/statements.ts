// Decides which value wins when an app has described its content in several ways. Each field comes from the first of
// these sources that states it:
//
//   1. the headers that the handler or a hook has set
//   2. the options of `sendContent`, or the plugin's `cacheControl` and `download`
//   3. the `metadata` hook
//   4. the `headers` option and `_headers`
//
// A field that none of them states comes from the content itself, and failing that from the plugin's defaults.
import type { FastifyReply } from 'fastify'
import type { GivenMetadata } from '../content/types.ts'
import type { DispositionKind } from '../http/disposition.ts'
import type { ResolvedType } from '../media-type/choose.ts'
import { toStoredType } from '../media-type/resolve.ts'
import type { SendContentOptions } from './options.ts'

type Headers = ReturnType<FastifyReply['getHeaders']>

/**
 * The metadata that the app has stated for some content, through response headers, options, the `metadata` hook or
 * header rules. A statement holds the values from one of these sources, or the merged values from several.
 */
export interface Statement {
  type?: ResolvedType
  name?: string | null
  etag?: unknown
  /** The modification date, or the text of a Last-Modified header. */
  lastModified?: Date | { header: string } | null
  encoding?: unknown
  sha256?: string | null
  lifetime?: Lifetime
  expires?: unknown
  disposition?: Disposition
}

/**
 * How the app has chosen the freshness lifetime.
 * - `header`: it gave a Cache-Control value. `isSet` means that the header is already on the reply.
 * - `max-age`: it passed the `maxAge` option to `sendContent`.
 * - `none`: a rule removed the default Cache-Control.
 */
export type Lifetime = { kind: 'header'; value: unknown; isSet?: boolean } | { kind: 'max-age' } | { kind: 'none' }

type Disposition = { by: 'handler' } | { by: 'option'; kind: DispositionKind } | { by: 'rule'; header: string }

/**
 * The ways in which an app can describe content, other than by setting headers on the reply. Most responses use none of
 * them.
 */
export interface Parties {
  options?: SendContentOptions
  /** The result of the `metadata` hook. */
  hookMetadata?: GivenMetadata | null
  /**
   * The response headers that the rules in the `headers` option and the `_headers` file assign to this content. The
   * keys are lower-case header names. An empty value removes the plugin's default for that header.
   */
  ruleHeaders?: Map<string, string>
}

/**
 * Merges the metadata that the app has given in the reply's `headers`, the options, the `metadata` hook and the header
 * rules. For each field, the first of these sources that has a value wins.
 */
export function settleStatements(headers: Headers, { options, hookMetadata, ruleHeaders }: Parties): Statement {
  let settled = statementFromHandler(headers)
  if (options) settled = mergeStatements(settled, statementFromOptions(options))
  if (hookMetadata) settled = mergeStatements(settled, statementFromMetadata(hookMetadata, false))
  if (ruleHeaders?.size) settled = mergeStatements(settled, statementFromRules(ruleHeaders))
  return settled
}

function mergeStatements(higher: Statement, lower: Statement): Statement {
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

function statementFromHandler(headers: Headers): Statement {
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

function statementFromOptions(options: SendContentOptions): Statement {
  const statement = statementFromMetadata(options, true)
  if (options.maxAge !== undefined) statement.lifetime ??= { kind: 'max-age' }
  if (options.download) statement.disposition = { by: 'option', kind: 'attachment' }
  else if (options.inline) statement.disposition = { by: 'option', kind: 'inline' }
  return statement
}

/**
 * Converts metadata from the app into a `Statement`. A type that usually means "unknown", such as
 * `application/octet-stream`, is dropped unless `acceptsPlaceholder` is true. Pass true only if the type was chosen
 * deliberately, as it is in the `type` option.
 */
function statementFromMetadata(metadata: GivenMetadata, acceptsPlaceholder: boolean): Statement {
  const { type, name, etag, lastModified, encoding, sha256, cacheControl } = metadata
  const lifetime: Lifetime | undefined = cacheControl ? { kind: 'header', value: cacheControl } : undefined
  return { type: toStoredType(type, acceptsPlaceholder), name, etag, lastModified, encoding, sha256, lifetime }
}

function statementFromRules(headers: Map<string, string>): Statement {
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

// How a URL spells a key, and the redirects from one spelling to another. None of them can lead to another host.
//
// An app's routes and hooks guard URLs, not keys. So a key is served at one URL only, and a client that spells it in
// another way is sent there, where the guards see its request.

import { unescape as percentDecode } from 'node:querystring'
import type { FastifyRequest, RouteShorthandOptions } from 'fastify'
import { pathOf, queryOf } from '../core/http/url.ts'

/** An empty or dot segment before the last. */
export const UNTIDY = /(^|\/)\.{0,2}\//
const ENCODED_SLASH = /%2f/gi
/** `@` and its like. The router keeps them apart from their escapes in a route, but not in a wildcard. */
const ESCAPED_DELIMITER = /%(2[46bc]|3[abd]|40)/gi
/** A client would resolve a dot segment, so the slash after it, or else the one before, has to be written as `%2F`. */
const SLASH_OF_DOT_SEGMENT = /(?<=(?:^|\/)\.\.?)\/|\/(?=\.\.?$)/g

/** The last value of a query parameter. */
export function queryValue({ query }: FastifyRequest, name: string): string | undefined {
  const value = [(query as Record<string, unknown> | undefined)?.[name]].flat().at(-1)
  return typeof value === 'string' ? value : undefined
}

/** Whether the client wrote a slash of `key` as `%2F` without need. One in a parameter of the prefix is not in the key. */
export function hasEncodedSlash(request: FastifyRequest, key: string): boolean {
  const { url, originalUrl } = request
  // Where `rewriteUrl` has put it there, it is the app's own spelling.
  if (originalUrl.search(ENCODED_SLASH) < 0) return false
  const path = pathOf(url)
  const inKey = count(path, ENCODED_SLASH) - slashesInParameters(request)
  const own = `/${encodeKey(key).toLowerCase()}`
  return inKey > count(own, ENCODED_SLASH) || (inKey > 0 && !path.toLowerCase().endsWith(own))
}

/** Whether the request has passed by another route, such as `/@staff/*`, by writing `%40` for its `@`. */
export function hasEscapedRoute(
  { server, method, url, params }: FastifyRequest,
  constraints: RouteShorthandOptions['constraints'],
): boolean {
  if (!url.includes('%')) return false
  const path = pathOf(url)
  const plain = path.replace(ESCAPED_DELIMITER, decodeURIComponent)
  const other = plain === path ? undefined : server.findRoute({ method, url: plain, constraints })
  return Boolean(other) && other?.params['*'] !== (params as { '*'?: string })['*']
}

/** Whether a parameter of the prefix is `.` or `..`, with which a proxy in front would have seen another path. */
export function hasDotParameter({ params }: FastifyRequest): boolean {
  return Object.entries(params as object).some(
    ([name, value]) => name !== '*' && /(^|[/\\])\.\.?([/\\;]|$)/.test(value),
  )
}

/** The one URL of `key`, relative to the request. */
export function urlOfKey({ url, originalUrl, routeOptions }: FastifyRequest, key: string): string {
  const depth = count(localPathOf(url), /\//g) - count(routeOptions.url ?? '', /\//g)
  return `./${'../'.repeat(Math.max(depth, 0))}${encodeKey(key)}${queryOf(originalUrl)}`
}

/**
 * The request's URL without `//`, `/./` or a `%2F` in the key, or `undefined` if it has none of them.
 * It starts at the root, since a client that sends such a path would resolve a relative one in its own way.
 */
export function tidyUrl(request: FastifyRequest): string | undefined {
  const path = localPathOf(request.originalUrl)
  let kept = slashesInParameters(request)
  const slashed = path.replace(ENCODED_SLASH, (escaped) => (kept-- > 0 ? escaped : '/'))
  if (/\/(\.|%2e){2}(\/|$)/i.test(slashed)) return undefined
  const tidy = slashed.replace(/\/(?:(?:\.|%2e)?\/|(?:\.|%2e)$)+/gi, '/')
  return tidy === path ? undefined : tidy + queryOf(request.originalUrl)
}

/** The path of the request up to its key, without the slash, and the segments after that as the client has spelled them. */
export function splitAtMount({ url, routeOptions }: FastifyRequest): [mount: string, segments: string[]] {
  const segments = localPathOf(url).replace(/\/$/, '').split('/')
  const mount = segments.splice(0, count(routeOptions.url?.replace(/\/?\*?$/, '/') ?? '/', /\//g))
  return [mount.join('/'), segments.map((segment) => percentDecode(segment))]
}

/** The request's URL without the slash after its path. */
export function withoutTrailingSlash({ originalUrl }: FastifyRequest, relative: boolean | undefined): string {
  const path = localPathOf(originalUrl).replace(/\/$/, '')
  return (relative ? `..${path.slice(path.lastIndexOf('/'))}` : path.replace(/^\/*/, '/')) + queryOf(originalUrl)
}

/** The request's URL with a slash after its path. */
export function withTrailingSlash({ originalUrl }: FastifyRequest, relative: boolean | undefined): string {
  const path = localPathOf(originalUrl)
  const target = relative ? `./${path.slice(path.lastIndexOf('/') + 1)}` : path.replace(/^\/*/, '/')
  return target.replace(/\/?$/, '/') + queryOf(originalUrl)
}

function encodeKey(key: string): string {
  return encodeURI(key).replace(/[#?]/g, encodeURIComponent).replace(SLASH_OF_DOT_SEGMENT, '%2F')
}

function slashesInParameters({ params }: FastifyRequest): number {
  return count(Object.values({ ...(params as object), '*': '' }).join(''), /\//g)
}

function count(text: string, pattern: RegExp): number {
  return text.match(pattern)?.length ?? 0
}

/** Without the host of an absolute URL, and without the backslashes that a browser would read as slashes. */
function localPathOf(url: string): string {
  return pathOf(url)
    .replace(/^[a-z]+:\/\/[^/]*/i, '')
    .replaceAll('\\', '%5C')
}

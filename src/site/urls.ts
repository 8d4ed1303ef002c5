// Converts between keys and the URLs that spell them, and builds the redirects from one spelling to another. None of
// these redirects can lead to another host.
//
// An app's routes and hooks protect URLs, not keys, so each key is served at only one URL. A client that uses another
// spelling, such as `/a%2Fb` for `/a/b`, is redirected to the key's one URL, so the app's routes and hooks see the
// request.

import { unescape as percentDecode } from 'node:querystring'
import type { FastifyRequest, RouteShorthandOptions } from 'fastify'
import { pathOf, queryOf } from '../core/http/url.ts'

/** Matches an empty segment or a dot segment anywhere before the last segment. */
export const UNTIDY_SEGMENT = /(^|\/)\.{0,2}\//
const ENCODED_SLASH = /%2f/gi
/**
 * Matches the percent-escapes of `$&+,:;=@`. The router does not decode these when it matches the fixed text of a
 * route, so `/%40staff` misses the route `/@staff`. In a wildcard, `%40` and `@` mean the same.
 */
const ESCAPED_DELIMITER = /%(2[46bc]|3[abd]|40)/gi
/**
 * Matches the slash after a `.` or `..` segment of a key, or the slash before it if that segment is the last. This
 * slash must be written as `%2F`, as in `a/..%2Fb` or `a%2F..`. Otherwise a client would resolve the dot segment and
 * request a different path.
 */
const SLASH_OF_DOT_SEGMENT = /(?<=(?:^|\/)\.\.?)\/|\/(?=\.\.?$)/g

/** Returns the last value of a query parameter. */
export function queryValue({ query }: FastifyRequest, name: string): string | undefined {
  const value = [(query as Record<string, unknown> | undefined)?.[name]].flat().at(-1)
  return typeof value === 'string' ? value : undefined
}

/**
 * Returns whether the client wrote `%2F` where the canonical URL of `key` has a plain `/`, as in `a%2Fb` for `a/b`. A
 * `%2F` inside a route parameter, such as `:user` in `/:user/`, is ignored, because it is not part of the key.
 */
export function hasEncodedSlash(request: FastifyRequest, key: string): boolean {
  const { url, originalUrl } = request
  // Check the original URL, because a `%2F` that `rewriteUrl` introduced is the app's spelling, not the client's.
  if (originalUrl.search(ENCODED_SLASH) < 0) return false
  const path = pathOf(url)
  const escapesInKey = countMatches(path, ENCODED_SLASH) - slashesInParameters(request)
  const canonicalPath = `/${encodeKey(key).toLowerCase()}`
  return (
    escapesInKey > countMatches(canonicalPath, ENCODED_SLASH) ||
    (escapesInKey > 0 && !path.toLowerCase().endsWith(canonicalPath))
  )
}

/** Returns whether the request has bypassed another route, such as `/@staff/*`, by writing `%40` for `@`. */
export function hasEscapedRoute(
  { server, method, url, params }: FastifyRequest,
  constraints: RouteShorthandOptions['constraints'],
): boolean {
  if (!url.includes('%')) return false
  const path = pathOf(url)
  const unescapedPath = path.replace(ESCAPED_DELIMITER, decodeURIComponent)
  const otherRoute = unescapedPath === path ? undefined : server.findRoute({ method, url: unescapedPath, constraints })
  return Boolean(otherRoute) && otherRoute?.params['*'] !== (params as { '*'?: string })['*']
}

/**
 * Returns whether a parameter of the route's prefix, such as `:user` in `/:user/`, contains `.` or `..` as a segment. A
 * proxy in front of the app would have resolved that segment, and so applied its access checks to a different path.
 */
export function hasDotParameter({ params }: FastifyRequest): boolean {
  return Object.entries(params as object).some(
    ([name, value]) => name !== '*' && /(^|[/\\])\.\.?([/\\;]|$)/.test(value),
  )
}

/** Returns the canonical URL of `key`. The result is relative to the request's URL, and keeps the request's query. */
export function urlOfKey({ url, originalUrl, routeOptions }: FastifyRequest, key: string): string {
  const depth = countMatches(localPathOf(url), /\//g) - countMatches(routeOptions.url ?? '', /\//g)
  return `./${'../'.repeat(Math.max(depth, 0))}${encodeKey(key)}${queryOf(originalUrl)}`
}

/**
 * Returns the request's URL with each `//`, each `/./` and each `%2F` of the key replaced by `/`. Returns `undefined`
 * if the URL has none of these, or has a `..` segment. The result is an absolute path, because clients differ in how
 * they resolve a relative reference against an untidy URL.
 */
export function tidyUrl(request: FastifyRequest): string | undefined {
  const path = localPathOf(request.originalUrl)
  // Keep each `%2F` that is inside a route parameter, such as `:user` in `/:user/`. Parameters come before the key, so
  // the escapes to keep are the first ones in the path.
  let escapesToKeep = slashesInParameters(request)
  const slashed = path.replace(ENCODED_SLASH, (escaped) => {
    if (escapesToKeep === 0) return '/'
    escapesToKeep--
    return escaped
  })
  if (/\/(\.|%2e){2}(\/|$)/i.test(slashed)) return undefined
  const tidy = slashed.replace(/\/(?:(?:\.|%2e)?\/|(?:\.|%2e)$)+/gi, '/')
  return tidy === path ? undefined : tidy + queryOf(request.originalUrl)
}

/**
 * Splits the request's path into the mount point and the key's segments. The mount point has no trailing slash. Each
 * segment is decoded after the split, so a `%2F` stays inside its segment.
 */
export function splitAtMount({ url, routeOptions }: FastifyRequest): [mount: string, segments: string[]] {
  const segments = localPathOf(url).replace(/\/$/, '').split('/')
  const routePrefix = routeOptions.url?.replace(/\/?\*?$/, '/') ?? '/'
  const mount = segments.splice(0, countMatches(routePrefix, /\//g))
  return [mount.join('/'), segments.map((segment) => percentDecode(segment))]
}

/** Returns the request's URL without the trailing slash of its path. */
export function urlWithoutTrailingSlash({ originalUrl }: FastifyRequest, isRelative: boolean | undefined): string {
  const path = localPathOf(originalUrl).replace(/\/$/, '')
  const target = isRelative ? `..${path.slice(path.lastIndexOf('/'))}` : path.replace(/^\/*/, '/')
  return target + queryOf(originalUrl)
}

/** Returns the request's URL with a trailing slash added to its path. */
export function urlWithTrailingSlash({ originalUrl }: FastifyRequest, isRelative: boolean | undefined): string {
  const path = localPathOf(originalUrl)
  const target = isRelative ? `./${path.slice(path.lastIndexOf('/') + 1)}` : path.replace(/^\/*/, '/')
  return target.replace(/\/?$/, '/') + queryOf(originalUrl)
}

/** Percent-encodes `key` for the path of a URL, in its canonical spelling. */
function encodeKey(key: string): string {
  return encodeURI(key).replace(/[#?]/g, encodeURIComponent).replace(SLASH_OF_DOT_SEGMENT, '%2F')
}

/** Counts the slashes in the decoded parameters of the prefix. The client must have written each of them as `%2F`. */
function slashesInParameters({ params }: FastifyRequest): number {
  return countMatches(Object.values({ ...(params as object), '*': '' }).join(''), /\//g)
}

function countMatches(text: string, pattern: RegExp): number {
  return text.match(pattern)?.length ?? 0
}

/** Returns the path of `url` without any scheme and host. Backslashes are escaped, as browsers read them as slashes. */
function localPathOf(url: string): string {
  return pathOf(url)
    .replace(/^[a-z]+:\/\/[^/]*/i, '')
    .replaceAll('\\', '%5C')
}

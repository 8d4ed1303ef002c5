// Applies the rules of `_redirects` to a request: finds the matching rule, and turns it into a redirect, a rewrite or
// an error.

import { unescape as percentDecode } from 'node:querystring'
import { Refused, Unauthorized, Withdrawn } from '../core/errors.ts'
import { pathOf, queryOf } from '../core/http/url.ts'
import type { Resolution } from '../core/response/deliver.ts'
import type { Selection } from '../core/response/representation.ts'
import { isUrlOf } from './aliases.ts'
import type { Refusal } from './guards.ts'
import { allowsSubstitute, asErrorPage, openFirst, openNotFound, turnsOf, unlessGuarded } from './lookup.ts'
import { basicChallenge } from './passwords.ts'
import { type Match, segmentsOf } from './path-table.ts'
import { findRedirect, isRedirectStatus, locationOf, type Redirect, targetOf } from './redirects.ts'
import type { SiteRequest } from './site.ts'
import { hasEscapedRoute, splitAtMount, UNTIDY_SEGMENT, urlOfKey } from './urls.ts'

/** Returns the first rule of `_redirects` that matches the request. A `%2F` in the URL does not end a segment. */
export function ruleFor(siteRequest: SiteRequest, key: string): Match<Redirect> | undefined {
  const { request, encodedSlash, link, rules } = siteRequest
  if (!rules?.redirects.size) return undefined
  const segments = encodedSlash && !link ? splitAtMount(request)[1] : segmentsOf(key)
  const match = findRedirect(rules.redirects.rules, segments, key.endsWith('/'), queryOf(request.url).slice(1))
  // Ignore a redirect to the request's own URL, which would loop. For example, the rule `/docs /docs/ 301!` also
  // matches a request for `/docs/`, because matching ignores a trailing slash.
  const isLoop = match && isRedirectStatus(match.rule.status) && locationFor(siteRequest, match) === request.url
  // An exception is a rule that rewrites a path to itself. Its path is served as if no rule matched.
  return isLoop || match?.rule.isException ? undefined : match
}

/**
 * Returns whether a forced rule (one with `!`) serves something else in place of the file `key`. A redirect to another
 * URL of the same file, such as `/index.html / 301!`, does not count, because the client still gets the file.
 */
export function isShadowedByRule({ rules, site }: SiteRequest, key: string): boolean {
  if (!rules?.redirects.size || key.endsWith('/')) return false
  const match = findRedirect(rules.redirects.rules, segmentsOf(key), false, '')
  if (!match?.rule.isForced) return false
  const target = match.rule.status < 400 && !match.rule.to.origin ? targetOf(match) : undefined
  return !target || !isUrlOf(target.key, key, site)
}

/**
 * Returns the Location of a redirect rule. If the request came by a signed link that also grants access to the target,
 * the Location keeps the link's signature.
 */
function locationFor({ request, link }: SiteRequest, match: Match<Redirect>): string | undefined {
  const keepSignature = (path: string): string => {
    // A signed link to the folder `/docs/` does not cover the path `/docs`. So also try the path with a trailing slash.
    // A redirect to `/docs` then keeps the signature, and goes to `/docs/<signature>/`.
    const covered = [path, `${path}/`].find((each) => link?.covers(percentDecode(each).slice(1)))
    return link && covered ? `/${link.withSignature(covered.slice(1))}` : path
  }
  const [mount] = splitAtMount(request)
  return locationOf(match, { mount, path: pathOf(request.url), query: queryOf(request.url).slice(1), keepSignature })
}

/** Returns the redirect, rewritten content or error that a rule calls for, or `undefined` if the rule cannot apply. */
export async function followRule(
  siteRequest: SiteRequest,
  match: Match<Redirect>,
  key: string,
): Promise<Resolution | undefined> {
  const { request } = siteRequest
  const { status, isPattern } = match.rule
  // While the origin behind a cache is down, skip redirect and error rules. The origin may have a file at this path,
  // which would take precedence over the rule.
  if (siteRequest.outage.hasFailed && status !== 200) return undefined
  if (isRedirectStatus(status)) {
    const location = locationFor(siteRequest, match)
    return location === undefined ? undefined : { kind: 'redirect', status, location }
  }

  const target = targetOf(match)
  // If the URL has needless escapes, such as `%2F` for `/` or `%40` for `@`, redirect to the canonical URL first. The
  // escapes may have bypassed the app's own routes and hooks for that URL.
  const hasEscapeInTarget = siteRequest.encodedSlash && target?.isFixed === false
  if (hasEscapeInTarget || hasEscapedRoute(request, siteRequest.site.options.constraints)) {
    return { kind: 'redirect', status: 302, location: urlOfKey(request, siteRequest.link?.withSignature(key) ?? key) }
  }
  if (status !== 200) return resolveRefusal(siteRequest, { kind: 'rule', match }, key)
  if (!target || !(await allowsSubstitute(siteRequest, key))) return undefined
  const page = await openTarget(siteRequest, target.key)
  return page && { ...page, isFallbackPage: page.isFallbackPage || (isPattern && target.isFixed) }
}

/** Returns the error page, or throws the error, for a request that a password or a rule has refused. */
export async function resolveRefusal(siteRequest: SiteRequest, refusal: Refusal, key: string): Promise<Resolution> {
  if (refusal.kind === 'password') {
    siteRequest.alwaysHeaders.note('www-authenticate', basicChallenge(refusal.realm))
    throw new Unauthorized()
  }
  const { match } = refusal
  const status = match?.rule.status ?? 404
  // A 401 must name a scheme (RFC 9110 section 15.5.2). Bearer is used because browsers then show the page instead of a
  // password prompt.
  if (status === 401) siteRequest.alwaysHeaders.note('www-authenticate', 'Bearer')
  const target = match && targetOf(match)
  const page = target && (await unlessGuarded(siteRequest, await openTarget(siteRequest, target.key)))
  if (page) return asErrorPage(page, status)
  if (status === 404) return asErrorPage(await openNotFound({ ...siteRequest, encodedSlash: false }, key), status)
  const error = status < 404 ? new Refused() : new Withdrawn()
  throw Object.assign(error, { statusCode: status })
}

/**
 * Opens the file that a rule points to. Returns `undefined` if `key` has an empty, `.` or `..` segment. The
 * `encodedSlash` flag says that the client wrote `%2F` in its URL. The flag is cleared here, because the key to open is
 * the rule's target and not the client's URL.
 */
async function openTarget(siteRequest: SiteRequest, key: string): Promise<Selection | undefined> {
  // `UNTIDY_SEGMENT` checks a segment only if a slash follows it, so add a slash after the last segment. The empty key
  // is valid, and is replaced by a dummy name so that it does not count as an empty segment.
  if (UNTIDY_SEGMENT.test(`${key.replace(/\/$/, '') || 'root'}/`)) return undefined
  return openPage({ ...siteRequest, encodedSlash: false }, key)
}

/**
 * Opens the file that a client would finally get for `key`. This tries the key itself, the key with each extension, and
 * the index files of that folder. It never returns a listing.
 */
async function openPage(siteRequest: SiteRequest, key: string): Promise<Selection | undefined> {
  const { extensions, indexes } = siteRequest.site
  const name = key.replace(/\/$/, '')
  for (const backends of turnsOf(siteRequest)) {
    const file = name ? await openFirst(siteRequest, name, ['', ...extensions], backends) : undefined
    const page = file ?? (await openFirst(siteRequest, name && `${name}/`, indexes, backends))
    if (page) return page
  }
  return undefined
}

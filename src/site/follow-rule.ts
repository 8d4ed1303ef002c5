// Applies `_redirects` to a request.

import { unescape as percentDecode } from 'node:querystring'
import { Refused, Unauthorized, Withdrawn } from '../core/errors.ts'
import { pathOf, queryOf } from '../core/http/url.ts'
import type { Resolution } from '../core/response/deliver.ts'
import type { Selection } from '../core/response/representation.ts'
import { isUrlOf } from './aliases.ts'
import type { Refusal } from './guards.ts'
import { asError, mayStandIn, openFirst, openNotFound, unlessGuarded } from './lookup.ts'
import { type Match, segmentsOf } from './path-table.ts'
import { findRedirect, isRedirect, locationOf, type Redirect, targetOf } from './redirects.ts'
import type { SiteRequest } from './site.ts'
import { hasEscapedRoute, splitAtMount, UNTIDY, urlOfKey } from './urls.ts'

/** The first rule of `_redirects` for the request. A `%2F` in it does not end a segment. */
export function ruleFor(siteRequest: SiteRequest, key: string): Match<Redirect> | undefined {
  const { request, encodedSlash, link, rules } = siteRequest
  if (!rules?.redirects.size) return undefined
  const segments = encodedSlash && !link ? splitAtMount(request)[1] : segmentsOf(key)
  const match = findRedirect(rules.redirects.rules, segments, key.endsWith('/'), queryOf(request.url).slice(1))
  // `/docs /docs/ 301!` also matches its own target.
  const isLoop = match && isRedirect(match.rule.status) && locationFor(siteRequest, match) === request.url
  // An exception serves its path as if no rule matched it.
  return isLoop || match?.rule.isException ? undefined : match
}

/**
 * Whether a forced rule answers for the file `key` with something else. A redirect to another URL of the same file, such
 * as `/index.html / 301!`, does not count, since the client still gets the file.
 */
export function isOverruled({ rules, site }: SiteRequest, key: string): boolean {
  if (!rules?.redirects.size || key.endsWith('/')) return false
  const match = findRedirect(rules.redirects.rules, segmentsOf(key), false, '')
  if (!match?.rule.isForced) return false
  const target = match.rule.status < 400 && !match.rule.to.origin ? targetOf(match) : undefined
  return !target || !isUrlOf(target.key, key, site)
}

function locationFor({ request, link }: SiteRequest, match: Match<Redirect>): string | undefined {
  const keepSignature = (path: string): string => {
    // `/docs` stands for the signed folder `/docs/`, and the signature can only follow its slash.
    const covered = [path, `${path}/`].find((each) => link?.covers(percentDecode(each).slice(1)))
    return link && covered ? `/${link.spell(covered.slice(1))}` : path
  }
  const [mount] = splitAtMount(request)
  return locationOf(match, { mount, path: pathOf(request.url), query: queryOf(request.url).slice(1), keepSignature })
}

export async function followRule(
  siteRequest: SiteRequest,
  match: Match<Redirect>,
  key: string,
): Promise<Resolution | undefined> {
  const { request } = siteRequest
  const { status, isPattern } = match.rule
  // Nobody knows whether a file shadows the rule.
  if (siteRequest.outage.hasFailed && status !== 200) return undefined
  if (isRedirect(status)) {
    const location = locationFor(siteRequest, match)
    return location === undefined ? undefined : { kind: 'redirect', status, location }
  }

  const target = targetOf(match)
  if (
    (siteRequest.encodedSlash && target?.isFixed === false) ||
    hasEscapedRoute(request, siteRequest.site.options.constraints)
  ) {
    return { kind: 'redirect', status: 302, location: urlOfKey(request, siteRequest.link?.spell(key) ?? key) }
  }
  if (status !== 200) return refuse(siteRequest, { kind: 'rule', match }, key)
  if (!target || !(await mayStandIn(siteRequest, key))) return undefined
  const page = await openTarget(siteRequest, target.key)
  return page && { ...page, isFallbackPage: page.isFallbackPage || (isPattern && target.isFixed) }
}

/** Answers a request for `key` that a password or a rule has refused. */
export async function refuse(siteRequest: SiteRequest, refusal: Refusal, key: string): Promise<Resolution> {
  if (refusal.kind === 'password') {
    siteRequest.alwaysHeaders.note('www-authenticate', `Basic realm="${refusal.realm}", charset="UTF-8"`)
    throw new Unauthorized()
  }
  const { match } = refusal
  const status = match?.rule.status ?? 404
  // A 401 must name a scheme (RFC 9110 section 15.5.2). With this one, browsers show the page and not a password prompt.
  if (status === 401) siteRequest.alwaysHeaders.note('www-authenticate', 'Bearer')
  const target = match && targetOf(match)
  const page = target && (await unlessGuarded(siteRequest, await openTarget(siteRequest, target.key)))
  if (page || status === 404)
    return asError(page ?? (await openNotFound({ ...siteRequest, encodedSlash: false }, key)), status)
  throw Object.assign(status < 404 ? new Refused() : new Withdrawn(), { statusCode: status })
}

/** Opens the target of a rule, which the client has not spelled. */
async function openTarget(siteRequest: SiteRequest, key: string): Promise<Selection | undefined> {
  if (UNTIDY.test(`${key.replace(/\/$/, '') || 'root'}/`)) return undefined
  return openPage({ ...siteRequest, encodedSlash: false }, key)
}

/** What a client would get for `key` in the end, but no listing. */
async function openPage(siteRequest: SiteRequest, key: string): Promise<Selection | undefined> {
  const { extensions, indexes } = siteRequest.site
  const name = key.replace(/\/$/, '')
  const file = name ? await openFirst(siteRequest, name, ['', ...extensions]) : undefined
  return file ?? openFirst(siteRequest, name && `${name}/`, indexes)
}

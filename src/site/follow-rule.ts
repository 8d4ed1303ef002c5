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
import type { Visit } from './site.ts'
import { hasEscapedRoute, splitAtMount, UNTIDY, urlOfKey } from './urls.ts'

/** The first rule of `_redirects` for the request. A `%2F` in it does not end a segment. */
export function ruleFor(visit: Visit, key: string): Match<Redirect> | undefined {
  const { exchange, encodedSlash, link, rules } = visit
  if (!rules?.redirects.size) return undefined
  const { request } = exchange.reply
  const segments = encodedSlash && !link ? splitAtMount(request)[1] : segmentsOf(key)
  const match = findRedirect(rules.redirects.rules, segments, key.endsWith('/'), queryOf(request.url).slice(1))
  // `/docs /docs/ 301!` also matches its own target.
  const isLoop = match && isRedirect(match.rule.status) && locationFor(visit, match) === request.url
  // An exception serves its path as if no rule matched it.
  return isLoop || match?.rule.isException ? undefined : match
}

/**
 * Whether a forced rule answers for the file `key` with something else. A redirect to another URL of the same file, such
 * as `/index.html / 301!`, does not count, since the client still gets the file.
 */
export function isOverruled({ rules, site }: Visit, key: string): boolean {
  if (!rules?.redirects.size || key.endsWith('/')) return false
  const match = findRedirect(rules.redirects.rules, segmentsOf(key), false, '')
  if (!match?.rule.isForced) return false
  const target = match.rule.status < 400 && !match.rule.to.origin ? targetOf(match) : undefined
  return !target || !isUrlOf(target.key, key, site)
}

function locationFor({ exchange, link }: Visit, match: Match<Redirect>): string | undefined {
  const { request } = exchange.reply
  const keepSignature = (path: string): string => {
    // `/docs` stands for the signed folder `/docs/`, and the signature can only follow its slash.
    const covered = [path, `${path}/`].find((each) => link?.covers(percentDecode(each).slice(1)))
    return link && covered ? `/${link.spell(covered.slice(1))}` : path
  }
  const [mount] = splitAtMount(request)
  return locationOf(match, { mount, path: pathOf(request.url), query: queryOf(request.url).slice(1), keepSignature })
}

export async function followRule(visit: Visit, match: Match<Redirect>, key: string): Promise<Resolution | undefined> {
  const { request } = visit.exchange.reply
  const { status, isPattern } = match.rule
  // Nobody knows whether a file shadows the rule.
  if (visit.outage.hasFailed && status !== 200) return undefined
  if (isRedirect(status)) {
    const location = locationFor(visit, match)
    return location === undefined ? undefined : { kind: 'redirect', status, location }
  }

  const target = targetOf(match)
  if ((visit.encodedSlash && target?.isFixed === false) || hasEscapedRoute(request, visit.site.options.constraints)) {
    return { kind: 'redirect', status: 302, location: urlOfKey(request, visit.link?.spell(key) ?? key) }
  }
  if (status !== 200) return refuse(visit, { kind: 'rule', match }, key)
  if (!target || !(await mayStandIn(visit, key))) return undefined
  const page = await openTarget(visit, target.key)
  return page && { ...page, standsIn: page.standsIn || (isPattern && target.isFixed) }
}

/** Answers a request for `key` that a password or a rule has refused. */
export async function refuse(visit: Visit, refusal: Refusal, key: string): Promise<Resolution> {
  if (refusal.kind === 'password') {
    setChallenge(visit, `Basic realm="${refusal.realm}", charset="UTF-8"`)
    throw new Unauthorized()
  }
  const { match } = refusal
  const status = match?.rule.status ?? 404
  // A 401 must name a scheme (RFC 9110 section 15.5.2). With this one, browsers show the page and not a password prompt.
  if (status === 401) setChallenge(visit, 'Bearer')
  const target = match && targetOf(match)
  const page = target && (await unlessGuarded(visit, await openTarget(visit, target.key)))
  if (page || status === 404)
    return asError(page ?? (await openNotFound({ ...visit, encodedSlash: false }, key)), status)
  throw Object.assign(status < 404 ? new Refused() : new Withdrawn(), { statusCode: status })
}

function setChallenge({ exchange }: Visit, challenge: string): void {
  if (exchange.open) exchange.reply.header('www-authenticate', challenge)
}

/** Opens the target of a rule, which the client has not spelled. */
async function openTarget(visit: Visit, key: string): Promise<Selection | undefined> {
  if (UNTIDY.test(`${key.replace(/\/$/, '') || 'root'}/`)) return undefined
  return openPage({ ...visit, encodedSlash: false }, key)
}

/** What a client would get for `key` in the end, but no listing. */
async function openPage(visit: Visit, key: string): Promise<Selection | undefined> {
  const { extensions, indexes } = visit.site
  const name = key.replace(/\/$/, '')
  const file = name ? await openFirst(visit, name, ['', ...extensions]) : undefined
  return file ?? openFirst(visit, name && `${name}/`, indexes)
}

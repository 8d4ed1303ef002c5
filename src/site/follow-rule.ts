// Applies `_redirects` to a request.

import type { FastifyRequest } from 'fastify'
import { Withdrawn } from '../errors.ts'
import { queryOf } from '../http/url.ts'
import type { Resolution } from '../response/deliver.ts'
import type { Selection } from '../response/representation.ts'
import { asError, mayStandIn, openFirst, openNotFound } from './lookup.ts'
import { type Match, segmentsOf } from './path-table.ts'
import { findRedirect, isRedirect, locationOf, type Redirect, targetOf } from './redirects.ts'
import type { Visit } from './site.ts'
import type { SiteRules } from './site-files.ts'
import { hasEscapedRoute, splitAtMount, UNTIDY, urlOfKey } from './urls.ts'

/** The first rule of `_redirects` for the request. A `%2F` in it does not end a segment. */
export function ruleFor(
  { exchange, encodedSlash, link }: Visit,
  { redirects }: SiteRules,
  key: string,
): Match<Redirect> | undefined {
  if (redirects.size === 0) return undefined
  const { request } = exchange.reply
  const segments = encodedSlash && !link ? splitAtMount(request)[1] : segmentsOf(key)
  const match = findRedirect(redirects, segments, key.endsWith('/'), queryOf(request.url).slice(1))
  // `/docs /docs/ 301!` also matches its own target.
  const isLoop = match && isRedirect(match.rule.status) && locationFor(request, match) === request.url
  return isLoop ? undefined : match
}

function locationFor(request: FastifyRequest, match: Match<Redirect>): string {
  return locationOf(match, splitAtMount(request)[0], queryOf(request.url).slice(1))
}

export async function followRule(visit: Visit, match: Match<Redirect>, key: string): Promise<Resolution | undefined> {
  const { request } = visit.exchange.reply
  const { status, isPattern } = match.rule
  // Nobody knows whether a file shadows the rule.
  if (visit.outage && status !== 200) return undefined
  if (isRedirect(status)) return { kind: 'redirect', status, location: locationFor(request, match) }

  const target = targetOf(match)
  if ((visit.encodedSlash && !target.isFixed) || hasEscapedRoute(request, visit.site.options.constraints)) {
    return { kind: 'redirect', status: 302, location: urlOfKey(request, visit.link?.spell(key) ?? key) }
  }
  const inPlace = { ...visit, encodedSlash: false }
  const isRefused =
    UNTIDY.test(`${target.key.replace(/\/$/, '') || 'root'}/`) || (status === 200 && !(await mayStandIn(visit, key)))
  const page = isRefused ? undefined : await openPage(inPlace, target.key)
  visit.outage = inPlace.outage
  if (status === 200) return page && { ...page, standsIn: page.standsIn || (isPattern && target.isFixed) }
  if (page || status === 404) return asError(page ?? (await openNotFound(inPlace)), status)
  throw Object.assign(new Withdrawn(), { statusCode: status })
}

/** What a client would get for `key` in the end, but no listing. */
async function openPage(visit: Visit, key: string): Promise<Selection | undefined> {
  const { extensions, indexes } = visit.site
  const name = key.replace(/\/$/, '')
  const file = name ? await openFirst(visit, name, ['', ...extensions]) : undefined
  return file ?? openFirst(visit, name && `${name}/`, indexes)
}

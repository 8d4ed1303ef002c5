// Applies `_redirects` to a request.

import type { FastifyRequest } from 'fastify'
import { Unauthorized, Withdrawn } from '../errors.ts'
import { queryOf } from '../http/url.ts'
import type { Resolution } from '../response/deliver.ts'
import type { Selection } from '../response/representation.ts'
import type { Refusal } from './guards.ts'
import { asError, mayStandIn, openFirst, openNotFound, unlessGuarded } from './lookup.ts'
import { type Match, segmentsOf } from './path-table.ts'
import { findRedirect, isRedirect, locationOf, type Redirect, targetOf } from './redirects.ts'
import type { Visit } from './site.ts'
import { hasEscapedRoute, splitAtMount, UNTIDY, urlOfKey } from './urls.ts'

/** The first rule of `_redirects` for the request. A `%2F` in it does not end a segment. */
export function ruleFor({ exchange, encodedSlash, link, rules }: Visit, key: string): Match<Redirect> | undefined {
  if (!rules?.redirects.size) return undefined
  const { request } = exchange.reply
  const segments = encodedSlash && !link ? splitAtMount(request)[1] : segmentsOf(key)
  const match = findRedirect(rules.redirects.rules, segments, key.endsWith('/'), queryOf(request.url).slice(1))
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
  const shown = await unlessGuarded(visit, page)
  if (shown || status === 404) return asError(shown ?? (await openNotFound(inPlace)), status)
  throw Object.assign(new Withdrawn(), { statusCode: status })
}

/** Answers a request that a guard has refused. */
export async function refuse({ exchange }: Visit, refusal: Refusal): Promise<Resolution> {
  const challenge = `Basic realm="${refusal.realm}", charset="UTF-8"`
  exchange.standingHeaders = new Map(exchange.standingHeaders).set('www-authenticate', challenge)
  throw new Unauthorized()
}

/** What a client would get for `key` in the end, but no listing. */
async function openPage(visit: Visit, key: string): Promise<Selection | undefined> {
  const { extensions, indexes } = visit.site
  const name = key.replace(/\/$/, '')
  const file = name ? await openFirst(visit, name, ['', ...extensions]) : undefined
  return file ?? openFirst(visit, name && `${name}/`, indexes)
}

// Finds what answers a request to a site. These are tried in turn:
//
//   any path  a forced rule of `_redirects`
//   /docs     the key itself, the key with each of `extensions`, and the folder of that name
//   /docs/    the folder's index, its listing, a key that ends in a slash, and the clean URL `/docs`
//   a miss    the name in another Unicode form, any other rule, the fallback page, the tidy path, and the not-found page

import { posix } from 'node:path'
import type { FastifyRequest } from 'fastify'
import { isHidden, notFound } from '../core/content/keys.ts'
import type { Origin } from '../core/content/types.ts'
import { Forbidden, LinkLeadsNowhere, LinkRefused, PathTooLong } from '../core/errors.ts'
import { LIFETIME_HEADER } from '../core/http/cache-control.ts'
import { prefersHtml } from '../core/http/negotiation.ts'
import { pathOf } from '../core/http/url.ts'
import { namedType } from '../core/media-type/named.ts'
import type { Resolution } from '../core/response/deliver.ts'
import type { Exchange } from '../core/response/exchange.ts'
import { addVary } from '../core/response/headers.ts'
import { OutageWatch } from '../core/response/outage.ts'
import type { Selection } from '../core/response/representation.ts'
import { filesAt } from './aliases.ts'
import { followRule, refuse, ruleFor } from './follow-rule.ts'
import { Guards } from './guards.ts'
import { checkLink } from './links.ts'
import { listFolder } from './listing.ts'
import { asError, exists, lookUp, mayStandIn, openFile, openFirst, openNotFound, readRules } from './lookup.ts'
import { type Site, type Visit, withFileHeaders } from './site.ts'
import { hasGuards, rulesInForce } from './site-files.ts'
import {
  hasEncodedSlash,
  hasEscapedRoute,
  queryValue,
  tidyUrl,
  UNTIDY,
  urlOfKey,
  withoutTrailingSlash,
  withTrailingSlash,
} from './urls.ts'

/** No store has a longer key, and matching a longer path against thousands of rules would hold up other requests. */
const MAX_PATH_LENGTH = 4096
const ASSET = /^(image|audio|video|font)\/|^text\/(css|javascript)$|^application\/(.*json|wasm)$/
const NAVIGATIONS = new Set<unknown>(['document', 'iframe', 'frame'])

/** `wildcard` is the path after the prefix, which the router has decoded once. */
export async function resolve(site: Site, exchange: Exchange, wildcard: string): Promise<Resolution> {
  const { request } = exchange.reply
  // A router that ignores trailing slashes has dropped this one.
  const asked = wildcard && !wildcard.endsWith('/') && pathOf(request.url).endsWith('/') ? `${wildcard}/` : wildcard
  const { linkSecret, store, dotfiles, siteFiles } = site.options
  const outage = new OutageWatch((header) => exchange.open && exchange.reply.header('cache-status', header))
  const visit: Visit = {
    site,
    backends: site.backends,
    exchange,
    outage,
    encodedSlash: hasEncodedSlash(request, asked),
  }
  // The key that was asked for, and then the one that answers: the rules for `index.html` apply to `/` too.
  const keys = [asked]
  let isPrivate = Boolean(linkSecret)
  // Set before each wait, since a timeout may answer in our place at any time.
  const noteHeaders = (): void => {
    const headers = site.standingHeaders(visit.rules, ...keys)
    exchange.standingHeaders = isPrivate ? withoutSharing(headers) : headers
  }
  noteHeaders()
  if (linkSecret) {
    visit.link = checkLink(linkSecret, request, asked, site.extensions)
    keys[0] = visit.link.key
    noteHeaders()
  }
  const key = visit.link?.key ?? asked
  if (dotfiles === 'deny' && isHidden(key)) throw new Forbidden()

  const picked = typeof store === 'function' && (await store(request))
  if (picked) visit.backends = [site.backendOf(picked)]
  if (visit.link?.twin) await refuseIfTwinExists(visit, visit.link.twin, key)
  if (siteFiles) {
    if (key.length > MAX_PATH_LENGTH) throw new PathTooLong(MAX_PATH_LENGTH)
    const stores = await readRules(visit)
    visit.rules = rulesInForce(stores.map(({ rules }) => rules))
    noteHeaders()
    const onPassword = (): void => {
      isPrivate = true
      noteHeaders()
    }
    if (stores.some(({ rules }) => hasGuards(rules))) {
      visit.guards = new Guards(stores, site, { authorization: request.headers.authorization, onPassword })
    }
  }

  const resolution = await (visit.guards ? resolveGuarded(visit, visit.guards, key) : resolveUrl(visit, key))
  // Fastify's own not-found handler would log the URL, and with it the signature.
  if (visit.link && resolution.kind === 'not-found') throw new LinkLeadsNowhere()
  if (resolution.kind !== 'content') return resolution
  if (isPrivate) resolution.privateUntil = visit.link?.expiresAt ?? Number.POSITIVE_INFINITY
  if (resolution.key === undefined) return resolution
  keys.push(resolution.key)
  if (resolution.key !== key) noteHeaders()
  resolution.ruled = withFileHeaders(resolution.ruled, visit.rules, resolution.standsIn ? keys.slice(1) : keys, true)
  return resolution
}

/** An origin may not say that a folder exists, so it is asked for the twin of the whole key as well. */
async function refuseIfTwinExists(visit: Visit, twin: string, key: string): Promise<void> {
  if ((await exists(visit, twin)) || (await exists(visit, key.normalize()))) throw new LinkRefused('is not valid')
}

/** `headers` for an answer that no shared cache may keep, whatever lifetimes the rules grant. */
function withoutSharing(headers: Map<string, string> | undefined): Map<string, string> {
  const kept = [...(headers ?? [])].filter(([name]) => !LIFETIME_HEADER.test(name))
  return new Map(kept).set('cache-control', 'private, no-cache')
}

/** Asks the guards twice: about the URL before anything is opened, and about the content that the URL has led to. */
async function resolveGuarded(visit: Visit, guards: Guards, key: string): Promise<Resolution> {
  const challenge = guards.challengeOf(key)
  const match = ruleFor(visit, key)
  const isForced = match?.rule.isForced === true
  const isRefused = isForced && match.rule.status >= 400 && match.rule.parameters.length === 0
  const mayBeExempt = isRefused || (challenge && !isForced)
  const resolution =
    (mayBeExempt ? await resolveExemptPage(visit, guards, key) : undefined) ??
    (challenge ? await refuse(visit, challenge, key) : await resolveUrl(visit, key, match))
  // The page of an error has been checked when it was opened.
  if (resolution.kind !== 'content' || resolution.status) return resolution
  const refusal = await guards.refusalOf(resolution.key ?? key, match)
  return refusal ? refuse(visit, refusal, key) : resolution
}

/** An exception or a password that is written for `/docs/a.html` also counts at `/docs/a`, over a guard on `/docs/*`. */
async function resolveExemptPage(visit: Visit, guards: Guards, key: string): Promise<Resolution | undefined> {
  const exempt: string[] = []
  for (const file of filesAt(key, visit.site)) if (!(await guards.refusalOf(file))) exempt.push(file)
  const found = exempt.length > 0 ? await resolveSpelling(visit, key) : undefined
  return found?.kind === 'content' && exempt.includes(found.key ?? key) ? found : undefined
}

async function resolveUrl(visit: Visit, key: string, match = ruleFor(visit, key)): Promise<Resolution> {
  return (
    (match?.rule.isForced ? undefined : await resolveSpelling(visit, key)) ??
    (match && (await followRule(visit, match, key))) ??
    (await resolveMiss({ ...visit, encodedSlash: false }, key))
  )
}

/** Serves a key at its one URL, and redirects any other spelling that leads to it. */
async function resolveSpelling(visit: Visit, key: string): Promise<Resolution | undefined> {
  const { request } = visit.exchange.reply
  const redirectTo = (other: string): Resolution => ({
    kind: 'redirect',
    status: 302,
    location: urlOfKey(request, visit.link?.spell(other) ?? other),
  })
  const found = await resolveKey(visit, key)
  if (!found) return redirectToDecomposed(visit, key)
  if (visit.encodedSlash || hasEscapedRoute(request, visit.site.options.constraints)) return redirectTo(key)
  if (!UNTIDY.test(key)) return found
  // In a bucket `a//b` is a key of its own, but most servers and file systems read it as `a/b`.
  const merged = posix.normalize(`/${key}`).slice(1)
  return isSameContent(found, await resolveKey(visit, merged)) ? redirectTo(merged) : found
}

/** macOS writes "é" as two code points, and a keyboard as one, so a key that is missing may be stored in NFD. */
async function redirectToDecomposed(visit: Visit, key: string): Promise<Resolution | undefined> {
  const decomposed = key.normalize('NFD')
  if (decomposed === key) return undefined
  const { link, changed } = visit.link?.decomposed() ?? {}
  const found = await resolveKey({ ...visit, link }, decomposed)
  // Where the name that was signed exists too, the one in NFD is another file or folder, and may be another user's.
  if (!found || (changed && (await exists(visit, changed)))) return undefined
  const location = urlOfKey(visit.exchange.reply.request, link?.spell(decomposed) ?? decomposed)
  return { kind: 'redirect', status: 302, location }
}

function isSameContent(a: Resolution, b: Resolution | undefined): boolean {
  if (a.kind !== 'content' || b?.kind !== 'content') return false
  return a.content.size === b.content.size && a.content.etag === b.content.etag
}

async function resolveKey(visit: Visit, key: string): Promise<Resolution | undefined> {
  if (key === '' || key.endsWith('/')) return resolveFolder(visit, key)
  const found = await lookUp(visit, key)
  return found.kind === 'content' ? found : resolveAlias(visit, key, found.folder)
}

async function resolveFolder(visit: Visit, folder: string): Promise<Resolution | undefined> {
  const { list, relativeRedirect, redirect = relativeRedirect } = visit.site.options
  const page = await folderPage(visit, folder, list)
  // The bare prefix is a folder without its slash.
  const lacksSlash = !pathOf(visit.exchange.reply.request.url).endsWith('/')
  if (page) return redirect && lacksSlash ? toSlash(visit, page) : page
  // In a store that is no folder, a key may end in a slash.
  const file = folder && !hasFolderPages(visit) ? await openFile(visit, folder) : undefined
  if (file || !folder || !redirect) return file
  const clean = await openFirst(visit, folder.slice(0, -1), visit.site.extensions)
  return clean && { kind: 'redirect', location: withoutTrailingSlash(visit.exchange.reply.request, relativeRedirect) }
}

/** What a name that is no content may stand for. `folder` is set where the store has said that it names one. */
async function resolveAlias(visit: Visit, key: string, folder: Origin['folder']): Promise<Resolution | undefined> {
  const extended = await openFirst(visit, key, visit.site.extensions)
  if (extended) return extended

  // Unless the user has said otherwise, a store that knows of the folder decides whether the client gets the slash.
  // A store that knows no folders, such as a bucket, can still list one, and a listing needs the slash for its links.
  const { list, redirect = folder ? folder === 'redirect' : list } = visit.site.options
  // Looking for an index under every name that is missing would double the cost of a 404.
  if (folder !== 'plain' && !redirect) return undefined
  const page = await folderPage(visit, `${key}/`, list)
  return page && redirect ? toSlash(visit, page) : page
}

async function resolveMiss(visit: Visit, key: string): Promise<Resolution> {
  const { site, exchange } = visit
  const app = await openFallback(visit, key)
  if (app) return app
  // Nobody knows whether the key is there.
  visit.outage.throwIfFailed()
  const location = site.options.tidyPaths && tidyUrl(exchange.reply.request)
  if (location) return { kind: 'redirect', status: 302, location }
  notFound(key, key.startsWith('/') ? 'a key has no leading slash' : 'nothing answers it', exchange.reply.request)
  return asError(await openNotFound(visit, key), 404)
}

async function openFallback(visit: Visit, key: string): Promise<Selection | undefined> {
  const { site, exchange } = visit
  const { request } = exchange.reply
  if (!site.fallback || !exchange.open) return undefined
  addVary(exchange.reply, 'Accept, Sec-Fetch-Dest')
  if (request.headers['sec-fetch-dest'] === 'empty') addVary(exchange.reply, 'Sec-Fetch-Mode')
  return isNavigation(request, key) && (await mayStandIn(visit, key)) ? openFile(visit, site.fallback) : undefined
}

/** Whether somebody is opening a page, as opposed to a page loading an asset or calling an API. */
function isNavigation({ headers }: FastifyRequest, key: string): boolean {
  // Browsers say so themselves, but only to https origins and to localhost.
  const { 'sec-fetch-dest': destination, 'sec-fetch-mode': mode } = headers
  // A service worker that passes a navigation on loses its destination.
  if (destination) return NAVIGATIONS.has(destination) || (destination === 'empty' && mode === 'navigate')
  if (mode !== 'navigate' && !prefersHtml(headers.accept)) return false
  return !ASSET.test(namedType([key])?.type ?? '')
}

/** The ZIP of `folder` if that is asked for, and else the store's own page, the first index that it has, or its listing. */
async function folderPage(visit: Visit, folder: string, list: boolean | undefined): Promise<Selection | undefined> {
  const { indexes, options } = visit.site
  if (options.zipFolders && queryValue(visit.exchange.reply.request, 'download')?.toLowerCase() === 'zip') {
    return (await import('./zip-folder.ts')).zipFolder(visit, folder)
  }
  const index = await openFirst(visit, folder, hasFolderPages(visit) ? ['', ...indexes] : indexes)
  return index || !list || visit.outage.hasFailed ? index : listFolder(visit, folder)
}

function hasFolderPages({ backends }: Visit): boolean {
  return backends.some(({ store }) => store.folderPages)
}

/** The redirect to the URL of a folder's `page`. */
function toSlash({ site, exchange }: Visit, page: Selection): Resolution {
  const { request } = exchange.reply
  // After a rewrite, the client's own URL may have the slash already.
  if (pathOf(request.originalUrl).endsWith('/')) return page
  return { kind: 'redirect', location: withTrailingSlash(request, site.options.relativeRedirect) }
}

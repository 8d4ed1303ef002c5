// Finds what answers a request to a site. These are tried in turn:
//
//   any path  a forced rule of `_redirects`
//   /docs     the key itself, the key with each of `extensions`, and the folder of that name
//   /docs/    the folder's index, its listing, a key that ends in a slash, and the clean URL `/docs`
//   a miss    the name in another Unicode form, any other rule, the fallback page, the tidy path, and the not-found page

import { posix } from 'node:path'
import type { FastifyRequest } from 'fastify'
import { isHidden, logNotFound } from '../core/content/keys.ts'
import type { Origin } from '../core/content/types.ts'
import { Forbidden, LinkLeadsNowhere, LinkRefused, PathTooLong } from '../core/errors.ts'
import { prefersHtml } from '../core/http/negotiation.ts'
import { pathOf } from '../core/http/url.ts'
import { namedType } from '../core/media-type/named.ts'
import type { Resolution } from '../core/response/deliver.ts'
import { OutageWatch } from '../core/response/outage.ts'
import type { Selection } from '../core/response/representation.ts'
import { filesAt } from './aliases.ts'
import { followRule, refuse, ruleFor } from './follow-rule.ts'
import { Guards } from './guards.ts'
import { OF_CONTENT } from './header-rules.ts'
import { checkLink } from './links.ts'
import { listFolder } from './listing.ts'
import { asError, exists, lookUp, mayStandIn, openFile, openFirst, openNotFound, readRules } from './lookup.ts'
import type { SiteRequest } from './site.ts'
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

/** What a route gives to `resolve`. */
type Routed = Pick<SiteRequest, 'site' | 'request' | 'scope' | 'alwaysHeaders'>

/** Decides on the answer to a request, and opens its content. It writes nothing to the reply. */
export async function resolve({ site, request, scope, alwaysHeaders }: Routed): Promise<Resolution> {
  // The path after the prefix, which the router has decoded once. One that ignores trailing slashes has dropped ours.
  const wildcard: string = Object(request.params)['*'] ?? ''
  const asked = wildcard && !wildcard.endsWith('/') && pathOf(request.url).endsWith('/') ? `${wildcard}/` : wildcard
  const { linkSecret, store, dotfiles, siteFiles } = site.options
  alwaysHeaders.useKeys(asked)
  const link = linkSecret ? checkLink(linkSecret, request, asked, site.extensions) : undefined
  const key = link?.key ?? asked
  if (link) alwaysHeaders.useKeys(key)
  if (dotfiles === 'deny' && isHidden(key)) throw new Forbidden()

  const picked = typeof store === 'function' && (await store(request))
  const siteRequest: SiteRequest = {
    site,
    request,
    scope,
    alwaysHeaders,
    backends: picked ? [site.backendOf(picked)] : site.backends,
    outage: new OutageWatch((header) => alwaysHeaders.note('cache-status', header)),
    encodedSlash: hasEncodedSlash(request, asked),
    link,
    rules: undefined,
    guards: undefined,
  }
  if (link?.twin) await refuseIfTwinExists(siteRequest, link.twin, key)
  if (siteFiles) await loadRules(siteRequest, key)

  const resolution = await (siteRequest.guards
    ? resolveGuarded(siteRequest, siteRequest.guards, key)
    : resolveUrl(siteRequest, key))
  // Fastify's own not-found handler would log the URL, and with it the signature.
  if (link && resolution.kind === 'not-found') throw new LinkLeadsNowhere()
  return resolution.kind === 'content' ? withRules(siteRequest, key, resolution) : resolution
}

/** Reads `_redirects` and `_headers` as they are now, and gives the request their rules and guards. */
async function loadRules(siteRequest: SiteRequest, key: string): Promise<void> {
  const { site, request, alwaysHeaders } = siteRequest
  if (key.length > MAX_PATH_LENGTH) throw new PathTooLong(MAX_PATH_LENGTH)
  const stores = await readRules(siteRequest)
  siteRequest.rules = rulesInForce(stores.map(({ rules }) => rules))
  alwaysHeaders.useRules(siteRequest.rules)
  if (!stores.some(({ rules }) => hasGuards(rules))) return
  const { authorization } = request.headers
  siteRequest.guards = new Guards(stores, site, { authorization, onPassword: () => alwaysHeaders.markPrivate() })
}

/** Completes the answer to `key` with its privacy, and with what `_headers` says of its content. */
function withRules({ alwaysHeaders, link, rules }: SiteRequest, key: string, selection: Selection): Selection {
  if (alwaysHeaders.isPrivate) selection.privateUntil = link?.expiresAt ?? Number.POSITIVE_INFINITY
  if (selection.key === undefined) return selection
  if (selection.key !== key) alwaysHeaders.useKeys(key, selection.key)
  if (!rules?.headers.blocks.size) return selection
  // A fallback page must not take the lifetime or the type that was meant for the missing file.
  const keys = selection.isFallbackPage ? [selection.key] : [key, selection.key]
  const ofFile = [...rules.headers.headersFor(keys)].filter(([name]) => OF_CONTENT.test(name))
  selection.ruleHeaders = new Map([...ofFile, ...(selection.ruleHeaders ?? [])])
  return selection
}

/** An origin may not say that a folder exists, so it is asked for the twin of the whole key as well. */
async function refuseIfTwinExists(siteRequest: SiteRequest, twin: string, key: string): Promise<void> {
  if ((await exists(siteRequest, twin)) || (await exists(siteRequest, key.normalize())))
    throw new LinkRefused('is not valid')
}

/** Asks the guards twice: about the URL before anything is opened, and about the content that the URL has led to. */
async function resolveGuarded(siteRequest: SiteRequest, guards: Guards, key: string): Promise<Resolution> {
  const challenge = guards.challengeOf(key)
  const match = ruleFor(siteRequest, key)
  const isForced = match?.rule.isForced === true
  const isRefused = isForced && match.rule.status >= 400 && match.rule.parameters.length === 0
  const mayBeExempt = isRefused || (challenge && !isForced)
  const resolution =
    (mayBeExempt ? await resolveExemptPage(siteRequest, guards, key) : undefined) ??
    (challenge ? await refuse(siteRequest, challenge, key) : await resolveUrl(siteRequest, key, match))
  // The page of an error has been checked when it was opened.
  if (resolution.kind !== 'content' || resolution.status) return resolution
  const refusal = await guards.refusalOf(resolution.key ?? key, match)
  return refusal ? refuse(siteRequest, refusal, key) : resolution
}

/** An exception or a password that is written for `/docs/a.html` also counts at `/docs/a`, over a guard on `/docs/*`. */
async function resolveExemptPage(
  siteRequest: SiteRequest,
  guards: Guards,
  key: string,
): Promise<Resolution | undefined> {
  const exempt: string[] = []
  for (const file of filesAt(key, siteRequest.site)) if (!(await guards.refusalOf(file))) exempt.push(file)
  const found = exempt.length > 0 ? await resolveSpelling(siteRequest, key) : undefined
  return found?.kind === 'content' && exempt.includes(found.key ?? key) ? found : undefined
}

async function resolveUrl(
  siteRequest: SiteRequest,
  key: string,
  match = ruleFor(siteRequest, key),
): Promise<Resolution> {
  return (
    (match?.rule.isForced ? undefined : await resolveSpelling(siteRequest, key)) ??
    (match && (await followRule(siteRequest, match, key))) ??
    (await resolveMiss({ ...siteRequest, encodedSlash: false }, key))
  )
}

/** Serves a key at its one URL, and redirects any other spelling that leads to it. */
async function resolveSpelling(siteRequest: SiteRequest, key: string): Promise<Resolution | undefined> {
  const { request } = siteRequest
  const redirectTo = (other: string): Resolution => ({
    kind: 'redirect',
    status: 302,
    location: urlOfKey(request, siteRequest.link?.spell(other) ?? other),
  })
  const found = await resolveKey(siteRequest, key)
  if (!found) return redirectToDecomposed(siteRequest, key)
  if (siteRequest.encodedSlash || hasEscapedRoute(request, siteRequest.site.options.constraints)) return redirectTo(key)
  if (!UNTIDY.test(key)) return found
  // In a bucket `a//b` is a key of its own, but most servers and file systems read it as `a/b`.
  const merged = posix.normalize(`/${key}`).slice(1)
  return isSameContent(found, await resolveKey(siteRequest, merged)) ? redirectTo(merged) : found
}

/** macOS writes "é" as two code points, and a keyboard as one, so a key that is missing may be stored in NFD. */
async function redirectToDecomposed(siteRequest: SiteRequest, key: string): Promise<Resolution | undefined> {
  const decomposed = key.normalize('NFD')
  if (decomposed === key) return undefined
  const { link, changed } = siteRequest.link?.decomposed() ?? {}
  const found = await resolveKey({ ...siteRequest, link }, decomposed)
  // Where the name that was signed exists too, the one in NFD is another file or folder, and may be another user's.
  if (!found || (changed && (await exists(siteRequest, changed)))) return undefined
  const location = urlOfKey(siteRequest.request, link?.spell(decomposed) ?? decomposed)
  return { kind: 'redirect', status: 302, location }
}

function isSameContent(a: Resolution, b: Resolution | undefined): boolean {
  if (a.kind !== 'content' || b?.kind !== 'content') return false
  return a.content.size === b.content.size && a.content.etag === b.content.etag
}

async function resolveKey(siteRequest: SiteRequest, key: string): Promise<Resolution | undefined> {
  if (key === '' || key.endsWith('/')) return resolveFolder(siteRequest, key)
  const found = await lookUp(siteRequest, key)
  return found.kind === 'content' ? found : resolveAlias(siteRequest, key, found.folder)
}

async function resolveFolder(siteRequest: SiteRequest, folder: string): Promise<Resolution | undefined> {
  const { list, relativeRedirect, redirect = relativeRedirect } = siteRequest.site.options
  const page = await folderPage(siteRequest, folder, list)
  // The bare prefix is a folder without its slash.
  const lacksSlash = !pathOf(siteRequest.request.url).endsWith('/')
  if (page) return redirect && lacksSlash ? toSlash(siteRequest, page) : page
  // In a store that is no folder, a key may end in a slash.
  const file = folder && !hasFolderPages(siteRequest) ? await openFile(siteRequest, folder) : undefined
  if (file || !folder || !redirect) return file
  const clean = await openFirst(siteRequest, folder.slice(0, -1), siteRequest.site.extensions)
  return clean && { kind: 'redirect', location: withoutTrailingSlash(siteRequest.request, relativeRedirect) }
}

/** What a name that is no content may stand for. `folder` is set where the store has said that it names one. */
async function resolveAlias(
  siteRequest: SiteRequest,
  key: string,
  folder: Origin['folder'],
): Promise<Resolution | undefined> {
  const extended = await openFirst(siteRequest, key, siteRequest.site.extensions)
  if (extended) return extended

  // Unless the user has said otherwise, a store that knows of the folder decides whether the client gets the slash.
  // A store that knows no folders, such as a bucket, can still list one, and a listing needs the slash for its links.
  const { list, redirect = folder ? folder === 'redirect' : list } = siteRequest.site.options
  // Looking for an index under every name that is missing would double the cost of a 404.
  if (folder !== 'plain' && !redirect) return undefined
  const page = await folderPage(siteRequest, `${key}/`, list)
  return page && redirect ? toSlash(siteRequest, page) : page
}

async function resolveMiss(siteRequest: SiteRequest, key: string): Promise<Resolution> {
  const { site } = siteRequest
  const app = await openFallback(siteRequest, key)
  if (app) return app
  // Nobody knows whether the key is there.
  siteRequest.outage.throwIfFailed()
  const location = site.options.tidyPaths && tidyUrl(siteRequest.request)
  if (location) return { kind: 'redirect', status: 302, location }
  logNotFound(key, key.startsWith('/') ? 'a key has no leading slash' : 'nothing answers it', siteRequest.request)
  return asError(await openNotFound(siteRequest, key), 404)
}

async function openFallback(siteRequest: SiteRequest, key: string): Promise<Selection | undefined> {
  const { site, request, scope } = siteRequest
  if (!site.fallback || !scope.isOpen) return undefined
  siteRequest.alwaysHeaders.vary('Accept', 'Sec-Fetch-Dest')
  if (request.headers['sec-fetch-dest'] === 'empty') siteRequest.alwaysHeaders.vary('Sec-Fetch-Mode')
  return isNavigation(request, key) && (await mayStandIn(siteRequest, key))
    ? openFile(siteRequest, site.fallback)
    : undefined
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
async function folderPage(
  siteRequest: SiteRequest,
  folder: string,
  list: boolean | undefined,
): Promise<Selection | undefined> {
  const { indexes, options } = siteRequest.site
  if (options.zipFolders && queryValue(siteRequest.request, 'download')?.toLowerCase() === 'zip') {
    return (await import('./zip-folder.ts')).zipFolder(siteRequest, folder)
  }
  const index = await openFirst(siteRequest, folder, hasFolderPages(siteRequest) ? ['', ...indexes] : indexes)
  return index || !list || siteRequest.outage.hasFailed ? index : listFolder(siteRequest, folder)
}

function hasFolderPages({ backends }: SiteRequest): boolean {
  return backends.some(({ store }) => store.folderPages)
}

/** The redirect to the URL of a folder's `page`. */
function toSlash({ site, request }: SiteRequest, page: Selection): Resolution {
  // After a rewrite, the client's own URL may have the slash already.
  if (pathOf(request.originalUrl).endsWith('/')) return page
  return { kind: 'redirect', location: withTrailingSlash(request, site.options.relativeRedirect) }
}

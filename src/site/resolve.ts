// Finds what answers a request to a site. These are tried in turn:
//
//   /docs     the key itself, the key with each of `extensions`, and the folder of that name
//   /docs/    the folder's index, its listing, and a key that ends in a slash
//   a miss    the name in another Unicode form, the fallback page, the tidy path, and the not-found page

import { posix } from 'node:path'
import type { FastifyRequest } from 'fastify'
import { isHidden, notFound } from '../content/keys.ts'
import type { Origin } from '../content/types.ts'
import { Forbidden } from '../errors.ts'
import { prefersHtml } from '../http/negotiation.ts'
import { pathOf } from '../http/url.ts'
import { namedType } from '../media-type/named.ts'
import { NOT_FOUND, type Resolution } from '../response/deliver.ts'
import type { Exchange } from '../response/exchange.ts'
import { addVary } from '../response/headers.ts'
import type { Selection } from '../response/representation.ts'
import { listFolder } from './listing.ts'
import { type Backend, lookUp, type Site, type Visit } from './site.ts'
import { hasEncodedSlash, hasEscapedRoute, queryValue, tidyUrl, urlOfKey, withTrailingSlash } from './urls.ts'

const ASSET = /^(image|audio|video|font)\/|^text\/(css|javascript)$|^application\/(.*json|wasm)$/
const NAVIGATIONS = new Set<unknown>(['document', 'iframe', 'frame'])
const UNTIDY = /(^|\/)\.{0,2}\//

/** `wildcard` is the path after the prefix, which the router has decoded once. */
export async function resolve(site: Site, exchange: Exchange, wildcard: string): Promise<Resolution> {
  const { request } = exchange.reply
  // A router that ignores trailing slashes has dropped this one.
  const key = wildcard && !wildcard.endsWith('/') && pathOf(request.url).endsWith('/') ? `${wildcard}/` : wildcard
  exchange.standingHeaders = site.standingHeaders(key)
  if (site.options.dotfiles === 'deny' && isHidden(key)) throw new Forbidden()

  const { store } = site.options
  const picked = typeof store === 'function' && (await store(request))
  const backends = picked ? [site.backendOf(picked)] : site.backends
  const visit: Visit = { site, backends, exchange, encodedSlash: hasEncodedSlash(request, key) }
  const resolution = (await resolveSpelling(visit, key)) ?? (await resolveMiss({ ...visit, encodedSlash: false }, key))
  // The rules for the key that was found apply too: those for `index.html` to `/`.
  const found = resolution.kind === 'content' ? resolution.key : undefined
  if (found !== undefined && found !== key) exchange.standingHeaders = site.standingHeaders(key, found)
  return resolution
}

/** Serves a key at its one URL, and redirects any other spelling that leads to it. */
async function resolveSpelling(visit: Visit, key: string): Promise<Resolution | undefined> {
  const { request } = visit.exchange.reply
  const redirectTo = (other: string): Resolution => ({
    kind: 'redirect',
    status: 302,
    location: urlOfKey(request, other),
  })
  const found = await resolveKey(visit, key)
  if (!found) {
    // macOS writes "é" as two code points, and a keyboard as one.
    const decomposed = key.normalize('NFD')
    return decomposed !== key && (await resolveKey(visit, decomposed)) ? redirectTo(decomposed) : undefined
  }
  if (visit.encodedSlash || hasEscapedRoute(request, visit.site.options.constraints)) return redirectTo(key)
  if (!UNTIDY.test(key)) return found
  // In a bucket `a//b` is a key of its own, but most servers and file systems read it as `a/b`.
  const merged = posix.normalize(`/${key}`).slice(1)
  return isSameContent(found, await resolveKey(visit, merged)) ? redirectTo(merged) : found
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
  return folder && !hasFolderPages(visit) ? openFile(visit, folder) : undefined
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
  if (visit.outage) throw visit.outage.error
  const location = site.options.tidyPaths && tidyUrl(exchange.reply.request)
  if (location) return { kind: 'redirect', status: 302, location }
  notFound(key, key.startsWith('/') ? 'a key has no leading slash' : 'nothing answers it', exchange.reply.request)
  const page = site.notFound && (await openFile(visit, site.notFound))
  return page ? { ...page, status: 404, standsIn: true, saveAs: undefined } : NOT_FOUND
}

async function openFallback(visit: Visit, key: string): Promise<Selection | undefined> {
  const { site, exchange } = visit
  const { request } = exchange.reply
  if (!site.fallback || !exchange.open) return undefined
  addVary(exchange.reply, 'Accept, Sec-Fetch-Dest')
  if (request.headers['sec-fetch-dest'] === 'empty') addVary(exchange.reply, 'Sec-Fetch-Mode')
  if (!isNavigation(request, key)) return undefined
  if (site.options.dotfiles !== 'allow' && isHidden(key)) return undefined
  if ((await backendsAllowing(visit, key)).length === 0) return undefined
  return openFile(visit, site.fallback)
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
  return index || !list || visit.outage ? index : listFolder(visit, folder)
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

/** Opens the first key that is `stem` with one of `endings`, where `stem` itself is allowed. */
async function openFirst(visit: Visit, stem: string, endings: string[]): Promise<Selection | undefined> {
  if (endings.length === 0) return undefined
  const backends = await backendsAllowing(visit, stem)
  for (const ending of endings) {
    const found = await openFile(visit, stem + ending, backends)
    if (found) return found
  }
  return undefined
}

async function openFile(visit: Visit, key: string, backends?: Backend[]): Promise<Selection | undefined> {
  const found = await lookUp(visit, key, backends)
  return found.kind === 'content' ? found : undefined
}

async function backendsAllowing({ backends, exchange }: Visit, key: string): Promise<Backend[]> {
  const allowed = await Promise.all(backends.map((backend) => backend.allows(key, exchange.reply.request)))
  return backends.filter((_, index) => allowed[index])
}

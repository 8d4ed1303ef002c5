// From the path of a request to what answers it: a file, an index, a listing, a redirect or the fallback.
import { posix } from 'node:path'
import { notFound } from '../content/description.ts'
import { isHidden } from '../content/keys.ts'
import type { Content } from '../content/types.ts'
import { Forbidden } from '../errors.ts'
import { NOT_FOUND, type Resolution } from '../response/deliver.ts'
import type { Exchange } from '../response/exchange.ts'
import { addVary } from '../response/guards.ts'
import type { Selection } from '../response/representation.ts'
import type { Backend } from './backend.ts'
import { listFolder } from './listing.ts'
import { lookUp, type Visit } from './lookup.ts'
import { isNavigation } from './request-target.ts'
import type { Site } from './site.ts'
import { hasEncodedSlash, hasEscapedRoute, pathOf, tidyUrl, urlOfKey, withTrailingSlash } from './urls.ts'

/** `wildcard` is the path after the prefix, which the router has decoded once. */
export async function resolve(site: Site, exchange: Exchange, wildcard: string): Promise<Resolution> {
  const path = pathOf(exchange.reply.request.url)
  // A router that ignores trailing slashes has dropped this one.
  const key = wildcard && path.endsWith('/') && !wildcard.endsWith('/') ? `${wildcard}/` : wildcard
  const { reply } = exchange
  site.headers?.setGeneral(reply, key)
  if (site.options.dotfiles === 'deny' && isHidden(key)) throw new Forbidden()
  if (site.options.preCompressed) addVary(reply, 'Accept-Encoding')

  const visit = { site, exchange, encodedSlash: hasEncodedSlash(reply.request, key) }
  const resolution = (await resolveSpelling(visit, key)) ?? (await resolveMiss({ ...visit, encodedSlash: false }, key))
  return resolution.kind === 'content' ? finish(visit, resolution, key) : resolution
}

async function resolveKey(visit: Visit, key: string): Promise<Resolution | undefined> {
  if (key === '' || key.endsWith('/')) return resolveFolder(visit, key)
  const found = await lookUp(visit, key)
  if (found.kind === 'content') return found
  return resolveAlias(visit, key, found.kind === 'folder' ? found.marker : undefined)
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
  if (!/(^|\/)\.{0,2}\//.test(key)) return found
  // In a bucket `a//b` is a key of its own, but most servers and file systems read it as `a/b`.
  const merged = posix.normalize(`/${key}`).slice(1)
  return isSameContent(found, await resolveKey(visit, merged)) ? redirectTo(merged) : found
}

function isSameContent(a: Resolution, b: Resolution | undefined): boolean {
  if (a.kind !== 'content' || b?.kind !== 'content') return false
  return a.content.size === b.content.size && a.content.etag === b.content.etag
}

/** Applies what the options say about the key that was found. */
function finish({ site, exchange: { reply } }: Visit, selection: Selection, asked: string): Selection {
  const { key = asked } = selection
  if (key !== asked) site.headers?.setGeneral(reply, asked, key)
  // A listing has no key of its own.
  const described = selection.key === undefined ? undefined : site.headers?.describe(reply, selection, key)
  const page = described ?? selection
  // Any URL may get these pages, including one that a file will have after the next deployment.
  if (key !== site.fallback && !page.status) return page
  return { ...page, options: { ...page.options, cacheControl: revalidated(page) } }
}

/** What the page itself forbids stays forbidden. */
function revalidated({ stored, content }: Selection): string {
  const stated = stored?.cacheControl ?? content.cacheControl ?? ''
  const limits = stated.match(/\b(no-store|private|no-transform)\b/gi) ?? []
  return [...limits, 'no-cache'].join(', ')
}

async function resolveFolder(visit: Visit, folder: string): Promise<Resolution | undefined> {
  const { list, relativeRedirect, redirect = relativeRedirect } = visit.site.options
  const page = await folderPage(visit, folder, list)
  // The bare prefix is a folder without its slash.
  const lacksSlash = !pathOf(visit.exchange.reply.request.url).endsWith('/')
  if (page) return redirect && lacksSlash ? toSlash(visit, page) : page
  // In a store that is no folder, a key may end in a slash.
  return folder ? openFile(visit, folder) : undefined
}

/** What a name that is not there may stand for: itself with an extension, or a folder. */
async function resolveAlias(
  visit: Visit,
  key: string,
  marker: Content['folderMarker'],
): Promise<Resolution | undefined> {
  const extended = await openFirst(visit, key, visit.site.extensions)
  if (extended) return extended

  const { list, redirect = marker === 'redirect' || (list && !marker) } = visit.site.options
  // Where no store has spoken of a folder, looking for an index doubles the cost of every miss.
  if (marker !== 'plain' && !redirect) return undefined
  const page = await folderPage(visit, `${key}/`, list)
  return page && redirect ? toSlash(visit, page) : page
}

async function resolveMiss(visit: Visit, key: string): Promise<Resolution> {
  const { site, exchange } = visit
  const app = await openFallback(visit, key)
  if (app) return app
  const location = site.options.tidyPaths && tidyUrl(exchange.reply.request)
  if (location) return { kind: 'redirect', status: 302, location }
  notFound(key, key.startsWith('/') ? 'a key has no leading slash' : 'nothing answers it', exchange.reply.request)
  const page = site.notFound && (await openFile(visit, site.notFound))
  return page ? { ...page, status: 404, saveAs: undefined } : NOT_FOUND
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

async function folderPage(visit: Visit, folder: string, list: boolean | undefined): Promise<Selection | undefined> {
  const index = await openFirst(visit, folder, visit.site.indexes)
  return index || !list ? index : listFolder(visit, folder)
}

function toSlash({ site, exchange }: Visit, page: Selection): Resolution {
  const { request } = exchange.reply
  // After a rewrite, the client's own URL may have the slash already.
  if (pathOf(request.originalUrl).endsWith('/')) return page
  return { kind: 'redirect', location: withTrailingSlash(request, site.options.relativeRedirect) }
}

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

async function backendsAllowing({ site, exchange }: Visit, key: string): Promise<Backend[]> {
  const allowed = await Promise.all(site.backends.map((backend) => backend.allows(key, exchange.reply.request)))
  return site.backends.filter((_, index) => allowed[index])
}

// From the path of a request to what answers it: a file, an index, a listing, a redirect or the fallback.
import { isHidden } from '../content/keys.ts'
import type { Content } from '../content/types.ts'
import { Forbidden } from '../errors.ts'
import { NOT_FOUND, type Resolution } from '../response/deliver.ts'
import type { Exchange } from '../response/exchange.ts'
import type { Selection } from '../response/representation.ts'
import { addVary } from '../response/respond.ts'
import type { Backend } from './backend.ts'
import { listFolder } from './listing.ts'
import { lookUp, type Visit } from './lookup.ts'
import { isNavigation, pathOf, withTrailingSlash } from './request-target.ts'
import type { Site } from './site.ts'

/** `wildcard` is the path after the prefix, which the router has decoded once. */
export async function resolve(site: Site, exchange: Exchange, wildcard: string): Promise<Resolution> {
  const path = pathOf(exchange.reply.request.url)
  // A router that ignores trailing slashes has dropped this one.
  const key = wildcard && path.endsWith('/') && !wildcard.endsWith('/') ? `${wildcard}/` : wildcard
  if (site.options.dotfiles === 'deny' && isHidden(key)) throw new Forbidden()
  if (site.options.preCompressed) addVary(exchange.reply, 'Accept-Encoding')

  const visit = { site, exchange, encodedSlash: /%2f/i.test(path) }
  if (key === '' || key.endsWith('/')) return (await resolveFolder(visit, key)) ?? resolveMiss(visit, key)
  const found = await lookUp(visit, key)
  if (found.kind === 'content') return found
  const marker = found.kind === 'folder' ? found.marker : undefined
  return (await resolveAlias(visit, key, marker)) ?? resolveMiss(visit, key)
}

async function resolveFolder(visit: Visit, folder: string): Promise<Resolution | undefined> {
  const { list, redirect } = visit.site.options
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

  const { list, redirect = marker === 'redirect' } = visit.site.options
  // Where no store has spoken of a folder, looking for an index doubles the cost of every miss.
  if (marker !== 'plain' && !redirect) return undefined
  const page = await folderPage(visit, `${key}/`, list && marker === 'plain')
  return page && redirect ? toSlash(visit, page) : page
}

async function resolveMiss(visit: Visit, key: string): Promise<Resolution> {
  const { reply } = visit.exchange
  const { fallback, dotfiles } = visit.site.options
  if (!fallback || !visit.exchange.open) return NOT_FOUND
  for (const field of ['Accept', 'Sec-Fetch-Dest']) addVary(reply, field)
  if (!isNavigation(reply.request, key)) return NOT_FOUND
  if (dotfiles !== 'allow' && isHidden(key)) return NOT_FOUND
  if ((await backendsAllowing(visit, key)).length === 0) return NOT_FOUND
  const page = await openFile(visit, fallback.replace(/^\//, ''))
  // Any URL may get this page, including one that a file will have after the next deployment.
  return page ? { ...page, options: { cacheControl: 'no-cache' } } : NOT_FOUND
}

async function folderPage(visit: Visit, folder: string, list: boolean | undefined): Promise<Selection | undefined> {
  const index = await openFirst(visit, folder, visit.site.indexes)
  return index || !list ? index : listFolder(visit, folder)
}

function toSlash({ exchange }: Visit, page: Selection): Resolution {
  const { request } = exchange.reply
  // After a rewrite, the client's own URL may have the slash already.
  if (pathOf(request.originalUrl).endsWith('/')) return page
  return { kind: 'redirect', location: withTrailingSlash(request) }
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

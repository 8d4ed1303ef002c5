import { bufferContent } from '../content/buffer.ts'
import { compareNames } from '../content/keys.ts'
import type { FolderEntry } from '../content/types.ts'
import { prefersHtml } from '../http/negotiation.ts'
import { addVary } from '../response/guards.ts'
import type { Selection } from '../response/representation.ts'
import type { Backend } from './backend.ts'
import { renderListing } from './listing-page.ts'
import type { Visit } from './lookup.ts'
import { queryValue } from './request-target.ts'
import { pathOf } from './urls.ts'

const PAGE_SIZE = 1000

/** One page of what `folder` holds on all backends together, or `undefined` if none has that folder. */
export async function listFolder(visit: Visit, folder: string): Promise<Selection | undefined> {
  const { exchange, site } = visit
  const { reply } = exchange
  const { request } = reply
  const after = queryValue(request, 'after')
  const pages = await Promise.all(site.backends.map((backend) => readPage(visit, backend, folder, after)))
  if (!pages.some(Boolean) || !exchange.open) return undefined

  // Reversed, so that of two entries with one name the earlier backend's stays.
  const byName = new Map(pages.reverse().flatMap((page) => page?.map((entry) => [entry.name, entry] as const) ?? []))
  const entries = [...byName.values()].sort((a, b) => compareNames(a.name, b.name)).slice(0, PAGE_SIZE)
  const last = byName.size > PAGE_SIZE ? entries.at(-1) : undefined
  const next = last && `?after=${encodeURIComponent(last.name.toWellFormed())}`

  addVary(reply, 'Accept')
  const listing = { folder, path: pathOf(request.originalUrl), entries, next, continued: after !== undefined }
  const content = prefersHtml(request.headers.accept)
    ? bufferContent(renderListing(listing), { type: 'text/html; charset=utf-8' })
    : bufferContent(toJson(entries, next), { type: 'application/json; charset=utf-8' })
  return { kind: 'content', content, settings: site.settings, options: { cacheControl: 'no-cache' } }
}

/** One entry more than a page, which shows that there is a next one. */
async function readPage(
  { exchange, site, encodedSlash }: Visit,
  backend: Backend,
  folder: string,
  after?: string,
): Promise<FolderEntry[] | undefined> {
  const { request } = exchange.reply
  if (!(await backend.allows(folder, request))) return undefined
  const context = {
    after,
    signal: exchange.context.signal,
    dotfiles: site.options.dotfiles,
    encodedSlash,
    log: request.log,
  }
  const entries = await backend.store.browse?.(folder, context)
  if (!entries) return undefined
  const page: FolderEntry[] = []
  for await (const entry of entries) {
    if (await backend.allows(folder + entry.name, request)) page.push(entry)
    if (page.length > PAGE_SIZE || !exchange.open) break
  }
  return page
}

function toJson(entries: FolderEntry[], next: string | undefined): string {
  const names = entries.map(({ name }) => name)
  const dirs = names.filter((name) => name.endsWith('/')).map((name) => name.slice(0, -1))
  return JSON.stringify({ dirs, files: names.filter((name) => !name.endsWith('/')), next })
}

// Lists a folder, page by page, as JSON or HTML.

import { compareNames } from '../content/keys.ts'
import { bufferContent } from '../content/sources.ts'
import type { FolderEntry } from '../content/types.ts'
import { prefersHtml } from '../http/negotiation.ts'
import { pathOf } from '../http/url.ts'
import { escapeHtml, renderPage } from '../page.ts'
import { addVary } from '../response/headers.ts'
import type { Selection } from '../response/representation.ts'
import { isOverruled } from './follow-rule.ts'
import type { Backend, Visit } from './site.ts'
import { queryValue } from './urls.ts'

const PAGE_SIZE = 1000

/** One page of what `folder` holds on all backends together, or `undefined` if none has that folder. */
export async function listFolder(visit: Visit, folder: string): Promise<Selection | undefined> {
  const { exchange, site } = visit
  const { reply } = exchange
  const { request } = reply
  const after = queryValue(request, 'after')
  const pages = await Promise.all(visit.backends.map((backend) => readPage(visit, backend, folder, after)))
  if (!pages.some(Boolean) || !exchange.open) return undefined

  // Reversed, so that of two entries with one name the earlier backend's stays.
  const byName = new Map(pages.reverse().flatMap((page) => page?.map((entry) => [entry.name, entry] as const) ?? []))
  const entries = [...byName.values()].sort((a, b) => compareNames(a.name, b.name)).slice(0, PAGE_SIZE)
  const last = byName.size > PAGE_SIZE ? entries.at(-1) : undefined
  const next = last && `?after=${encodeURIComponent(last.name.toWellFormed())}`

  addVary(reply, 'Accept')
  const zips = Boolean(site.options.zipFolders)
  const listing = { folder, path: pathOf(request.originalUrl), entries, next, continued: after !== undefined, zips }
  const content = prefersHtml(request.headers.accept, site.options.listFormat === 'html')
    ? bufferContent(renderListing(listing), { type: 'text/html; charset=utf-8' })
    : bufferContent(toJson(entries, next), { type: 'application/json; charset=utf-8' })
  return {
    kind: 'content',
    content,
    settings: site.settings,
    standsIn: true,
    options: { cacheControl: site.options.cacheControl },
  }
}

/** One entry more than a page, which shows that there is a next one. */
async function readPage(
  visit: Visit,
  backend: Backend,
  folder: string,
  after?: string,
): Promise<FolderEntry[] | undefined> {
  const entries = await visibleEntries(visit, backend, folder, after)
  if (!entries) return undefined
  const page: FolderEntry[] = []
  for await (const entry of entries) if (page.push(entry) > PAGE_SIZE) break
  return page
}

/** The entries of `folder` that the client may see, or `undefined` if it may not see the folder, or there is none. */
export async function visibleEntries(
  visit: Visit,
  backend: Backend,
  folder: string,
  after?: string,
): Promise<AsyncIterable<FolderEntry> | undefined> {
  const { exchange, site, encodedSlash, link, guards } = visit
  const { request } = exchange.reply
  if (link?.covers(folder) === false || !(await backend.allows(folder, request))) return undefined
  const context = { after, signal: exchange.signal, dotfiles: site.options.dotfiles, encodedSlash, log: request.log }
  const entries = await backend.store.browse?.(folder, context)
  async function* allowed(all: AsyncIterable<FolderEntry>): AsyncGenerator<FolderEntry> {
    for await (const entry of all) {
      context.signal.throwIfAborted()
      const key = folder + entry.name
      if (!(await backend.allows(key, request)) || isOverruled(visit, key)) continue
      if (!guards || !(await guards.refusalOf(key))) yield entry
    }
  }
  return entries && allowed(entries)
}

function toJson(entries: FolderEntry[], next: string | undefined): string {
  const names = entries.map(({ name }) => name)
  const dirs = names.filter((name) => name.endsWith('/')).map((name) => name.slice(0, -1))
  return JSON.stringify({ dirs, files: names.filter((name) => !name.endsWith('/')), next })
}

export interface ListingPage {
  /** The folder's key: empty, or ending in a slash. */
  folder: string
  /** The path of the page's URL. */
  path: string
  entries: FolderEntry[]
  /** The query of the next page. */
  next: string | undefined
  /** Whether this is a later page. */
  continued: boolean
  /** Whether the folder can be downloaded as a ZIP. */
  zips: boolean
}

const SIZE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB']

/** All links are relative, so the page works under any prefix and behind any proxy. */
function renderListing({ folder, path, entries, next, continued, zips }: ListingPage): string {
  // Without its slash, the URL's last segment is no part of the base that links resolve against.
  const here = path.endsWith('/') ? './' : `./${path.slice(path.lastIndexOf('/') + 1)}/`
  const steps = folder.split('/').slice(0, -1)
  const crumbs = ['Index', ...steps].map((name, depth) =>
    depth === steps.length ? text(name) : link(here + '../'.repeat(steps.length - depth), name),
  )
  const rows = entries.toSorted((a, b) => Number(isFolder(b)) - Number(isFolder(a))).map((entry) => row(here, entry))
  const count = entries.length === 1 ? '1 entry' : `${entries.length || 'No'} entries`
  const body = `<h1>${crumbs.join('<span>/</span>')}</h1>
<table>
<thead><tr><th>Name</th><th>Size</th><th>Modified (UTC)</th></tr></thead>
<tbody>
${rows.join('\n')}
</tbody>
</table>
<footer><span>${count}${next || continued ? ' on this page' : ''}</span>${zips ? link(`${here}?download=zip`, 'Download as ZIP') : ''}${continued ? link(here, 'First page') : ''}${next ? link(next, 'Next page', ' rel="next"') : ''}</footer>`
  return renderPage(`Index of /${folder}`, body)
}

function isFolder({ name }: FolderEntry): boolean {
  return name.endsWith('/')
}

function row(here: string, entry: FolderEntry): string {
  const { name, size, lastModified } = entry
  const href = here + name.toWellFormed().split('/').map(encodeURIComponent).join('/')
  const anchor = link(href, name, isFolder(entry) ? ' class="folder"' : '')
  const modified = lastModified?.toJSON()?.slice(0, 16).replace('T', ' ') ?? ''
  return `<tr><td>${anchor}</td><td>${size === undefined ? '' : formatSize(size)}</td><td>${modified}</td></tr>`
}

function link(href: string, label: string, attributes = ''): string {
  return `<a href="${escapeHtml(href)}"${attributes}>${text(label)}</a>`
}

/** Isolated, so that a right-to-left name does not reorder what stands around it. */
function text(label: string): string {
  return `<bdi dir="ltr">${escapeHtml(label)}</bdi>`
}

function formatSize(bytes: number): string {
  const unit = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), SIZE_UNITS.length - 1)
  return `${unit === 0 ? bytes : (bytes / 1024 ** unit).toFixed(1)} ${SIZE_UNITS[unit]}`
}

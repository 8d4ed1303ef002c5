import { bufferContent } from '../content/buffer.ts'
import { compareNames } from '../content/keys.ts'
import type { FolderEntry } from '../content/types.ts'
import { prefersHtml } from '../http/negotiation.ts'
import type { Exchange } from '../response/exchange.ts'
import type { Settings } from '../response/options.ts'
import type { Selection } from '../response/representation.ts'
import { addVary } from '../response/respond.ts'
import { renderListing } from './listing-page.ts'
import { pathOf, queryValue } from './request-target.ts'
import type { Shelf } from './shelf.ts'

const PAGE_SIZE = 1000

/** One page of what `folder` holds on all shelves together, or `undefined` if none has that folder. */
export async function listFolder(
  exchange: Exchange,
  shelves: Shelf[],
  folder: string,
  settings: Settings,
): Promise<Selection | undefined> {
  const { reply } = exchange
  const { request } = reply
  const after = queryValue(request, 'after')
  const pages = await Promise.all(shelves.map((shelf) => readPage(exchange, shelf, folder, after)))
  if (!pages.some(Boolean) || !exchange.open) return undefined

  // Reversed, so that of two entries with one name the earlier shelf's stays.
  const byName = new Map(pages.reverse().flatMap((page) => page?.map((entry) => [entry.name, entry] as const) ?? []))
  const entries = [...byName.values()].sort((a, b) => compareNames(a.name, b.name)).slice(0, PAGE_SIZE)
  const last = byName.size > PAGE_SIZE ? entries.at(-1) : undefined
  const next = last && `?after=${encodeURIComponent(last.name.toWellFormed())}`

  addVary(reply, 'Accept')
  const content = prefersHtml(request.headers.accept)
    ? bufferContent(
        renderListing({ folder, path: pathOf(request.originalUrl), entries, next, continued: after !== undefined }),
        {
          type: 'text/html; charset=utf-8',
        },
      )
    : bufferContent(toJson(entries, next), { type: 'application/json; charset=utf-8' })
  return { content, settings, options: { cacheControl: 'no-cache' } }
}

/** One entry more than a page, which shows that there is a next one. */
async function readPage(
  exchange: Exchange,
  shelf: Shelf,
  folder: string,
  after?: string,
): Promise<FolderEntry[] | undefined> {
  const { request } = exchange.reply
  const { signal, dotfiles } = exchange.context
  const entries =
    (await shelf.allows(folder, request)) && (await shelf.store.browse?.(folder, { after, signal, dotfiles }))
  if (!entries) return undefined
  const page: FolderEntry[] = []
  for await (const entry of entries) {
    if (await shelf.allows(folder + entry.name, request)) page.push(entry)
    if (page.length > PAGE_SIZE || !exchange.open) break
  }
  return page
}

function toJson(entries: FolderEntry[], next: string | undefined): string {
  const names = entries.map(({ name }) => name)
  const dirs = names.filter((name) => name.endsWith('/')).map((name) => name.slice(0, -1))
  return JSON.stringify({ dirs, files: names.filter((name) => !name.endsWith('/')), next })
}

// Answers a folder's URL with its listing.
//
// JSON comes in pages, and so does HTML for a browser. Mirror tools do not follow a link to the next page, and would
// delete what they did not see. So any other client gets all of the HTML, as a stream that is cut if it cannot be whole.
import type { FastifyRequest } from 'fastify'
import { compareNames } from '../core/content/keys.ts'
import { bufferContent, streamContent } from '../core/content/sources.ts'
import type { AnyContent, FolderEntry } from '../core/content/types.ts'
import { ListingTooLong } from '../core/errors.ts'
import { prefersHtml } from '../core/http/negotiation.ts'
import { pathOf } from '../core/http/url.ts'
import { ConnectionBudget } from '../core/response/connection-budget.ts'
import type { Selection } from '../core/response/representation.ts'
import { Budget } from '../util/budget.ts'
import { listedEntries } from './entries.ts'
import { type Listing, renderListing, SORT_KEYS, streamListing, type View } from './listing-page.ts'
import type { SiteRequest } from './site.ts'
import { queryValue } from './urls.ts'

const PAGE_SIZE = 1000
/** The most entries that one request may go through, to stream, sort or filter them. */
const MAX_ENTRIES = 1_000_000
const HTML = { type: 'text/html; charset=utf-8' }
const JSON_TYPE = { type: 'application/json; charset=utf-8' }

/**
 * Listings that are being read from their stores, each of which may hold the names of a whole folder. One that goes
 * through all of a folder takes longer, and counts for more.
 */
const reading = new Budget('listings', 64)
const WHOLE_FOLDER_WEIGHT = 4
/** Whole listings that are on their way to clients. They go at their client's pace, so no other listing waits for them. */
const streaming = new Budget('long listings', 16)
/** As many as rclone lists side by side by default, and half of what the process may do. */
const ofConnection = new ConnectionBudget('listings', 8)
/** The bytes of finished pages that their clients have yet to take. */
const unsent = new Budget('listings', 64 * 1024 * 1024)

/** The listing of `folder` on all backends together, or `undefined` if none has that folder. */
export async function listFolder(siteRequest: SiteRequest, folder: string): Promise<Selection | undefined> {
  const { request, scope, site } = siteRequest
  const isHtml = prefersHtml(request.headers.accept, site.options.listFormat === 'html')
  const view = viewOf(request, isHtml)
  const isSorted = view.sort !== 'name' || view.descending
  const turn = await ofConnection.take(request, scope)
  const lease = await reading.take(isSorted || view.filter ? WHOLE_FOLDER_WEIGHT : 1, scope.signal)
  let content: AnyContent
  try {
    const all = await listedEntries(siteRequest, folder, isSorted ? undefined : view.after?.name)
    if (!all) return undefined
    scope.defer(() => all.return())
    const entries = filtered(all, view.filter)
    const first = isSorted ? await firstInOrder(entries, view) : await take(entries, PAGE_SIZE + 1)
    if (!scope.isOpen) return undefined

    const listing = listingOf(siteRequest, folder, view)
    const mayBeWhole = isHtml && first.length > PAGE_SIZE && !isSorted && !view.after
    siteRequest.alwaysHeaders.vary('Accept', ...(mayBeWhole ? ['Sec-Fetch-Mode', 'Upgrade-Insecure-Requests'] : []))
    if (mayBeWhole && !isBrowserNavigating(request)) {
      lease.release()
      scope.defer((await streaming.take(1, scope.signal)).release)
      content = streamContent(() => streamListing(listing, first, entries), HTML)
    } else {
      await all.return()
      turn.release()
      const page = first.slice(0, PAGE_SIZE)
      const last = first.length > PAGE_SIZE ? page.at(-1) : undefined
      const next = last && { name: last.name, value: sortValueOf(last, view) }
      const text = isHtml ? renderListing(listing, page, next) : toJson(page, next)
      const bytes = bufferContent(text, isHtml ? HTML : JSON_TYPE)
      scope.defer((await unsent.take(bytes.size, scope.signal)).release)
      content = bytes
    }
  } finally {
    lease.release()
  }
  // The page is our own and has no script, and a sandbox would disable its forms.
  const settings = { ...site.settings, sandbox: 'never' as const }
  return {
    kind: 'content',
    content,
    settings,
    isFallbackPage: true,
    options: { cacheControl: site.options.cacheControl },
  }
}

/** Browsers send Sec-Fetch headers only to https origins and to localhost, and the last of these to the others too. */
function isBrowserNavigating({ headers }: FastifyRequest): boolean {
  const { 'sec-fetch-mode': mode, 'sec-fetch-dest': destination, 'upgrade-insecure-requests': upgrade } = headers
  return mode === 'navigate' || destination === 'document' || upgrade === '1'
}

/** Only the HTML page can be sorted and filtered. */
function viewOf(request: FastifyRequest, isHtml: boolean): View {
  const parameter = (name: string): string => (isHtml && queryValue(request, name)) || ''
  const [, minus, key] = /^(-?)(.*)$/s.exec(parameter('sort').toLowerCase()) ?? []
  const name = queryValue(request, 'after')
  return {
    sort: SORT_KEYS.find((known) => known === key) ?? 'name',
    descending: minus === '-',
    filter: parameter('filter').trim(),
    after: name === undefined ? undefined : { name, value: Number(parameter('at')) || 0 },
  }
}

function listingOf({ request, site, link }: SiteRequest, folder: string, view: View): Listing {
  const { originalUrl, headers } = request
  const isForPeople = prefersHtml(headers.accept)
  const reaches = (above: string): boolean => link?.covers(above) ?? true
  return { folder, path: pathOf(originalUrl), view, isForPeople, reaches, offersZip: Boolean(site.options.zipFolders) }
}

/** The entries whose names contain `filter`, in any letter case. Throws in place of the entry that is one too many. */
async function* filtered(entries: AsyncIterable<FolderEntry>, filter: string): AsyncGenerator<FolderEntry, void> {
  const wanted = filter.toLowerCase().normalize()
  let count = 0
  for await (const entry of entries) {
    if (++count > MAX_ENTRIES) throw new ListingTooLong(MAX_ENTRIES)
    if (!wanted || entry.name.toLowerCase().normalize().includes(wanted)) yield entry
  }
}

/** Up to `count` entries. The rest can still be read afterwards. */
async function take(entries: AsyncGenerator<FolderEntry, void>, count: number): Promise<FolderEntry[]> {
  const taken: FolderEntry[] = []
  while (taken.length < count) {
    const { value } = await entries.next()
    if (!value) break
    taken.push(value)
  }
  return taken
}

/** A page in the order of `view`, and one entry more if there is a next page. It holds two pages at most meanwhile. */
async function firstInOrder(entries: AsyncIterable<FolderEntry>, view: View): Promise<FolderEntry[]> {
  type Ranked = { name: string; value: number }
  const compare = (a: Ranked, b: Ranked): number =>
    (a.value - b.value || compareNames(a.name, b.name)) * (view.descending ? -1 : 1)
  const best: (Ranked & { entry: FolderEntry })[] = []
  const keepFirst = (): unknown => best.sort(compare).splice(PAGE_SIZE + 1)
  for await (const entry of entries) {
    const ranked = { name: entry.name, value: sortValueOf(entry, view), entry }
    if (!view.after || compare(ranked, view.after) > 0) best.push(ranked)
    if (best.length > 2 * PAGE_SIZE) keepFirst()
  }
  keepFirst()
  return best.map(({ entry }) => entry)
}

function sortValueOf({ size, lastModified }: FolderEntry, { sort }: View): number {
  return (sort === 'size' ? size : sort === 'date' ? lastModified?.getTime() : 0) || 0
}

function toJson(entries: FolderEntry[], next: View['after']): string {
  const names = entries.map(({ name }) => name)
  return JSON.stringify({
    dirs: names.filter((name) => name.endsWith('/')).map((name) => name.slice(0, -1)),
    files: names.filter((name) => !name.endsWith('/')),
    next: next && `?after=${encodeURIComponent(next.name.toWellFormed())}`,
  })
}

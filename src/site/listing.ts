// Builds the response that lists a folder, as HTML or JSON.
//
// JSON is paginated, and so is HTML for a browser. Mirror tools such as rclone do not follow a link to the next page,
// and would delete their copies of the files that they did not see. So every client other than a browser gets all of
// the HTML as one stream. If the listing cannot be completed, the stream is aborted.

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
/** The maximum number of entries that one request may read in order to stream, sort or filter them. */
const MAX_ENTRIES = 1_000_000
const HTML_TYPE = { type: 'text/html; charset=utf-8' }
const JSON_TYPE = { type: 'application/json; charset=utf-8' }

/**
 * Bounds how many listings the whole process reads from stores at a time. Each listing may keep all of a folder's names
 * in memory. A sorted or filtered listing reads the whole folder and takes longer, so it counts as
 * `WHOLE_FOLDER_WEIGHT` listings.
 */
const listingsBeingRead = new Budget('listings', 64)
const WHOLE_FOLDER_WEIGHT = 4
/**
 * Limits how many unpaginated listings the whole process streams at a time. A slow client can keep such a stream open
 * for long, so these streams have their own budget and do not hold up other listings.
 */
const listingsBeingStreamed = new Budget('long listings', 16)
/**
 * Limits how many listings one connection may run at a time. The limit is eight so that rclone, which lists eight
 * folders at once by default, does not have to wait. It also keeps one connection from taking more than half of the 16
 * sorted or filtered listings that the process can run.
 */
const listingsPerConnection = new ConnectionBudget('listings', 8)
/** Limits the memory that rendered listing pages take, across the whole process, while they wait to be sent. */
const unsentPageBytes = new Budget('listings', 64 * 1024 * 1024)

/** Returns the listing of `folder`, merged from all backends, or `undefined` if no backend has the folder. */
export async function createListing(siteRequest: SiteRequest, folder: string): Promise<Selection | undefined> {
  const { request, scope, site } = siteRequest
  const isHtml = prefersHtml(request.headers.accept, site.options.listFormat === 'html')
  const view = parseListingView(request, isHtml)
  const isSorted = view.sort !== 'name' || view.isDescending
  const connectionLease = await listingsPerConnection.take(request, scope)
  const readLease = await listingsBeingRead.take(isSorted || view.filter ? WHOLE_FOLDER_WEIGHT : 1, scope.signal)
  let content: AnyContent
  try {
    const allEntries = await listedEntries(siteRequest, folder, isSorted ? undefined : view.after?.name)
    if (!allEntries) return undefined
    scope.defer(() => allEntries.return())
    const entries = filterByName(allEntries, view.filter)
    const firstEntries = isSorted ? await firstSortedPage(entries, view) : await takeEntries(entries, PAGE_SIZE + 1)
    if (!scope.isOpen) return undefined

    const listing = listingOf(siteRequest, folder, view)
    const canStreamAll = isHtml && firstEntries.length > PAGE_SIZE && !isSorted && !view.after
    siteRequest.alwaysHeaders.vary('Accept', ...(canStreamAll ? ['Sec-Fetch-Mode', 'Upgrade-Insecure-Requests'] : []))
    if (canStreamAll && !isBrowserNavigating(request)) {
      readLease.release()
      const streamLease = await listingsBeingStreamed.take(1, scope.signal)
      scope.defer(streamLease.release)
      content = streamContent(() => streamListing(listing, firstEntries, entries), HTML_TYPE)
    } else {
      await allEntries.return()
      connectionLease.release()
      const page = firstEntries.slice(0, PAGE_SIZE)
      const last = firstEntries.length > PAGE_SIZE ? page.at(-1) : undefined
      const next = last && { name: last.name, value: sortValueOf(last, view) }
      const text = isHtml ? renderListing(listing, page, next) : renderJsonPage(page, next)
      const bytes = bufferContent(text, isHtml ? HTML_TYPE : JSON_TYPE)
      const bytesLease = await unsentPageBytes.take(bytes.size, scope.signal)
      scope.defer(bytesLease.release)
      content = bytes
    }
  } finally {
    readLease.release()
  }
  // Turn the sandbox off. The page is generated here and has no script, and a sandbox would disable its forms.
  const settings = { ...site.settings, sandbox: 'never' as const }
  return {
    kind: 'content',
    content,
    settings,
    isFallbackPage: true,
    options: { cacheControl: site.options.cacheControl },
  }
}

/**
 * Returns whether a browser is opening the listing as a page. The Sec-Fetch headers show this, but browsers send them
 * only to HTTPS origins and localhost. Upgrade-Insecure-Requests is checked too, because it is also sent over plain
 * HTTP.
 */
function isBrowserNavigating({ headers }: FastifyRequest): boolean {
  const { 'sec-fetch-mode': mode, 'sec-fetch-dest': destination, 'upgrade-insecure-requests': upgrade } = headers
  return mode === 'navigate' || destination === 'document' || upgrade === '1'
}

/** Reads the order, the filter and the page from the query. Only an HTML listing can be sorted and filtered. */
function parseListingView(request: FastifyRequest, isHtml: boolean): View {
  const parameter = (name: string): string => (isHtml && queryValue(request, name)) || ''
  const [, minus, key] = /^(-?)(.*)$/s.exec(parameter('sort').toLowerCase()) ?? []
  const name = queryValue(request, 'after')
  return {
    sort: SORT_KEYS.find((known) => known === key) ?? 'name',
    isDescending: minus === '-',
    filter: parameter('filter').trim(),
    after: name === undefined ? undefined : { name, value: Number(parameter('at')) || 0 },
  }
}

function listingOf({ request, site, link }: SiteRequest, folder: string, view: View): Listing {
  const { originalUrl, headers } = request
  const isForPeople = prefersHtml(headers.accept)
  const canLinkTo = (ancestor: string): boolean => link?.covers(ancestor) ?? true
  return {
    folder,
    path: pathOf(originalUrl),
    view,
    isForPeople,
    canLinkTo,
    hasZipLink: Boolean(site.options.zipFolders),
  }
}

/** Yields the entries whose names contain `filter`, ignoring case. Throws after reading `MAX_ENTRIES` entries. */
async function* filterByName(entries: AsyncIterable<FolderEntry>, filter: string): AsyncGenerator<FolderEntry, void> {
  const foldedFilter = filter.toLowerCase().normalize()
  let count = 0
  for await (const entry of entries) {
    count++
    if (count > MAX_ENTRIES) throw new ListingTooLong(MAX_ENTRIES)
    if (!foldedFilter || entry.name.toLowerCase().normalize().includes(foldedFilter)) yield entry
  }
}

/** Reads up to `count` entries, and leaves the generator open so that the rest can be read later. */
async function takeEntries(entries: AsyncGenerator<FolderEntry, void>, count: number): Promise<FolderEntry[]> {
  const taken: FolderEntry[] = []
  while (taken.length < count) {
    const { value } = await entries.next()
    if (!value) break
    taken.push(value)
  }
  return taken
}

/**
 * Returns one page in the order of `view`, plus one more entry if there is a next page. It reads all the entries, but
 * holds only about two pages in memory.
 */
async function firstSortedPage(entries: AsyncIterable<FolderEntry>, view: View): Promise<FolderEntry[]> {
  type Ranked = { name: string; value: number }
  const compare = (a: Ranked, b: Ranked): number =>
    (a.value - b.value || compareNames(a.name, b.name)) * (view.isDescending ? -1 : 1)
  const best: (Ranked & { entry: FolderEntry })[] = []
  const trimToPage = (): void => {
    best.sort(compare)
    best.splice(PAGE_SIZE + 1)
  }
  for await (const entry of entries) {
    const ranked = { name: entry.name, value: sortValueOf(entry, view), entry }
    if (!view.after || compare(ranked, view.after) > 0) best.push(ranked)
    if (best.length > 2 * PAGE_SIZE) trimToPage()
  }
  trimToPage()
  return best.map(({ entry }) => entry)
}

/** Returns the size or time by which an entry is sorted, or 0 if it has none or the order is by name. */
function sortValueOf({ size, lastModified }: FolderEntry, { sort }: View): number {
  if (sort === 'size') return size || 0
  if (sort === 'date') return lastModified?.getTime() || 0
  return 0
}

function renderJsonPage(entries: FolderEntry[], next: View['after']): string {
  const names = entries.map(({ name }) => name)
  return JSON.stringify({
    dirs: names.filter((name) => name.endsWith('/')).map((name) => name.slice(0, -1)),
    files: names.filter((name) => !name.endsWith('/')),
    next: next && `?after=${encodeURIComponent(next.name.toWellFormed())}`,
  })
}

// The HTML of a listing. All its links are relative, so it works under any prefix and behind any proxy.
//
// Mirror tools take every link for an entry, so they get no others. People also get the way up and the ZIP as links, and
// sort and filter with forms, which need no script and which no crawler submits.
import type { FolderEntry } from '../core/content/types.ts'
import { escapeHtml, PAGE_END, pageStart } from '../util/page.ts'

export const SORT_KEYS = ['name', 'size', 'date'] as const

/** Which entries a request asks for, and in which order. */
export interface View {
  sort: (typeof SORT_KEYS)[number]
  descending: boolean
  /** Text that a name must contain, or ''. */
  filter: string
  /** The last entry of the page before, with the size or time by which it was sorted. */
  after: { name: string; value: number } | undefined
}

export interface Listing {
  /** The folder's key: empty, or ending in a slash. */
  folder: string
  /** The path of the page's URL. */
  path: string
  view: View
  /** Whether the client has asked for HTML by name, as a browser does and a mirror tool does not. */
  isForPeople: boolean
  offersZip: boolean
  /** Whether the client may be sent to the folder with this key, which lies above the listed one. */
  reaches(folder: string): boolean
}

const HEADINGS = { name: 'Name', size: 'Size', date: 'Modified (UTC)' }
const SIZE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB']
/** A streamed listing is written in chunks of about so many characters. */
const CHUNK_LENGTH = 32 * 1024

/** One page, with its folders first. `next` is its last entry, if more follow. */
export function renderListing(listing: Listing, entries: FolderEntry[], next: View['after']): string {
  const rows = entries.toSorted((a, b) => Number(isFolder(b)) - Number(isFolder(a))).map((entry) => row(listing, entry))
  return top(listing) + rows.join('') + bottom(listing, entries.length, next)
}

/** The whole listing: the entries that have been read already, and then the `rest`. */
export async function* streamListing(
  listing: Listing,
  first: FolderEntry[],
  rest: AsyncIterable<FolderEntry>,
): AsyncGenerator<string, void> {
  let count = first.length
  let chunk = top(listing) + first.map((entry) => row(listing, entry)).join('')
  for await (const entry of rest) {
    count++
    chunk += row(listing, entry)
    if (chunk.length < CHUNK_LENGTH) continue
    yield chunk
    chunk = ''
  }
  yield chunk + bottom(listing, count, undefined)
}

function top(listing: Listing): string {
  const { folder, view, isForPeople } = listing
  const steps = folder.split('/').slice(0, -1)
  const crumbs = ['Index', ...steps].map((name, depth) => {
    const up = '../'.repeat(steps.length - depth)
    const isLink = up && isForPeople && listing.reaches([...steps.slice(0, depth), ''].join('/'))
    return isLink ? link(baseOf(listing) + up, name) : text(name)
  })
  const headings = SORT_KEYS.map((key) => (isForPeople ? sortHeading(key, view) : `<th>${HEADINGS[key]}</th>`))
  return `${pageStart(`Index of /${folder}`)}<h1>${crumbs.join('<span>/</span>')}</h1>
${isForPeople ? forms(view) : ''}<table>
<thead><tr>${headings.join('')}</tr></thead>
<tbody>
`
}

/** Each form carries the setting of the other, so that sorting keeps the filter, and filtering the order. */
function forms(view: View): string {
  const hidden = (name: string, value: string): string =>
    value && `<input type="hidden" name="${name}" value="${escapeHtml(value)}">`
  const box = `<input type="search" name="filter" value="${escapeHtml(view.filter)}" aria-label="Filter by name" placeholder="Filter by name">`
  return `<form role="search">${box}${hidden('sort', sortParameter(view))}<button>Filter</button></form>
<form id="sort">${hidden('filter', view.filter)}</form>
`
}

/** A first click sorts names from A on, and sizes and dates from the largest and latest on. A second turns it round. */
function sortHeading(key: View['sort'], { sort, descending }: View): string {
  const order = key === sort ? ` aria-sort="${descending ? 'descending' : 'ascending'}"` : ''
  const wantsDescending = key === sort ? !descending : key !== 'name'
  return `<th${order}><button form="sort" name="sort" value="${wantsDescending ? '-' : ''}${key}">${HEADINGS[key]}</button></th>`
}

/** The value of `?sort=`, which is empty for the default order. */
function sortParameter({ sort, descending }: View): string {
  return descending ? `-${sort}` : sort === 'name' ? '' : sort
}

function bottom(listing: Listing, count: number, next: View['after']): string {
  const { view, isForPeople, offersZip } = listing
  const here = baseOf(listing) || './'
  const counted = count === 1 ? '1 entry' : `${count || 'No'} entries`
  const parts = [
    `<span>${counted}${next || view.after ? ' on this page' : ''}</span>`,
    isForPeople && offersZip ? link(`${here}?download=zip`, 'Download as ZIP') : '',
    view.after ? link(here + queryFor(view, undefined), 'First page') : '',
    next ? link(queryFor(view, next), 'Next page', ' rel="next"') : '',
  ]
  return `</tbody>\n</table>\n<footer>${parts.join('')}</footer>${PAGE_END}`
}

function queryFor(view: View, after: View['after']): string {
  const parameters = { after: after?.name, at: after?.value, sort: sortParameter(view), filter: view.filter }
  const pairs = Object.entries(parameters).flatMap(([name, value]) => (value ? `${name}=${encode(String(value))}` : []))
  return pairs.length > 0 ? `?${pairs.join('&')}` : ''
}

/** What a link to an entry starts with. Without its slash, the URL's last segment is no part of the page's base. */
function baseOf({ path, isForPeople }: Listing): string {
  if (!path.endsWith('/')) return `./${path.slice(path.lastIndexOf('/') + 1)}/`
  // Tools get bare names, as nginx writes them, since some append a link to the folder's URL without resolving it.
  return isForPeople ? './' : ''
}

function isFolder({ name }: FolderEntry): boolean {
  return name.endsWith('/')
}

function row(listing: Listing, entry: FolderEntry): string {
  const { name, size, lastModified } = entry
  // A bucket may have a folder without a name, whose bare link would lead to the root.
  const base = baseOf(listing) || (name.startsWith('/') ? './' : '')
  const anchor = link(base + name.split('/').map(encode).join('/'), name, isFolder(entry) ? ' class="folder"' : '')
  const modified = lastModified?.toJSON()?.slice(0, 16).replace('T', ' ') ?? ''
  return `<tr><td>${anchor}</td><td>${size === undefined ? '' : formatSize(size)}</td><td>${modified}</td></tr>\n`
}

/** An apostrophe is escaped too, since tools that find links by a pattern neither expect one nor decode its entity. */
function encode(name: string): string {
  return encodeURIComponent(name.toWellFormed()).replaceAll("'", '%27')
}

function link(href: string, label: string, attributes = ''): string {
  return `<a href="${escapeHtml(href)}"${attributes}>${text(label)}</a>`
}

/** A name is isolated, so that a right-to-left one does not reorder what stands around it. */
function text(label: string): string {
  return `<bdi dir="ltr">${escapeHtml(label)}</bdi>`
}

function formatSize(bytes: number): string {
  const unit = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), SIZE_UNITS.length - 1)
  return `${unit === 0 ? bytes : (bytes / 1024 ** unit).toFixed(1)} ${SIZE_UNITS[unit]}`
}

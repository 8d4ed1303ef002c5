// Renders a folder listing as HTML. All links are relative, so the page works under any prefix and behind any proxy.
//
// The page has two versions. Mirror tools such as rclone treat every link as an entry of the folder, so the version for
// them links only to the entries. The version for browsers adds links to the parent folders and to a ZIP download. It
// sorts and filters with forms, because forms need no script and crawlers do not submit them.

import type { FolderEntry } from '../core/content/types.ts'
import { escapeHtml, PAGE_END, pageStart } from '../util/page.ts'

export const SORT_KEYS = ['name', 'size', 'date'] as const

/** The entries that a request selects, and their order. */
export interface View {
  sort: (typeof SORT_KEYS)[number]
  isDescending: boolean
  /** The text that a name must contain, or '' for no filter. */
  filter: string
  /** The last entry of the previous page, with the size or time by which it was sorted. */
  after: { name: string; value: number } | undefined
}

/** Everything that the page shows or links to, apart from the entries. */
export interface Listing {
  /** The folder's key, which is empty or ends in a slash. */
  folder: string
  /** The path of the page's URL. */
  path: string
  view: View
  /**
   * Whether the client seems to be a browser rather than a mirror tool such as rclone. This is true if the Accept
   * header lists HTML explicitly, which browsers do and mirror tools do not.
   */
  isForPeople: boolean
  hasZipLink: boolean
  /** Returns whether the page may link to `folder`, which is an ancestor of the listed folder. */
  canLinkTo(folder: string): boolean
}

const HEADINGS = { name: 'Name', size: 'Size', date: 'Modified (UTC)' }
const SIZE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB']
/** A streamed listing is written in chunks of about this many characters. */
const CHUNK_LENGTH = 32 * 1024

/** Renders one page of a listing, with its folders first. `next` is the page's last entry if more entries follow. */
export function renderListing(listing: Listing, entries: FolderEntry[], next: View['after']): string {
  const foldersFirst = entries.toSorted((a, b) => Number(isFolderEntry(b)) - Number(isFolderEntry(a)))
  const rows = foldersFirst.map((entry) => renderRow(listing, entry))
  return renderPageTop(listing) + rows.join('') + renderPageBottom(listing, entries.length, next)
}

/** Yields the HTML of a complete listing: the `first` entries, which were already read, and then the `rest`. */
export async function* streamListing(
  listing: Listing,
  first: FolderEntry[],
  rest: AsyncIterable<FolderEntry>,
): AsyncGenerator<string, void> {
  let count = first.length
  let chunk = renderPageTop(listing) + first.map((entry) => renderRow(listing, entry)).join('')
  for await (const entry of rest) {
    count++
    chunk += renderRow(listing, entry)
    if (chunk.length < CHUNK_LENGTH) continue
    yield chunk
    chunk = ''
  }
  yield chunk + renderPageBottom(listing, count, undefined)
}

/** Renders the page up to the first row: the breadcrumbs, the forms and the table's headings. */
function renderPageTop(listing: Listing): string {
  const { folder, view, isForPeople } = listing
  const folderNames = folder.split('/').slice(0, -1)
  const crumbs = ['Index', ...folderNames].map((name, depth) => {
    const up = '../'.repeat(folderNames.length - depth)
    const isLink = up && isForPeople && listing.canLinkTo([...folderNames.slice(0, depth), ''].join('/'))
    return isLink ? renderLink(linkPrefixOf(listing) + up, name) : renderName(name)
  })
  const headings = SORT_KEYS.map((key) => (isForPeople ? renderSortHeading(key, view) : `<th>${HEADINGS[key]}</th>`))
  return `${pageStart(`Index of /${folder}`)}<h1>${crumbs.join('<span>/</span>')}</h1>
${isForPeople ? renderForms(view) : ''}<table>
<thead><tr>${headings.join('')}</tr></thead>
<tbody>
`
}

/**
 * Renders the filter form and the sort form. Each form holds the other form's value in a hidden input, so that
 * filtering keeps the sort order and sorting keeps the filter.
 */
function renderForms(view: View): string {
  const hidden = (name: string, value: string): string =>
    value && `<input type="hidden" name="${name}" value="${escapeHtml(value)}">`
  const box = `<input type="search" name="filter" value="${escapeHtml(view.filter)}" aria-label="Filter by name" placeholder="Filter by name">`
  return `<form role="search">${box}${hidden('sort', sortParameter(view))}<button>Filter</button></form>
<form id="sort">${hidden('filter', view.filter)}</form>
`
}

/**
 * Renders a column heading that sorts the listing. The first click sorts names in ascending order, and sizes and dates
 * in descending order. A second click reverses the order.
 */
function renderSortHeading(key: View['sort'], { sort, isDescending }: View): string {
  const direction = isDescending ? 'descending' : 'ascending'
  const order = key === sort ? ` aria-sort="${direction}"` : ''
  const wantsDescending = key === sort ? !isDescending : key !== 'name'
  return `<th${order}><button form="sort" name="sort" value="${wantsDescending ? '-' : ''}${key}">${HEADINGS[key]}</button></th>`
}

/** Returns the value of `?sort=`, which is empty for the default order. */
function sortParameter({ sort, isDescending }: View): string {
  if (isDescending) return `-${sort}`
  return sort === 'name' ? '' : sort
}

/** Renders the page after the last row: the number of entries, and the links to the ZIP and to other pages. */
function renderPageBottom(listing: Listing, count: number, next: View['after']): string {
  const { view, isForPeople, hasZipLink } = listing
  const here = linkPrefixOf(listing) || './'
  const countLabel = count === 1 ? '1 entry' : `${count || 'No'} entries`
  const parts = [
    `<span>${countLabel}${next || view.after ? ' on this page' : ''}</span>`,
    isForPeople && hasZipLink ? renderLink(`${here}?download=zip`, 'Download as ZIP') : '',
    view.after ? renderLink(here + queryFor(view, undefined), 'First page') : '',
    next ? renderLink(queryFor(view, next), 'Next page', ' rel="next"') : '',
  ]
  return `</tbody>\n</table>\n<footer>${parts.join('')}</footer>${PAGE_END}`
}

/**
 * Returns the query string for a link to another page of the listing, with the same sort order and filter. That page
 * starts after the entry `after`. Without `after`, it is the first page.
 */
function queryFor(view: View, after: View['after']): string {
  const parameters = { after: after?.name, at: after?.value, sort: sortParameter(view), filter: view.filter }
  const pairs = Object.entries(parameters).flatMap(([name, value]) =>
    value ? `${name}=${encodeLinkPart(String(value))}` : [],
  )
  return pairs.length > 0 ? `?${pairs.join('&')}` : ''
}

/**
 * Returns the text to put before an entry's name in a relative link. If the page's URL has no trailing slash, the
 * prefix repeats the URL's last segment. On the page `/docs`, for example, the link must be `./docs/a.txt`, because
 * `./a.txt` would resolve to `/a.txt`.
 */
function linkPrefixOf({ path, isForPeople }: Listing): string {
  if (!path.endsWith('/')) return `./${path.slice(path.lastIndexOf('/') + 1)}/`
  // Omit `./` from the links for mirror tools, as nginx does. Some of these tools do not resolve a link, but simply
  // append it to the folder's URL.
  return isForPeople ? './' : ''
}

function isFolderEntry({ name }: FolderEntry): boolean {
  return name.endsWith('/')
}

function renderRow(listing: Listing, entry: FolderEntry): string {
  const { name, size, lastModified } = entry
  // A bucket may have a folder with an empty name. Its link needs `./`, because a bare `/` would lead to the root.
  const base = linkPrefixOf(listing) || (name.startsWith('/') ? './' : '')
  const href = base + name.split('/').map(encodeLinkPart).join('/')
  const anchor = renderLink(href, name, isFolderEntry(entry) ? ' class="folder"' : '')
  const modified = lastModified?.toJSON()?.slice(0, 16).replace('T', ' ') ?? ''
  return `<tr><td>${anchor}</td><td>${size === undefined ? '' : formatSize(size)}</td><td>${modified}</td></tr>\n`
}

/**
 * Percent-encodes a name, including apostrophes. Tools that extract links with a regular expression neither expect an
 * apostrophe in a link nor decode its HTML entity.
 */
function encodeLinkPart(name: string): string {
  return encodeURIComponent(name.toWellFormed()).replaceAll("'", '%27')
}

function renderLink(href: string, label: string, attributes = ''): string {
  return `<a href="${escapeHtml(href)}"${attributes}>${renderName(label)}</a>`
}

/** Escapes a name and wraps it in `<bdi>`, so that a right-to-left name does not reorder the text around it. */
function renderName(label: string): string {
  return `<bdi dir="ltr">${escapeHtml(label)}</bdi>`
}

function formatSize(bytes: number): string {
  const unit = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), SIZE_UNITS.length - 1)
  return `${unit === 0 ? bytes : (bytes / 1024 ** unit).toFixed(1)} ${SIZE_UNITS[unit]}`
}

import type { FolderEntry } from '../content/types.ts'

export interface Listing {
  /** The folder's key: empty, or ending in a slash. */
  folder: string
  /** The path of the page's URL. */
  path: string
  entries: FolderEntry[]
  /** The query of the next page. */
  next: string | undefined
  /** Whether this is a later page. */
  continued: boolean
}

const STYLE = `
:root { color-scheme: light dark; --text: #1d2129; --dim: #5d6675; --line: #e3e6eb; --link: #0b5cd5; --page: #fff; --hover: #f3f6fa }
@media (prefers-color-scheme: dark) {
  :root { --text: #e4e7ec; --dim: #98a2b3; --line: #2a2f38; --link: #7db3ff; --page: #14171c; --hover: #1d222a }
}
body { max-width: 56rem; margin: 0 auto; padding: 2rem 1rem 3rem; font: 1rem/1.4 system-ui, sans-serif; color: var(--text); background: var(--page) }
a { color: var(--link); text-decoration: none }
a:hover { text-decoration: underline }
h1 { margin: 0 .5rem 1.25rem; font-size: 1.35rem; font-weight: 600; overflow-wrap: anywhere }
h1 span { margin: 0 .3em; color: var(--dim); font-weight: 400 }
table { width: 100%; border-collapse: collapse }
th, td { padding: .55rem .5rem; border-bottom: 1px solid var(--line); text-align: right; vertical-align: baseline; color: var(--dim); font-size: .875rem; font-variant-numeric: tabular-nums; white-space: nowrap }
th { font-weight: 500 }
th + th, td + td { padding-left: 1.5rem }
th:first-child, td:first-child { width: 100%; text-align: left; white-space: normal; overflow-wrap: anywhere }
td a { display: block; font-size: 1rem }
tbody tr:hover { background: var(--hover) }
.folder { font-weight: 600 }
footer { display: flex; gap: 1.5rem; margin: 1rem .5rem; color: var(--dim); font-size: .875rem }
footer span { margin-right: auto }
@media (max-width: 34rem) { body { padding: 1.25rem .5rem } th:last-child, td:last-child { display: none } }
`

const SIZE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB']

/** All links are relative, so the page works under any prefix and behind any proxy. */
export function renderListing({ folder, path, entries, next, continued }: Listing): string {
  // Without its slash, the URL's last segment is no part of the base that links resolve against.
  const here = path.endsWith('/') ? './' : `./${path.slice(path.lastIndexOf('/') + 1)}/`
  const steps = folder.split('/').slice(0, -1)
  const crumbs = ['Index', ...steps].map((name, depth) =>
    depth === steps.length ? text(name) : link(here + '../'.repeat(steps.length - depth), name),
  )
  const rows = entries.toSorted((a, b) => Number(isFolder(b)) - Number(isFolder(a))).map((entry) => row(here, entry))
  const count = entries.length === 1 ? '1 entry' : `${entries.length || 'No'} entries`
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Index of /${escapeHtml(folder)}</title>
<style>${STYLE}</style>
<h1>${crumbs.join('<span>/</span>')}</h1>
<table>
<thead><tr><th>Name</th><th>Size</th><th>Modified (UTC)</th></tr></thead>
<tbody>
${rows.join('\n')}
</tbody>
</table>
<footer><span>${count}${next || continued ? ' on this page' : ''}</span>${continued ? link(here, 'First page') : ''}${next ? link(next, 'Next page', ' rel="next"') : ''}</footer>
</html>
`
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

function escapeHtml(value: string): string {
  const entities: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;', "'": '&#39;' }
  return value.replace(/[&<>"']/g, (character) => entities[character] ?? character)
}

function formatSize(bytes: number): string {
  const unit = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), SIZE_UNITS.length - 1)
  return `${unit === 0 ? bytes : (bytes / 1024 ** unit).toFixed(1)} ${SIZE_UNITS[unit]}`
}

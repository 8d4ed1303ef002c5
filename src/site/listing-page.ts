import type { FolderEntry } from '../content/types.ts'
import { escapeHtml, renderPage } from '../page.ts'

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
  const body = `<h1>${crumbs.join('<span>/</span>')}</h1>
<table>
<thead><tr><th>Name</th><th>Size</th><th>Modified (UTC)</th></tr></thead>
<tbody>
${rows.join('\n')}
</tbody>
</table>
<footer><span>${count}${next || continued ? ' on this page' : ''}</span>${continued ? link(here, 'First page') : ''}${next ? link(next, 'Next page', ' rel="next"') : ''}</footer>`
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

// Builds folder listings in the formats of @fastify/static. Folders are read directly from the disk, because that
// plugin's callbacks receive the full `fs.Stats` of each entry.

import type { Stats } from 'node:fs'
import { readdir, stat } from 'node:fs/promises'
import { join, posix } from 'node:path'
import { bufferContent } from '../core/content/sources.ts'
import { NOT_FOUND, type Resolution } from '../core/response/deliver.ts'
import { DEFAULT_SETTINGS } from '../core/response/options.ts'
import { queryValue } from '../site/urls.ts'
import { ignore, loadAhead } from '../util/waiting.ts'
import { type FileCall, locate } from './call.ts'
import { errors } from './options.ts'
import type { ExtendedInformation, ListDir, ListOptions, ListRender } from './types.ts'

type ListSettings = ListOptions & { format?: string; render?: ListRender }
type ListedEntry = Omit<ListDir, 'href'>

interface Listing {
  dirs: ListedEntry[]
  files: ListedEntry[]
}

/**
 * Returns the listing of `folder`, which is a path under the call's root. The query or the `list` option selects the
 * format.
 */
export async function resolveListing(call: FileCall, folder: string): Promise<Resolution> {
  const { list } = call.mount.options
  const options: ListSettings = typeof list === 'object' ? list : {}
  const wantsHtml = (queryValue(call.exchange.reply.request, 'format') || options.format) === 'html'
  const render = wantsHtml ? options.render : options.renderJson
  if (wantsHtml && typeof render !== 'function') {
    const problem = 'must be a function and is required with the URL parameter `format=html`'
    throw new errors.FST_STATIC_INVALID_OPTION_VALUE('list.render', problem)
  }
  const listing = await readListing(call, locate(call, folder), options)
  if (!listing) return NOT_FOUND

  const withHref = (entry: ListedEntry): ListDir => ({ href: toHref(call.mount.prefix, folder, entry.name), ...entry })
  const page = await (render
    ? render(listing.dirs.map(withHref), listing.files.map(withHref))
    : toJsonListing(listing, options))
  const type = wantsHtml ? 'text/html; charset=utf-8' : 'application/json; charset=utf-8'
  const text = typeof page === 'string' ? page : (JSON.stringify(page) ?? '')
  return { kind: 'content', content: bufferContent(text), options: { type }, settings: DEFAULT_SETTINGS }
}

/** Reads the visible entries of the folder at `path`, sorted by name and split into folders and files. */
async function readListing({ settings }: FileCall, path: string, options: ListSettings): Promise<Listing | undefined> {
  const entries = await readFolder(path)
  if (!entries) return undefined
  const shown = entries.filter(({ name }) => settings.dotfiles === 'allow' || !name.startsWith('.'))
  shown.sort((a, b) => a.name.localeCompare(b.name))
  const dirs: ListedEntry[] = shown.filter(isDirectoryEntry)
  if (options.extendedFolderInfo) {
    for (const dir of dirs) dir.extendedInfo = await summariseFolder(join(path, dir.name))
  }
  return { dirs, files: shown.filter((entry) => !isDirectoryEntry(entry)) }
}

function isDirectoryEntry({ stats }: EntryWithStats): boolean {
  return stats.isDirectory()
}

/** Counts the files and folders under `path`, for the `extendedFolderInfo` option. */
async function summariseFolder(path: string): Promise<ExtendedInformation> {
  const sum = { totalSize: 0, fileCount: 0, totalFileCount: 0, folderCount: 0, totalFolderCount: 0, lastModified: 0 }
  for await (const { name, stats } of walkTree(path)) {
    const directCount = name.includes('/') ? 0 : 1
    if (stats.isDirectory()) {
      sum.folderCount += directCount
      sum.totalFolderCount++
    } else {
      sum.fileCount += directCount
      sum.totalFileCount++
      sum.totalSize += stats.size
      sum.lastModified = Math.max(sum.lastModified, stats.mtimeMs)
    }
  }
  return sum
}

function toHref(...segments: string[]): string {
  return encodeURI(posix.join(...segments).toWellFormed()).replace(/[#?]/g, encodeURIComponent)
}

function toJsonListing(listing: Listing, { jsonFormat }: ListSettings): object {
  if (jsonFormat === 'extended') return listing
  return { dirs: listing.dirs.map(({ name }) => name), files: listing.files.map(({ name }) => name) }
}

const MAX_CONCURRENT_STATS = 32

export interface EntryWithStats {
  name: string
  stats: Stats
}

/**
 * Returns the entries of `folder` with their stats, or `undefined` if it cannot be read. Symbolic links are followed,
 * and broken links are left out.
 */
async function readFolder(folder: string): Promise<EntryWithStats[] | undefined> {
  const names = await readdir(folder).catch(ignore)
  if (!names) return undefined
  const entries: EntryWithStats[] = []
  const statEntry = async (name: string) => ({ name, stats: await stat(join(folder, name)).catch(ignore) })
  for await (const { name, stats } of loadAhead(names, MAX_CONCURRENT_STATS, statEntry)) {
    if (stats) entries.push({ name, stats })
  }
  return entries
}

/**
 * Yields every entry under `root` that `includes` accepts. Each entry is named by its path relative to `root`. A
 * symbolic link back to an ancestor folder is yielded but not entered.
 */
export async function* walkTree(
  root: string,
  includes: (name: string) => boolean = () => true,
): AsyncGenerator<EntryWithStats> {
  async function* descend(folder: string, ancestors: Stats[]): AsyncGenerator<EntryWithStats> {
    for (const { name, stats } of (await readFolder(join(root, folder))) ?? []) {
      if (!includes(folder + name)) continue
      yield { name: folder + name, stats }
      if (!stats.isDirectory() || ancestors.some(({ dev, ino }) => dev === stats.dev && ino === stats.ino)) continue
      yield* descend(`${folder}${name}/`, [...ancestors, stats])
    }
  }
  const stats = await stat(root).catch(ignore)
  if (stats) yield* descend('', [stats])
}

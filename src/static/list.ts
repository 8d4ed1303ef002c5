// Listings in the forms of @fastify/static, whose callbacks are promised the full `fs.Stats` of each entry.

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

/** The listing of `folder`, a path under the call's root, in the form that the `list` option asks for. */
export async function listFolder(call: FileCall, folder: string): Promise<Resolution> {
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

  const linked = (entry: ListedEntry): ListDir => ({ href: toHref(call.mount.prefix, folder, entry.name), ...entry })
  const page = await (render ? render(listing.dirs.map(linked), listing.files.map(linked)) : toJson(listing, options))
  const type = wantsHtml ? 'text/html; charset=utf-8' : 'application/json; charset=utf-8'
  const text = typeof page === 'string' ? page : (JSON.stringify(page) ?? '')
  return { kind: 'content', content: bufferContent(text), options: { type }, settings: DEFAULT_SETTINGS }
}

async function readListing({ settings }: FileCall, path: string, options: ListSettings): Promise<Listing | undefined> {
  const entries = await readFolder(path)
  if (!entries) return undefined
  const shown = entries.filter(({ name }) => settings.dotfiles === 'allow' || !name.startsWith('.'))
  shown.sort((a, b) => a.name.localeCompare(b.name))
  const dirs: ListedEntry[] = shown.filter(isFolder)
  for (const dir of options.extendedFolderInfo ? dirs : []) dir.extendedInfo = await summarise(join(path, dir.name))
  return { dirs, files: shown.filter((entry) => !isFolder(entry)) }
}

function isFolder({ stats }: StatedEntry): boolean {
  return stats.isDirectory()
}

async function summarise(path: string): Promise<ExtendedInformation> {
  const sum = { totalSize: 0, fileCount: 0, totalFileCount: 0, folderCount: 0, totalFolderCount: 0, lastModified: 0 }
  for await (const { name, stats } of walk(path)) {
    const direct = name.includes('/') ? 0 : 1
    if (stats.isDirectory()) {
      sum.folderCount += direct
      sum.totalFolderCount++
    } else {
      sum.fileCount += direct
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

function toJson(listing: Listing, { jsonFormat }: ListSettings): object {
  if (jsonFormat === 'extended') return listing
  return { dirs: listing.dirs.map(({ name }) => name), files: listing.files.map(({ name }) => name) }
}

// Reads folders with the full `fs.Stats` that @fastify/static's callbacks are promised.

const STATS_AT_ONCE = 32

export interface StatedEntry {
  name: string
  stats: Stats
}

/** `undefined` where `folder` cannot be read. Links are followed, and broken ones left out. */
async function readFolder(folder: string): Promise<StatedEntry[] | undefined> {
  const names = await readdir(folder).catch(ignore)
  if (!names) return undefined
  const entries: StatedEntry[] = []
  const describe = async (name: string) => ({ name, stats: await stat(join(folder, name)).catch(ignore) })
  for await (const { name, stats } of loadAhead(names, STATS_AT_ONCE, describe))
    if (stats) entries.push({ name, stats })
  return entries
}

/** All that `includes` takes under `root`, named by its path from there. A link back to a folder above is not entered. */
export async function* walk(
  root: string,
  includes: (name: string) => boolean = () => true,
): AsyncGenerator<StatedEntry> {
  async function* descend(folder: string, above: Stats[]): AsyncGenerator<StatedEntry> {
    for (const { name, stats } of (await readFolder(join(root, folder))) ?? []) {
      if (!includes(folder + name)) continue
      yield { name: folder + name, stats }
      if (!stats.isDirectory() || above.some(({ dev, ino }) => dev === stats.dev && ino === stats.ino)) continue
      yield* descend(`${folder}${name}/`, [...above, stats])
    }
  }
  const stats = await stat(root).catch(ignore)
  if (stats) yield* descend('', [stats])
}

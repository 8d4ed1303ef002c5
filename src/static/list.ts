import { join, posix } from 'node:path'
import { bufferContent } from '../content/buffer.ts'
import { NOT_FOUND, type Resolution } from '../response/deliver.ts'
import { DEFAULT_SETTINGS } from '../response/options.ts'
import { queryValue } from '../site/request-target.ts'
import { type Call, locate } from './call.ts'
import { errors } from './errors.ts'
import { type Entry, readFolder, walk } from './folders.ts'
import type { ExtendedInformation, ListDir, ListOptions, ListRender } from './types.ts'

type Options = ListOptions & { format?: string; render?: ListRender }
type Listed = Omit<ListDir, 'href'>

interface Listing {
  dirs: Listed[]
  files: Listed[]
}

/** The listing of `folder`, a path under the call's root, in the form that the `list` option asks for. */
export async function listFolder(call: Call, folder: string): Promise<Resolution> {
  const { list } = call.mount.options
  const options: Options = typeof list === 'object' ? list : {}
  const wantsHtml = (queryValue(call.exchange.reply.request, 'format') || options.format) === 'html'
  const render = wantsHtml ? options.render : options.renderJson
  if (wantsHtml && typeof render !== 'function') {
    const problem = 'must be a function and is required with the URL parameter `format=html`'
    throw new errors.FST_STATIC_INVALID_OPTION_VALUE('list.render', problem)
  }
  const listing = await readListing(call, locate(call, folder), options)
  if (!listing) return NOT_FOUND

  const linked = (entry: Listed): ListDir => ({ href: toHref(call.mount.prefix, folder, entry.name), ...entry })
  const page = await (render ? render(listing.dirs.map(linked), listing.files.map(linked)) : toJson(listing, options))
  const type = wantsHtml ? 'text/html; charset=utf-8' : 'application/json; charset=utf-8'
  const text = typeof page === 'string' ? page : (JSON.stringify(page) ?? '')
  return { kind: 'content', content: bufferContent(text), options: { type }, settings: DEFAULT_SETTINGS }
}

async function readListing({ settings }: Call, path: string, options: Options): Promise<Listing | undefined> {
  const entries = await readFolder(path)
  if (!entries) return undefined
  const shown = entries.filter(({ name }) => settings.dotfiles === 'allow' || !name.startsWith('.'))
  shown.sort((a, b) => a.name.localeCompare(b.name))
  const dirs: Listed[] = shown.filter(isFolder)
  for (const dir of options.extendedFolderInfo ? dirs : []) dir.extendedInfo = await summarise(join(path, dir.name))
  return { dirs, files: shown.filter((entry) => !isFolder(entry)) }
}

function isFolder({ stats }: Entry): boolean {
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

function toJson(listing: Listing, { jsonFormat }: Options): object {
  if (jsonFormat === 'extended') return listing
  return { dirs: listing.dirs.map(({ name }) => name), files: listing.files.map(({ name }) => name) }
}

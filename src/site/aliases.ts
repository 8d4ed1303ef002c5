// The names under which one content can be reached. A guard that is written for any of them holds for all.
import { isAbsolute, join, posix, relative, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { OwnStore } from '../core/content/types.ts'
import { realPath } from '../stores/shared/open-file.ts'
import type { Fold } from './path-table.ts'

const COPY_SUFFIX = /(\.(gz|br|zst))+$/

/** The options of a site by which a file answers at another URL than its own. */
export interface CleanUrls {
  indexes: string[]
  /** Each with its dot. */
  extensions: string[]
}

/** The folder on disk that the id of `store` names, or '' if it serves something else. */
export function folderOf({ id }: OwnStore): string {
  return id?.startsWith?.('file:') ? fileURLToPath(id) : ''
}

/**
 * A store that can be listed has exact names. Any other, such as an HTTP origin, may stand for a server that ignores
 * letter case and has clean URLs of its own.
 */
function hasLooseNames(store: OwnStore): boolean {
  return !store.browse
}

/** How the guards of `store` compare names. Unicode's forms never make a difference. */
export function foldFor(store: OwnStore): Fold {
  return hasLooseNames(store) ? (text) => text.toLowerCase().normalize() : (text) => text.normalize()
}

/** The URLs of the file `key`, without their first and last slashes: its own, its clean URL, and that of its folder. */
function urlsOf(key: string, { indexes, extensions }: CleanUrls): string[] {
  const urls = [key]
  for (const extension of extensions) if (key.endsWith(extension)) urls.push(key.slice(0, -extension.length))
  for (const index of indexes) if (`/${key}`.endsWith(`/${index}`)) urls.push(key.slice(0, -index.length))
  return urls.map((url) => url.replace(/\/$/, ''))
}

/** Whether the file `key` answers at `url`, which has no leading slash. */
export function isUrlOf(url: string, key: string, cleanUrls: CleanUrls): boolean {
  return urlsOf(key, cleanUrls).includes(url.replace(/\/$/, ''))
}

/** The files that may answer at `url` under another name than their own: the inverse of `urlsOf`. */
export function filesAt(url: string, { indexes, extensions }: CleanUrls): string[] {
  const name = url.replace(/\/$/, '')
  const folder = name && `${name}/`
  return [...(name ? extensions : []).map((extension) => name + extension), ...indexes.map((index) => folder + index)]
}

/** All the names of `key` in `store`, folded. A precompressed copy also has the names of its original. */
export function aliasesOf(key: string, store: OwnStore, site: CleanUrls): string[] {
  const fold = foldFor(store)
  const isLoose = hasLooseNames(store)
  // Some servers take a backslash for a slash, and drop parameters, dots and spaces from the end of a segment.
  const read = isLoose ? key.replaceAll('\\', '/').split('/').map(trimSegment).join('/') : key
  const spellings = [key, posix.normalize(`/${read}`).slice(1)].map(fold)
  const files = new Set(spellings.flatMap((spelling) => [spelling, spelling.replace(COPY_SUFFIX, '')]))
  const cleanUrls = { indexes: site.indexes.map(fold), extensions: site.extensions.map(fold) }
  const urls = [...files].flatMap((file) => urlsOf(file, cleanUrls))
  const pages = isLoose ? urls.flatMap((url) => [`${url}.html`, posix.join(url, 'index.html')]) : []
  return [...new Set([...urls, ...pages])]
}

function trimSegment(segment: string): string {
  const [name = ''] = segment.split(/;|::/, 1)
  let end = name.length
  while (name[end - 1] === '.' || name[end - 1] === ' ') end--
  return end === 0 ? name : name.slice(0, end)
}

/** The key to which symbolic links lead from `key`, if that is another one under the same folder `root`. */
export async function linkTargetOf(root: string, key: string): Promise<string | undefined> {
  const path = join(root, key).replace(/(?<=.)[/\\]$/, '')
  const real = key.includes('\0') ? undefined : await realPath(path)
  if (real === undefined || real === path) return undefined
  const target = relative((await realPath(root)) ?? root, real)
  const segments = target.split(sep)
  return segments[0] === '..' || isAbsolute(target) ? undefined : segments.join('/')
}

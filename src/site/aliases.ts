// Computes all the names under which the same content can be reached, such as `/a.html` and `/a`. A password or an
// access rule for one name must apply to all the other names too.

import { isAbsolute, join, posix, relative, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { OwnStore } from '../core/content/types.ts'
import { withSlash } from '../stores/directory/guard.ts'
import { realPath } from '../stores/shared/open-file.ts'
import type { Fold } from './path-table.ts'

const COPY_SUFFIX = /(\.(gz|br|zst))+$/

/** The options that make a file available at other URLs than its own key. */
export interface CleanUrls {
  indexes: string[]
  /** The `extensions` option, with a leading dot on each extension. */
  extensions: string[]
}

/** Returns the folder on disk that the store's id names, or '' if the store is not a folder. */
export function folderOf({ id }: OwnStore): string {
  return id?.startsWith?.('file:') ? fileURLToPath(id) : ''
}

/**
 * Returns whether `store` may serve the same content under several spellings of a key. A store that can list its
 * folders is taken to match keys exactly. Any other store, such as an HTTP origin, may ignore letter case or serve
 * `a.html` for `a`.
 */
function hasLooseNames(store: OwnStore): boolean {
  return !store.browse
}

/**
 * Returns the store of a list whose way of reading names the guards must follow. Each store's guards cover all the
 * stores, so they have to catch every spelling that the most lenient store accepts.
 */
export function mostLenientOf(store: OwnStore, list: OwnStore[]): OwnStore {
  return list.find(hasLooseNames) ?? store
}

/**
 * Returns the function that normalizes names before they are compared with the access rules of `store`. The function
 * always converts names to Unicode NFC. It also converts them to lower case for a store that may ignore letter case,
 * such as an HTTP origin.
 */
export function foldFor(store: OwnStore): Fold {
  return hasLooseNames(store) ? (text) => text.toLowerCase().normalize() : (text) => text.normalize()
}

/**
 * Returns the URLs of the file `key`, without leading and trailing slashes. A file has its own URL and may have a clean
 * URL, which omits the extension. An index file also has the URL of its folder.
 */
function urlsOf(key: string, { indexes, extensions }: CleanUrls): string[] {
  const urls = [key]
  for (const extension of extensions) {
    if (key.endsWith(extension)) urls.push(key.slice(0, -extension.length))
  }
  for (const index of indexes) {
    if (`/${key}`.endsWith(`/${index}`)) urls.push(key.slice(0, -index.length))
  }
  return urls.map((url) => url.replace(/\/$/, ''))
}

/** Returns whether the file `key` is served at `url`, which has no leading slash. */
export function isUrlOf(url: string, key: string, cleanUrls: CleanUrls): boolean {
  return urlsOf(key, cleanUrls).includes(url.replace(/\/$/, ''))
}

/** Returns the keys that may be served at `url` as a clean URL or as an index. This is the inverse of `urlsOf`. */
export function filesAt(url: string, { indexes, extensions }: CleanUrls): string[] {
  const name = url.replace(/\/$/, '')
  const folder = name && `${name}/`
  const withExtensions = name ? extensions.map((extension) => name + extension) : []
  return [...withExtensions, ...indexes.map((index) => folder + index)]
}

/**
 * Returns the keys that `store` may read `key` as, normalized by `foldFor` for comparison. For a precompressed copy,
 * the keys of its original are included.
 */
function spellingsOf(key: string, store: OwnStore): string[] {
  // Read the key as the most lenient origin would. Some servers treat a backslash as a slash, and drop parameters, dots
  // and spaces from the end of a segment.
  const lenientKey = hasLooseNames(store) ? key.replaceAll('\\', '/').split('/').map(trimSegment).join('/') : key
  const spellings = [key, posix.normalize(`/${lenientKey}`).slice(1)].map(foldFor(store))
  return [...new Set(spellings.flatMap((spelling) => [spelling, spelling.replace(COPY_SUFFIX, '')]))]
}

/**
 * Returns all the names under which `key` can be reached in `store`, normalized by `foldFor` for comparison. A
 * precompressed copy also has the names of its original.
 */
export function aliasesOf(key: string, store: OwnStore, site: CleanUrls): string[] {
  const fold = foldFor(store)
  const cleanUrls = { indexes: site.indexes.map(fold), extensions: site.extensions.map(fold) }
  const urls = spellingsOf(key, store).flatMap((file) => urlsOf(file, cleanUrls))
  // An origin with its own clean URLs may serve `a.html` or `a/index.html` for `a`.
  const pages = hasLooseNames(store) ? urls.flatMap((url) => [`${url}.html`, posix.join(url, 'index.html')]) : []
  return [...new Set([...urls, ...pages])]
}

/**
 * Removes a `;parameter` or an NTFS `::stream` from a segment. Then removes trailing dots and spaces, unless they are
 * all that remains of the segment.
 */
function trimSegment(segment: string): string {
  const [name = ''] = segment.split(/;|::/, 1)
  let end = name.length
  while (name[end - 1] === '.' || name[end - 1] === ' ') end--
  return end === 0 ? name : name.slice(0, end)
}

/** Resolves the symbolic links in `key`. Returns the resulting key if it is a different key under the same `root`. */
export async function linkTargetOf(root: string, key: string): Promise<string | undefined> {
  const path = join(root, key).replace(/(?<=.)[/\\]$/, '')
  const resolvedPath = key.includes('\0') ? undefined : await realPath(path)
  if (resolvedPath === undefined || resolvedPath === path) return undefined
  const target = relative((await realPath(root)) ?? root, resolvedPath)
  const segments = target.split(sep)
  return segments[0] === '..' || isAbsolute(target) ? undefined : segments.join('/')
}

/**
 * Returns the path on disk that `key` leads to under `root`, with every symbolic link resolved and with a trailing
 * separator. Returns `undefined` if the key leads nowhere.
 */
export async function realPathOf(root: string, key: string): Promise<string | undefined> {
  const path = key.includes('\0') ? undefined : await realPath(join(root, key.replace(/\/$/, '')))
  return path && withSlash(path)
}

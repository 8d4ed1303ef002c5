// A source that names a ZIP file, or a folder inside one as `site.zip/dist` does.
import { statSync } from 'node:fs'
import { unescape as percentDecode } from 'node:querystring'
import type { Store } from '../../index.ts'
import type { SiteConfig } from '../config/config.ts'

/** The path of a file that ends in `.zip`, wherever it stands in a longer one. */
const LOCAL_ARCHIVE = /\.zip(?=[/\\]|$)/gi
/** A URL that names a ZIP file: its folder, its name, the folder inside it, and its query. */
const REMOTE_ARCHIVE = {
  http: [/^(\w+:\/\/[^?#]*\/)([^/?#]+\.zip)()(\?.*)?$/i, /^(\w+:\/\/[^?#]*?\/)([^/?#]+\.zip)\/([^?#]+)(\?.*)?$/i],
  s3: [/^(\w+:\/\/.*\/)([^/]+\.zip)$/is, /^(\w+:\/\/.*?\/)([^/]+\.zip)\/(.+)$/is],
}
/** So many entries at the top of an archive are searched for the folder that holds its site. */
const MAX_SEARCHED_ENTRIES = 100

/** The file and the folder inside it, or `undefined` if `source` leads through no ZIP file. A folder may end in `.zip` too. */
export function localArchiveOf(source: string): { file: string; root: string } | undefined {
  for (const { index } of source.matchAll(LOCAL_ARCHIVE)) {
    const file = source.slice(0, index + '.zip'.length)
    if (statSync(file, { throwIfNoEntry: false })?.isDirectory()) continue
    return { file, root: source.slice(file.length + 1).replaceAll('\\', '/') }
  }
  return undefined
}

export interface RemoteArchive {
  /** The URL of the folder that holds the archive, with the query of the source. */
  base: string
  key: string
  root: string
}

export function remoteArchiveOf(source: string, kind: 'http' | 's3'): RemoteArchive | undefined {
  const [, folder, name, root = '', query = ''] =
    REMOTE_ARCHIVE[kind].map((url) => url.exec(source)).find(Boolean) ?? []
  if (!name) return undefined
  const decode = kind === 'http' ? percentDecode : String
  return { base: folder + query, key: decode(name), root: decode(root) }
}

/** Whether an origin has the object `key`, and not just a folder of that name. One that fails is taken to have it. */
export async function hasObject(origin: Store, key: string): Promise<boolean> {
  try {
    const content = await origin.open(key, { hint: { offset: 0, length: 0 } })
    await content?.close?.()
    return content !== undefined
  } catch {
    return true
  }
}

/** `zip -r site.zip dist` puts a site into a folder. Gives the advice to name that, where `/` would otherwise be a 404. */
export async function archiveRootWarnings(archive: Store, site: SiteConfig, shownAs: string): Promise<string[]> {
  const indexes = site.index.length > 0 ? site.index : ['index.html']
  const hasIndex = async (folder: string): Promise<boolean> => {
    for (const index of indexes) if (await hasObject(archive, folder + index)) return true
    return false
  }
  if (site.list || (await hasIndex(''))) return []
  let searched = 0
  for await (const { name } of (await archive.browse?.('')) ?? []) {
    if (++searched > MAX_SEARCHED_ENTRIES) break
    if (!name.endsWith('/') || !(await hasIndex(name))) continue
    const source = `${shownAs.replace(/\/$/, '')}/${name.slice(0, -1)}`
    return [`${shownAs} has no ${indexes[0]} at its top, so / is a 404; to serve the site in it, name ${source}`]
  }
  return []
}

import fs from 'node:fs'
import { join, parse, sep } from 'node:path'
import { LRUCache } from 'lru-cache'
import { ignore } from '../content/bytes.ts'
import type { Content } from '../content/types.ts'
import { type DirectoryStore, directoryStore } from '../stores/directory/store.ts'

/** Only Windows has more than one. */
const VOLUMES = 32
const CHECKED_SPELLINGS = 16 * 1024
const WITH_FOLDERS = { folderMarkers: true }

/**
 * Opens files by absolute path, which the caller has vetted. One store for each volume serves every root, so that any
 * number of per-call roots share one set of limits, and a root may come into being later.
 */
export class Files {
  readonly #stores = new LRUCache<string, DirectoryStore>({
    max: VOLUMES,
    dispose: (store) => store.close().catch(ignore),
  })
  /** By path, the entity tag that the file had when its spelling was found right. */
  readonly #spelt = new LRUCache<string, string>({ max: CHECKED_SPELLINGS })

  /** A folder gives content with a `folderMarker`. */
  open(path: string): Promise<Content | undefined> {
    const volume = sep === '/' ? sep : parse(path).root
    let store = this.#stores.get(volume)
    if (!store) {
      store = directoryStore(volume, { dotfiles: 'allow', allowOutsideLinks: true })
      this.#stores.set(volume, store)
    }
    const key = path.slice(volume.length)
    return store.open(sep === '/' ? key : key.replaceAll(sep, '/'), WITH_FOLDERS)
  }

  /** Whether `pathname` has the very letters of the names under `root`. Some file systems also take others. */
  async isSpeltExactly(root: string, pathname: string, etag?: string): Promise<boolean> {
    const id = `${root}\0${pathname}`
    if (etag && this.#spelt.get(id) === etag) return true
    let folder = root
    for (const name of pathname.split('/').filter(Boolean)) {
      if (!(await hasEntry(folder, name))) return false
      folder = join(folder, name)
    }
    if (etag) this.#spelt.set(id, etag)
    return true
  }

  async close(): Promise<void> {
    await Promise.all([...this.#stores.values()].map((store) => store.close()))
  }
}

/** For a name that can be opened. Reading the folder is spared where it evidently tells cases apart. */
async function hasEntry(folder: string, name: string): Promise<boolean> {
  if (/^[ -~]*$/.test(name)) {
    const otherCase = name === name.toUpperCase() ? name.toLowerCase() : name.toUpperCase()
    if (otherCase === name || !(await fs.promises.lstat(join(folder, otherCase)).catch(ignore))) return true
  }
  const names = await fs.promises.readdir(folder).catch(ignore)
  return names?.includes(name) ?? false
}

import { parse, resolve, sep } from 'node:path'
import { LRUCache } from 'lru-cache'
import { ignore } from '../content/bytes.ts'
import { withDefaultLimits } from '../disk/file-limits.ts'
import { realPath, statPath } from '../disk/system-calls.ts'
import { type DirectoryStore, directoryStore } from '../stores/directory/store.ts'

/** Only Windows has more than one. */
const VOLUMES = 32
/** Dotfiles are the caller's to refuse, since each call may have its own rule. */
const UNRESTRICTED = { dotfiles: 'allow', allowOutsideLinks: true } as const

/** Where a root lies in a store. `folder` is empty, or ends in a slash. */
interface Place {
  store: DirectoryStore
  folder: string
}

/**
 * Each root of the registration gets a store once its folder exists. Roots that single calls name may be as many as an
 * app has users, so they share one store for their whole volume, and with it one set of limits.
 */
export class Stores {
  readonly #roots: Set<string>
  readonly #own = new Map<string, Place>()
  readonly #volumes = new LRUCache<string, DirectoryStore>({
    max: VOLUMES,
    dispose: (store) => store.close().catch(ignore),
  })

  constructor(roots: string[]) {
    this.#roots = new Set(roots.map((root) => resolve(root)))
  }

  /** `undefined` where `root` does not exist. */
  placeOf(root: string): Place | Promise<Place | undefined> {
    const path = this.#roots.has(root) ? root : resolve(root)
    return this.#own.get(path) ?? (this.#roots.has(path) ? this.#addOwn(path) : this.#onVolume(path))
  }

  async close(): Promise<void> {
    const own = [...this.#own.values()].map(({ store }) => store)
    await Promise.all([...own, ...this.#volumes.values()].map((store) => store.close()))
  }

  async #addOwn(root: string): Promise<Place | undefined> {
    if ((await statPath(root))?.isDirectory() && !this.#own.has(root)) {
      const store = directoryStore(root, { ...withDefaultLimits({}, this.#roots.size), ...UNRESTRICTED })
      this.#own.set(root, { store, folder: '' })
    }
    return this.#own.get(root)
  }

  async #onVolume(root: string): Promise<Place | undefined> {
    // A store takes a name only as the disk spells it.
    const real = await realPath(root)
    if (!real) return undefined
    const volume = parse(real).root
    const store = this.#volumes.get(volume) ?? directoryStore(volume, UNRESTRICTED)
    this.#volumes.set(volume, store)
    return { store, folder: asFolder(real.slice(volume.length).replaceAll(sep, '/')) }
  }
}

export function asFolder(key: string): string {
  return key === '' || key.endsWith('/') ? key : `${key}/`
}

import { resolve } from 'node:path'
import { LRUCache } from 'lru-cache'
import { ignore } from '../content/bytes.ts'
import { withDefaultLimits } from '../disk/file-limits.ts'
import { statPath } from '../disk/system-calls.ts'
import { type DirectoryStore, directoryStore } from '../stores/directory/store.ts'

const PER_CALL_ROOTS = 16

/**
 * A store for each root, made once its folder exists. The registration's roots share the limits that one store has,
 * and so do the latest of those that single calls name.
 */
export class Stores {
  readonly #roots: Set<string>
  readonly #own = new Map<string, DirectoryStore>()
  readonly #perCall = new LRUCache<string, DirectoryStore>({
    max: PER_CALL_ROOTS,
    dispose: (store) => store.close().catch(ignore),
  })

  constructor(roots: string[]) {
    this.#roots = new Set(roots.map((root) => resolve(root)))
  }

  async of(root: string): Promise<DirectoryStore | undefined> {
    const folder = this.#roots.has(root) ? root : resolve(root)
    const isOwn = this.#roots.has(folder)
    const stores = isOwn ? this.#own : this.#perCall
    if (!stores.has(folder) && !(await statPath(folder))?.isDirectory()) return undefined
    const known = stores.get(folder)
    if (known) return known
    const limits = withDefaultLimits({}, isOwn ? this.#roots.size : PER_CALL_ROOTS)
    // Dotfiles are the caller's to refuse, since each call may have its own rule.
    const store = directoryStore(folder, { ...limits, dotfiles: 'allow', allowOutsideLinks: true })
    stores.set(folder, store)
    return store
  }

  async close(): Promise<void> {
    await Promise.all([...this.#own.values(), ...this.#perCall.values()].map((store) => store.close()))
  }
}

import type { AnyContent, OpenContext, Store } from '../../content/types.ts'
import { aStore, aText, checkOption } from '../../option-rules.ts'
import { Cache } from './cache.ts'
import { Catalog } from './catalog.ts'
import { type CachedStoreOptions, settingsFrom } from './options.ts'
import { idsOf, toQuery } from './query.ts'

export interface CachedStore extends Store {
  open(key: string, context?: OpenContext): Promise<AnyContent | undefined>
  /** Forgets `key`, in the memory of this process and on disk. */
  purge(key: string): Promise<void>
  /** The bytes held. Those on disk are of all who share the folder, as last counted. */
  usage(): { memory: number; disk: number }
  /** Also waits for what is still to be written to disk. */
  close(): Promise<void>
}

/** A shared cache of metadata, types and 64 KiB blocks in front of `store`. */
export function cachedStore(store: Store, options: CachedStoreOptions = {}): CachedStore {
  checkOption('store', store, aStore)
  const settings = settingsFrom(options, store.id)
  const catalog = new Catalog(settings)
  const cache = new Cache(store, catalog)
  return {
    open: (key, context = {}) => cache.open(toQuery(key, context)),
    browse: store.browse?.bind(store),
    async purge(key) {
      checkOption('key', key, aText)
      await Promise.all(idsOf(key).map((id) => cache.purge(id)))
    },
    usage: () => ({ memory: catalog.memory.bytes, disk: catalog.disk?.bytes ?? 0 }),
    async close() {
      await cache.close().finally(() => store.close?.())
    },
  }
}

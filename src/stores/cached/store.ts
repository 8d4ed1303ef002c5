import { aStore } from '../../core/content/keys.ts'
import type { AnyContent, OpenContext, OwnStore, Store } from '../../core/content/types.ts'
import {
  aBoolean,
  aCount,
  aPath,
  aPositiveCount,
  aText,
  checkOption,
  checkOptions,
  isRecord,
  type Rule,
  type Rules,
} from '../../util/option-rules.ts'
import { CacheEngine, Catalog } from './engine.ts'
import { CacheView } from './view.ts'

/** Times are in milliseconds and sizes in bytes. */
export interface CachedStoreOptions {
  /** The memory that the cache may use. Default 256 MiB. */
  cacheSize?: number
  /** How long content that states no lifetime is served without asking the store. Default 0. */
  ttl?: number
  /** How long past its lifetime content is served while the store fails, unless it says so itself. Default 0. */
  staleIfError?: number
  /** How long past its lifetime content is served while it is being checked, unless it says so itself. Default 0. */
  staleWhileRevalidate?: number
  /** How long it is remembered that a key was not found. Default 0. */
  missingTtl?: number
  /** Keeps what the origin marks `private`, and lets `ttl` outrank its lifetime. Default false. */
  storePrivate?: boolean
  /** A folder for a cache on disk, which processes may share. */
  dir?: string | URL
  /** The disk space that it may use. Default 10 GiB. */
  dirSize?: number
  /** Names the source in that folder. Default: the store's own `id`. */
  id?: string
  /** Reads that folder on the event loop for as long as its disk is local and quick. Default true. */
  inlineReads?: boolean
}

export interface CachedStore extends Store {
  open(key: string, context?: OpenContext): Promise<AnyContent | undefined>
  /**
   * Forgets a key, several, or all that start with a prefix: in the memory of this process and, unless `disk` is false,
   * on disk. Gives the number of entries that went.
   */
  purge(keys: string | string[] | { prefix: string }, options?: { disk?: boolean }): Promise<number>
  /** The bytes held. Those on disk are of all who share the folder, as last counted. */
  usage(): { memory: number; disk: number }
  /** Also waits for what is still to be written to disk. */
  close(): Promise<void>
}

const RULES: Rules<CachedStoreOptions> = {
  cacheSize: aPositiveCount,
  ttl: aCount,
  staleIfError: aCount,
  staleWhileRevalidate: aCount,
  missingTtl: aCount,
  storePrivate: aBoolean,
  dir: aPath,
  dirSize: aPositiveCount,
  id: aText,
  inlineReads: aBoolean,
}

const someKeys: Rule = [
  'a non-empty string, a list of strings, or { prefix }',
  (value) =>
    Array.isArray(value)
      ? value.every((key) => typeof key === 'string')
      : aText[1](value) || (isRecord(value) && typeof value.prefix === 'string'),
]

/** A shared cache of metadata, types and 64 KiB blocks in front of `store`. */
export function cachedStore(store: OwnStore, options: CachedStoreOptions = {}): CachedStore {
  checkOption('store', store, aStore)
  checkOptions(options, RULES)
  return viewOf(new CacheEngine(options), store as Store, options)
}

/** `store` behind `engine`, whose memory and disk it may share with other stores. It never sees their entries. */
export function viewOf(engine: CacheEngine, store: Store, options: CachedStoreOptions): CachedStore {
  const { ttl = 0, staleIfError = 0, staleWhileRevalidate = 0, missingTtl = 0, storePrivate = false } = options
  const id = options.id ?? (aText[1](store.id) ? store.id : undefined)
  const catalog = new Catalog(engine, id, { ttl, staleIfError, staleWhileRevalidate, missingTtl, storePrivate })
  const view = new CacheView(store, catalog)
  return {
    open: (key, context = {}) => view.open(key, context),
    browse: store.browse?.bind(store),
    variantOf: store.variantOf?.bind(store),
    folderPages: store.folderPages,
    async purge(keys, { disk = true } = {}) {
      checkOption('key', keys, someKeys)
      return view.purge(typeof keys === 'object' && 'prefix' in keys ? keys.prefix : new Set([keys].flat()), disk)
    },
    usage: () => ({ memory: engine.memory.bytes, disk: engine.disk?.evictor.bytes ?? 0 }),
    close: () => view.close().finally(() => store.close?.()),
  }
}

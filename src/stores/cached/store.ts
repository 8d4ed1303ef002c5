// Defines `cachedStore`, the public entry point of the cache, and its options. A cached store wraps another store,
// which this folder calls the inner store.
import { aStore } from '../../core/content/keys.ts'
import type { AnyContent, OpenContext, OwnStore, Store } from '../../core/content/types.ts'
import {
  aBoolean,
  aCount,
  aNonEmptyString,
  aPath,
  aPositiveCount,
  checkOption,
  checkOptions,
  isRecord,
  type Rule,
  type Rules,
} from '../../util/option-rules.ts'
import { CacheEngine, Catalog } from './engine.ts'
import { CacheView } from './view.ts'

/** The options of `cachedStore`. Times are in milliseconds and sizes are in bytes. */
export interface CachedStoreOptions {
  /** The memory that the cache may use. Default 256 MiB. */
  cacheSize?: number
  /** How long content is served without revalidation if it states no lifetime of its own. Default 0. */
  ttl?: number
  /** How long stale content is served while the store fails, unless the content sets its own limit. Default 0. */
  staleIfError?: number
  /** How long stale content is served during revalidation, unless the content sets its own limit. Default 0. */
  staleWhileRevalidate?: number
  /** How long the cache remembers that a key was not found. Default 0. */
  missingTtl?: number
  /**
   * Whether to cache responses that the origin marks `private`. If `ttl` is above 0, it replaces the lifetime that such
   * a response states. Default false.
   */
  storePrivate?: boolean
  /** A folder for a cache on disk, which processes may share. */
  dir?: string | URL
  /** The disk space that the cache in `dir` may use. Default 10 GiB. */
  dirSize?: number
  /** Identifies the wrapped store among the stores that share `dir`. The default is the store's own `id`. */
  id?: string
  /** Reads files in `dir` synchronously on the event loop, provided that the disk is local and fast. Default true. */
  inlineReads?: boolean
}

export interface CachedStore extends Store {
  open(key: string, context?: OpenContext): Promise<AnyContent | undefined>
  /**
   * Removes one key, several keys, or all keys that start with a prefix. The keys are removed from the memory of this
   * process, and also from disk unless `disk` is false. Resolves to the number of entries removed.
   */
  purge(keys: string | string[] | { prefix: string }, options?: { disk?: boolean }): Promise<number>
  /** Returns the bytes in use. The disk figure covers all processes that share the folder, as of the last count. */
  usage(): { memory: number; disk: number }
  /** Waits for pending disk writes, and closes the wrapped store. */
  close(): Promise<void>
}

const OPTION_RULES: Rules<CachedStoreOptions> = {
  cacheSize: aPositiveCount,
  ttl: aCount,
  staleIfError: aCount,
  staleWhileRevalidate: aCount,
  missingTtl: aCount,
  storePrivate: aBoolean,
  dir: aPath,
  dirSize: aPositiveCount,
  id: aNonEmptyString,
  inlineReads: aBoolean,
}

const [, isNonEmptyString] = aNonEmptyString

const aKeySelection: Rule = [
  'a non-empty string, a list of strings, or { prefix }',
  (value) => {
    if (Array.isArray(value)) return value.every((key) => typeof key === 'string')
    return isNonEmptyString(value) || (isRecord(value) && typeof value.prefix === 'string')
  },
]

/**
 * Returns a store that caches the metadata, media types and bytes of `store`, in blocks of 64 KiB. It follows the rules
 * for a shared HTTP cache.
 */
export function cachedStore(store: OwnStore, options: CachedStoreOptions = {}): CachedStore {
  checkOption('store', store, aStore)
  checkOptions(options, OPTION_RULES)
  return cachedStoreWithEngine(new CacheEngine(options), store as Store, options)
}

/**
 * Returns a cached store that keeps its data in the memory and disk caches of `engine`. Stores may share an engine, but
 * never see each other's entries.
 */
export function cachedStoreWithEngine(engine: CacheEngine, store: Store, options: CachedStoreOptions): CachedStore {
  const { ttl = 0, staleIfError = 0, staleWhileRevalidate = 0, missingTtl = 0, storePrivate = false } = options
  const id = options.id ?? (isNonEmptyString(store.id) ? store.id : undefined)
  const catalog = new Catalog(engine, id, { ttl, staleIfError, staleWhileRevalidate, missingTtl, storePrivate })
  const view = new CacheView(store, catalog)
  return {
    open: (key, context = {}) => view.open(key, context),
    browse: store.browse?.bind(store),
    variantOf: store.variantOf?.bind(store),
    folderPages: store.folderPages,
    async purge(keys, { disk = true } = {}) {
      checkOption('key', keys, aKeySelection)
      const selection = typeof keys === 'object' && 'prefix' in keys ? keys.prefix : new Set([keys].flat())
      return view.purge(selection, disk)
    },
    usage: () => ({ memory: engine.memory.bytes, disk: engine.disk?.evictor.bytes ?? 0 }),
    close: () => view.close().finally(() => store.close?.()),
  }
}

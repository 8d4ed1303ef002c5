import { aBoolean, aCount, aPath, aPositiveCount, aText, checkOptions, type Rules } from '../../option-rules.ts'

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

export type CacheSettings = Required<Omit<CachedStoreOptions, 'dir' | 'id'>> & Pick<CachedStoreOptions, 'dir' | 'id'>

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

export function settingsFrom(options: CachedStoreOptions, storeId: string | undefined): CacheSettings {
  checkOptions(options, RULES)
  return {
    cacheSize: options.cacheSize ?? 256 * 1024 ** 2,
    ttl: options.ttl ?? 0,
    staleIfError: options.staleIfError ?? 0,
    staleWhileRevalidate: options.staleWhileRevalidate ?? 0,
    missingTtl: options.missingTtl ?? 0,
    storePrivate: options.storePrivate ?? false,
    dir: options.dir,
    dirSize: options.dirSize ?? 10 * 1024 ** 3,
    id: options.id ?? (aText[1](storeId) ? storeId : undefined),
    inlineReads: options.inlineReads ?? true,
  }
}

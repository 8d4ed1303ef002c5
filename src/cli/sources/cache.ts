// Puts the remote sources of all sites behind one cache.
import type { CachedStore, Store } from '../../index.ts'
import { CacheEngine } from '../../stores/cached/engine.ts'
import { cachedStoreWithEngine } from '../../stores/cached/store.ts'
import { SettingError } from '../arguments.ts'
import type { Config, SiteConfig } from '../config/config.ts'

/** The settings that cannot work with `--cache-size 0`. */
const SETTINGS_NEEDING_CACHE = [
  'cacheDir',
  'cachePrivate',
  'staleIfError',
  'staleWhileRevalidate',
  'missingTtl',
] as const

/**
 * Puts remote stores behind the gateway's one cache. All sites share the cache's limits on memory and disk, and the
 * cache is kept when the settings are reloaded.
 */
export class SharedCache {
  #engine: CacheEngine | undefined

  /** Returns `remote` behind the cache, or `undefined` if the settings turn the cache off. */
  wrap(remote: Store, site: SiteConfig, config: Config): CachedStore | undefined {
    const { cacheSize, cacheDir: dir, cacheDirSize: dirSize, threadPool } = config
    if (cacheSize === 0) {
      const conflictingKey = SETTINGS_NEEDING_CACHE.find((key) => ({ ...config, ...site })[key])
      if (!conflictingKey) return undefined
      const name = site.given[conflictingKey] ?? config.given[conflictingKey]
      const place = site.places[conflictingKey] ?? config.places[conflictingKey]
      throw new SettingError(`${name} needs the cache, which --cache-size 0 turns off; 8MiB will do`, place)
    }
    if (dirSize === 0) {
      throw new SettingError(`${config.given.cacheDirSize} must be more than 0`, config.places.cacheDirSize)
    }
    this.#engine ??= new CacheEngine({ cacheSize, dir, dirSize, inlineReads: !threadPool })
    return cachedStoreWithEngine(this.#engine, remote, {
      // Include the site and the AWS profile in the id, so that sites do not share cache entries. Two sites with the
      // same source may be allowed to see different parts of that source.
      id: [site.name, site.s3Profile, remote.id].filter(Boolean).join(' ') || undefined,
      ttl: site.cacheTtl,
      staleIfError: site.staleIfError,
      staleWhileRevalidate: site.staleWhileRevalidate,
      missingTtl: site.missingTtl,
      storePrivate: site.cachePrivate,
    })
  }
}

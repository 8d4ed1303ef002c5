import type { CachedStore, Store } from '../../index.ts'
import { CacheEngine } from '../../stores/cached/engine.ts'
import { viewOf } from '../../stores/cached/store.ts'
import { SettingError } from '../arguments.ts'
import type { Config, SiteConfig } from '../config/config.ts'

const NEED_MEMORY = ['cacheDir', 'cachePrivate', 'staleIfError', 'staleWhileRevalidate', 'missingTtl'] as const

/** The one cache of a process. Sites share its budget, and it outlives their reloads. */
export class SharedCache {
  #engine: CacheEngine | undefined

  /** `remote` behind the cache, unless the settings turn that off. */
  for(remote: Store, site: SiteConfig, config: Config): CachedStore | undefined {
    const { cacheSize, cacheDir: dir, cacheDirSize: dirSize, threadPool } = config
    if (cacheSize === 0) {
      const needy = NEED_MEMORY.find((key) => ({ ...config, ...site })[key])
      if (!needy) return undefined
      const name = site.given[needy] ?? config.given[needy]
      const place = site.places[needy] ?? config.places[needy]
      throw new SettingError(`${name} needs the cache, which --cache-size 0 turns off; 8MiB will do`, place)
    }
    if (dirSize === 0) {
      throw new SettingError(`${config.given.cacheDirSize} must be more than 0`, config.places.cacheDirSize)
    }
    this.#engine ??= new CacheEngine({ cacheSize, dir, dirSize, inlineReads: !threadPool })
    return viewOf(this.#engine, remote, {
      // Two sites over one source may be allowed to see different things in it.
      id: [site.name, site.s3Profile, remote.id].filter(Boolean).join(' ') || undefined,
      ttl: site.cacheTtl,
      staleIfError: site.staleIfError,
      staleWhileRevalidate: site.staleWhileRevalidate,
      missingTtl: site.missingTtl,
      storePrivate: site.cachePrivate,
    })
  }
}

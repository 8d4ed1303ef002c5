import { cachedStore, type Store } from '../../index.ts'
import type { Config } from './config.ts'

/** `remote` behind the cache that the flags ask for. */
export function withCache(remote: Store, { cacheSize, cacheTtl }: Config): Store {
  return cacheSize === 0 ? remote : cachedStore(remote, { cacheSize, ttl: cacheTtl })
}

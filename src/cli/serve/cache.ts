import { type CachedStore, cachedStore, type Store } from '../../index.ts'
import { UsageError } from '../arguments.ts'
import type { Config } from './config.ts'
import { flagName } from './flags.ts'

const NEED_MEMORY = ['cacheDir', 'cachePrivate', 'staleIfError', 'staleWhileRevalidate', 'missingTtl'] as const

/** `remote` behind the cache that the flags ask for, unless they turn it off. */
export function cacheFor(remote: Store, config: Config): CachedStore | undefined {
  if (config.cacheSize === 0) {
    const needy = NEED_MEMORY.find((key) => config[key])
    if (needy)
      throw new UsageError(`--${flagName(needy)} needs the cache, which --cache-size 0 turns off; 8MiB will do`)
    return undefined
  }
  if (config.cacheDirSize === 0) throw new UsageError('--cache-dir-size must be more than 0')
  return cachedStore(remote, {
    cacheSize: config.cacheSize,
    ttl: config.cacheTtl,
    staleIfError: config.staleIfError,
    staleWhileRevalidate: config.staleWhileRevalidate,
    missingTtl: config.missingTtl,
    storePrivate: config.cachePrivate,
    dir: config.cacheDir,
    dirSize: config.cacheDirSize,
    inlineReads: !config.threadPool,
  })
}

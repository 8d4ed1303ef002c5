import type { Store } from '../../index.ts'
import { displayUrl, UsageError } from '../messages.ts'
import { withCache } from './cache.ts'
import type { Config } from './config.ts'
import { openLocal } from './local.ts'
import { openBucket, openHttp } from './origin.ts'

export interface Source {
  store: Store
  /** For the line that says what is being served. */
  description: string
  isLocal: boolean
  /** Whether `/docs` is looked for as a folder. An HTTP origin says so itself, by its redirect. */
  hasFolders: boolean
}

export async function openSource(config: Config): Promise<Source> {
  const { source } = config
  const scheme = /^([a-z][a-z\d]+):\/\//i.exec(source)?.[1]?.toLowerCase()
  if (!scheme) return { ...openLocal(config), isLocal: true, hasFolders: true }
  if (scheme === 's3') {
    return { store: withCache(await openBucket(config), config), description: source, isLocal: false, hasFolders: true }
  }
  if (scheme === 'http' || scheme === 'https') {
    const store = withCache(await openHttp(config), config)
    return { store, description: displayUrl(source), isLocal: false, hasFolders: false }
  }
  throw new UsageError(`a URL must be http://, https:// or s3://, not ${scheme}://`)
}

import type { Store } from '../../index.ts'
import { displayUrl, UsageError } from '../messages.ts'
import { withCache } from './cache.ts'
import type { Config } from './config.ts'
import { isCar, openCar, openGateways } from './ipfs.ts'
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
  if (!scheme && isCar(source))
    return { store: await openCar(config), description: source, isLocal: true, hasFolders: true }
  if (!scheme) return { ...openLocal(config), isLocal: true, hasFolders: true }
  if (scheme === 's3') {
    return { store: withCache(await openBucket(config), config), description: source, isLocal: false, hasFolders: true }
  }
  if (scheme === 'http' || scheme === 'https') {
    const store = withCache(await openHttp(config), config)
    return { store, description: displayUrl(source), isLocal: false, hasFolders: false }
  }
  if (scheme === 'ipfs') {
    const store = withCache(await openGateways(config), config)
    return { store, description: source, isLocal: false, hasFolders: true }
  }
  throw new UsageError(`a URL must be http://, https://, s3:// or ipfs://, not ${scheme}://`)
}

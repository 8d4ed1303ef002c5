import { statSync } from 'node:fs'
import { blobStore, cachedStore, directoryStore, httpStore, type Store, s3Store } from '../../index.ts'
import { displayUrl, UsageError } from '../messages.ts'
import type { Config } from './config.ts'

export interface Source {
  store: Store
  /** For the line that says what is being served. */
  description: string
  isLocal: boolean
  /** Whether `/docs` is looked for as a folder. An HTTP origin says so itself, by its redirect. */
  hasFolders: boolean
}

export function openSource(config: Config): Source {
  const { source, cacheSize } = config
  const scheme = /^([a-z][a-z\d]+):\/\//i.exec(source)?.[1]?.toLowerCase()
  if (!scheme) return openLocal(config)
  const remote = openRemote(scheme, config)
  return {
    store: cacheSize === 0 ? remote : cachedStore(remote, { cacheSize, ttl: config.cacheTtl }),
    description: scheme === 's3' ? source : displayUrl(source),
    isLocal: false,
    hasFolders: scheme === 's3',
  }
}

function openRemote(
  scheme: string,
  { source, list, originTimeout, redirectOrigins, forbiddenAsMissing }: Config,
): Store {
  const options = { firstByteTimeout: originTimeout, idleTimeout: originTimeout, redirectOrigins, forbiddenAsMissing }
  if (scheme === 's3') {
    // Not a URL to parse: as with the AWS CLI, the prefix is taken letter for letter.
    const [bucket = '', ...prefix] = source.slice('s3://'.length).split('/')
    return s3Store({ ...options, bucket, prefix: prefix.join('/') })
  }
  if (scheme !== 'http' && scheme !== 'https')
    throw new UsageError(`a URL must be http://, https:// or s3://, not ${scheme}://`)
  if (!URL.canParse(source)) throw new UsageError(`${displayUrl(source)} is not a valid URL`)
  if (list) throw new UsageError('--list cannot be used with an HTTP origin, which has no folders to list')
  return httpStore(source, options)
}

function openLocal({ source, cacheSize }: Config): Source {
  const stats = statSync(source, { throwIfNoEntry: false })
  if (!stats?.isDirectory()) throw new Error(stats ? `${source} is not a folder` : `there is no folder ${source}`)
  const local = { isLocal: true, hasFolders: true }
  try {
    return { ...local, store: blobStore(source, { create: false, cacheSize }), description: `the blob store ${source}` }
  } catch (error) {
    if ((error as { code?: string }).code !== 'FST_CONTENT_NOT_A_STORE') throw error
    return { ...local, store: directoryStore(source, { cacheSize }), description: source }
  }
}

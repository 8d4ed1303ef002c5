import { type HttpStoreOptions, httpStore, type Store, s3Store } from '../../index.ts'
import { displayUrl, UsageError } from '../arguments.ts'
import type { Config } from './config.ts'
import { proxyDispatcher } from './proxy.ts'
import { roleOptions } from './roles.ts'

/** What the flags say about talking to any origin. */
export async function originOptions(config: Config): Promise<Omit<HttpStoreOptions, 'forwardQuery' | 'folderPages'>> {
  return {
    dispatcher: await proxyDispatcher(config),
    headers: Object.fromEntries(config.originHeader),
    passHeaders: config.passHeader,
    parallel: config.originParallel,
    firstByteTimeout: config.originTimeout,
    idleTimeout: config.originTimeout,
    retries: config.originRetries,
    connections: config.originConnections,
    redirectOrigins: config.redirectOrigin,
    forbiddenAsMissing: config.forbiddenAsMissing,
  }
}

export async function openBucket(config: Config): Promise<Store> {
  // Not a URL to parse: as with the AWS CLI, the prefix is taken letter for letter.
  const [bucket = '', ...prefix] = config.source.slice('s3://'.length).split('/')
  const options = await originOptions(config)
  return s3Store({ ...options, ...(await roleOptions(config, options.dispatcher)), bucket, prefix: prefix.join('/') })
}

export async function openHttp(config: Config): Promise<Store> {
  const { source, forwardQuery, folderPages } = config
  if (!URL.canParse(source)) throw new UsageError(`${displayUrl(source)} is not a valid URL`)
  return httpStore(source, { ...(await originOptions(config)), forwardQuery, folderPages })
}

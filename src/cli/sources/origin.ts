import { type HttpStoreOptions, httpStore, type Store, s3Store } from '../../index.ts'
import { displayUrl, UsageError } from '../arguments.ts'
import type { SiteConfig } from '../config/config.ts'
import { proxyDispatcher } from './proxy.ts'
import { roleOptions } from './roles.ts'

/** What the flags say about talking to any origin. */
export async function originOptions(site: SiteConfig): Promise<Omit<HttpStoreOptions, 'forwardQuery' | 'folderPages'>> {
  return {
    name: site.name,
    dispatcher: await proxyDispatcher(site),
    headers: Object.fromEntries(site.originHeader),
    passHeaders: site.passHeader,
    parallel: site.originParallel,
    firstByteTimeout: site.originTimeout,
    idleTimeout: site.originTimeout,
    retries: site.originRetries,
    connections: site.originConnections,
    redirectOrigins: site.redirectOrigin,
    forbiddenAsMissing: site.forbiddenAsMissing,
  }
}

/** `someSiteAsksInstance`: any site of the gateway has `--instance-role`. */
export async function openBucket(site: SiteConfig, someSiteAsksInstance = site.instanceRole): Promise<Store> {
  // Not a URL to parse: as with the AWS CLI, the prefix is taken letter for letter.
  const [bucket = '', ...prefix] = site.source.slice('s3://'.length).split('/')
  const options = await originOptions(site)
  const role = await roleOptions(site, someSiteAsksInstance, options.dispatcher)
  const [region, endpoint] = [site.s3Region ?? role.region, site.s3Endpoint ?? role.endpoint]
  return s3Store({ ...options, ...role, region, endpoint, bucket, prefix: prefix.join('/') })
}

export async function openHttp(site: SiteConfig): Promise<Store> {
  const { source, forwardQuery, folderPages } = site
  if (!URL.canParse(source)) throw new UsageError(`${displayUrl(source)} is not a valid URL`)
  return httpStore(source, { ...(await originOptions(site)), forwardQuery, folderPages })
}

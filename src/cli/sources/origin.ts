// Creates the store for an HTTP origin or an S3 bucket from the settings of a site.
import { type HttpStoreOptions, httpStore, type S3StoreOptions, type Store, s3Store } from '../../index.ts'
import { displayUrl, UsageError } from '../arguments.ts'
import type { OriginSettings } from '../config/config.ts'
import { proxyDispatcher } from './proxy.ts'
import { roleOptions } from './roles.ts'

/** Returns the store options that apply to every kind of origin. */
export async function originOptions(
  site: OriginSettings,
): Promise<Omit<HttpStoreOptions, 'forwardQuery' | 'folderPages'>> {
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

/**
 * Opens an s3:// source. `isMetadataAllowed` says whether the AWS SDK may ask the instance metadata service for
 * credentials. That permission is process-wide, so it is true if any site of the gateway has `--instance-role`.
 */
export async function openBucket(site: OriginSettings, isMetadataAllowed = site.instanceRole): Promise<Store> {
  return s3Store(await bucketOptions(site, isMetadataAllowed))
}

/** Returns the options of the store for an s3:// source. */
export async function bucketOptions(site: OriginSettings, isMetadataAllowed: boolean): Promise<S3StoreOptions> {
  // Do not parse the source as a URL. As in the AWS CLI, the prefix is taken literally.
  const [bucket = '', ...prefix] = site.source.slice('s3://'.length).split('/')
  const options = await originOptions(site)
  const role = await roleOptions(site, isMetadataAllowed, options.dispatcher)
  const region = site.s3Region ?? role.region
  const endpoint = site.s3Endpoint ?? role.endpoint
  return { ...options, ...role, region, endpoint, bucket, prefix: prefix.join('/') }
}

/** Opens an http:// or https:// source. */
export async function openHttp(site: OriginSettings): Promise<Store> {
  const { source, forwardQuery, folderPages } = site
  if (!URL.canParse(source)) throw new UsageError(`${displayUrl(source)} is not a valid URL`)
  return httpStore(source, { ...(await originOptions(site)), forwardQuery, folderPages })
}

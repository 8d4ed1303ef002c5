// Defines `s3Store`, which serves and stores the objects of an S3 bucket. This file works out the bucket's address and
// credentials from the options, an SDK client and the environment. Reads use the HTTP store's code, and writes use
// writer.ts.

import { withId } from '../../core/content/keys.ts'
import { InvalidKey } from '../../core/errors.ts'
import type { AuditableStore } from '../../core/media-type/audit.ts'
import { InvalidOption } from '../../util/errors.ts'
import {
  aBoolean,
  aFunction,
  checkOption,
  checkOptions,
  either,
  oneOf,
  type Rule,
  type Rules,
} from '../../util/option-rules.ts'
import { ignore } from '../../util/waiting.ts'
import { createRemote, openObject } from '../http/open.ts'
import { anHttpUrl, DEFAULT_TIMEOUT_MS, ORIGIN_RULES, type OriginOptions } from '../http/options.ts'
import type { RemoteStore } from '../http/store.ts'
import { encodePath, encodeStrictly, isObjectKey, originId } from '../http/urls.ts'
import { type BlobEntry, holdErrors, type PutBody, type PutOptions, withUpload } from '../shared/put.ts'
import { amazonEndpoint, Bucket, type BucketAddress } from './bucket.ts'
import {
  areCredentials,
  type CredentialSource,
  type CredentialsProvider,
  credentialsFromEnvironment,
  fixedCredentials,
  RenewingCredentials,
  type S3Credentials,
} from './credentials.ts'
import { listPrefix } from './listing.ts'
import { BucketWriter } from './writer.ts'

export interface S3StoreOptions extends OriginOptions {
  bucket: string
  /** The folder of the bucket to serve, with or without a trailing slash. */
  prefix?: string
  /**
   * The URL of the S3 service. Default: `AWS_ENDPOINT_URL_S3`, `AWS_ENDPOINT_URL`, or Amazon's endpoint for the region.
   */
  endpoint?: string | URL
  /** The bucket's region. Default: `AWS_REGION`, `AWS_DEFAULT_REGION`, or `us-east-1`. */
  region?: string
  /**
   * The keys that sign requests, or a function that returns them. Default: the keys in the environment. Requests are
   * sent unsigned if there are no keys or if this option is `false`. That suits a public bucket.
   */
  credentials?: S3Credentials | CredentialsProvider | false
  /**
   * Puts the bucket name in the path instead of the host name. The default is true if the endpoint is a custom one, or
   * if the bucket name is not a valid host label.
   */
  forcePathStyle?: boolean
  /**
   * An S3Client of the AWS SDK, version 3. It supplies the defaults for `endpoint`, `region`, `credentials` and
   * `forcePathStyle`.
   */
  client?: SdkClient
}

export interface S3Store extends RemoteStore {
  /**
   * Uploads `body` with its type, as the blob store's `put` does. A put that fails leaves the old object as it was.
   * Writing needs the packages `@aws-sdk/client-s3` and `@aws-sdk/lib-storage`.
   */
  put(key: string, body: PutBody, options?: PutOptions): Promise<BlobEntry>
  /** Deletes an object and returns whether it existed. */
  delete(key: string): Promise<boolean>
}

/** The part of an S3Client that this store reads. */
interface SdkClient {
  config: {
    region(): Promise<string>
    endpoint?(): Promise<{ protocol: string; hostname: string; port?: number; path: string }>
    forcePathStyle?: boolean | (() => Promise<boolean | undefined>)
    useFipsEndpoint?(): Promise<boolean>
    useDualstackEndpoint?(): Promise<boolean>
    credentials(): Promise<S3Credentials>
  }
}

type Credentials = S3StoreOptions['credentials']

/** S3's limit on the length of a key in UTF-8. */
const MAX_KEY_BYTES = 1024
const KEY_REQUIREMENTS = `must be a path without dot segments or a final slash, of at most ${MAX_KEY_BYTES} bytes with the prefix`
/**
 * Matches a bucket name that can be one label of a host name, as in `<bucket>.s3.amazonaws.com`. A name with a dot is
 * excluded, because the server's wildcard TLS certificate covers only one label.
 */
const HOST_LABEL = /^[a-z\d][a-z\d-]*$/

const aBucket: Rule = ['the name of a bucket', (value) => typeof value === 'string' && /^\w[\w.:-]*$/.test(value)]
const aRegion: Rule = ['the name of a region', (value) => typeof value === 'string' && /^[\w-]+$/.test(value)]

const RULES: Rules<S3StoreOptions> = {
  bucket: aBucket,
  prefix: ['a folder without dot segments', (value) => typeof value === 'string' && isObjectKey(`${value}/key`)],
  endpoint: anHttpUrl,
  region: aRegion,
  credentials: either(['{ accessKeyId, secretAccessKey }', areCredentials], aFunction, oneOf(false)),
  forcePathStyle: aBoolean,
  client: ['an S3Client of version 3 of the AWS SDK', isSdkClient],
  ...ORIGIN_RULES,
}

function isSdkClient(value: unknown): boolean {
  const client = value as Partial<SdkClient> | null | undefined
  return typeof client?.config?.region === 'function'
}

/** Returns a store for the objects of a bucket on Amazon S3 or an S3-compatible server. */
export function s3Store(options: S3StoreOptions): S3Store {
  checkBucketOptions(options)
  if (!options.client) return bucketStore(options).store
  return deferredStore(async () => bucketStore(await withSdkClientSettings(options)).store)
}

/** Returns the operations that `serve-content audit` needs to list a bucket's objects and to correct their types. */
export function auditableBucket(options: S3StoreOptions): AuditableStore {
  checkBucketOptions(options)
  return bucketStore(options).auditable
}

function checkBucketOptions(options: S3StoreOptions): void {
  checkOptions(options, RULES)
  checkOption('bucket', options.bucket, aBucket)
  if (options.bucket.endsWith('--x-s3')) {
    throw new InvalidOption(
      'bucket',
      `names the directory bucket ${options.bucket}; S3 Express One Zone is not supported`,
    )
  }
}

/**
 * Returns a store that calls `create` on first use, because an SDK client gives its settings only through promises. If
 * `create` fails, the next request calls it again.
 */
function deferredStore(create: () => Promise<S3Store>): S3Store {
  let pendingStore: Promise<S3Store> | undefined
  const getStore = (): Promise<S3Store> => {
    pendingStore ??= create().catch((error) => {
      pendingStore = undefined
      throw error
    })
    return pendingStore
  }
  return {
    open: async (key, context) => (await getStore()).open(key, context),
    browse: async (folder, context) => (await getStore()).browse?.(folder, context),
    async put(key, body, options) {
      holdErrors(body)
      // If the store cannot be created, `body` still has to be disposed of. Rethrowing inside `withUpload` does that.
      const store = await getStore().catch((error) => withUpload(key, body, {}, () => Promise.reject(error)))
      return store.put(key, body, options)
    },
    delete: async (key) => (await getStore()).delete(key),
    close: async () => (await pendingStore?.catch(ignore))?.close(),
  }
}

/** Returns the options, completed with the SDK client's region, endpoint, path style and credentials. */
async function withSdkClientSettings({ client, ...options }: S3StoreOptions): Promise<S3StoreOptions> {
  const { config } = client as SdkClient
  const region = options.region ?? (await config.region())
  const sdkEndpoint = await config.endpoint?.()
  const sdkPort = sdkEndpoint?.port ? `:${sdkEndpoint.port}` : ''
  const sdkUrl = sdkEndpoint && `${sdkEndpoint.protocol}//${sdkEndpoint.hostname}${sdkPort}${sdkEndpoint.path}`
  const defaultEndpoint = amazonEndpoint(
    region,
    await config.useFipsEndpoint?.(),
    await config.useDualstackEndpoint?.(),
  )
  const endpoint = options.endpoint ?? sdkUrl ?? endpointFromEnvironment() ?? defaultEndpoint
  const wantsPathStyle =
    typeof config.forcePathStyle === 'function' ? await config.forcePathStyle() : config.forcePathStyle
  // Like the SDK, use path style if the endpoint is an IP address or the bucket name is not a valid host label.
  const needsPathStyle = /^(\[|[\d.]+$)/.test(new URL(endpoint).hostname) || !HOST_LABEL.test(options.bucket)
  return {
    ...options,
    region,
    endpoint,
    forcePathStyle: options.forcePathStyle ?? (wantsPathStyle || needsPathStyle),
    credentials: options.credentials ?? config.credentials,
  }
}

function endpointFromEnvironment(): string | undefined {
  return process.env.AWS_ENDPOINT_URL_S3 || process.env.AWS_ENDPOINT_URL || undefined
}

/** Creates the store from options that no longer depend on an SDK client. */
function bucketStore(options: S3StoreOptions): { store: S3Store; auditable: AuditableStore } {
  const credentials = options.credentials ?? credentialsFromEnvironment()
  const bucket = new Bucket(
    resolveBucketAddress(options),
    createCredentialSource(credentials, options.firstByteTimeout),
  )
  const basePath = bucket.url.pathname.replace(/\/?$/, '/')
  // Remove leading slashes. Unless the prefix is empty, make sure that it ends in a slash.
  const prefix = (options.prefix ?? '').replace(/^\/+/, '').replace(/(?<=[^/])$/, '/')
  const remote = { ...createRemote(bucket, options), hasMutableMetadata: true }
  const { client } = remote
  const writer = new BucketWriter(bucket, prefix, client, options)
  const isValidKey = (key: string): boolean => isObjectKey(key) && Buffer.byteLength(prefix + key) <= MAX_KEY_BYTES
  const requireValidKey = (key: string): void => {
    if (!isValidKey(key)) throw new InvalidKey(KEY_REQUIREMENTS)
  }
  const id = originId(
    bucket.origin + basePath + encodePath(prefix),
    options.headers,
    tenantOf(credentials),
    ...(options.passHeaders ?? []),
  )
  const store = withId<S3Store>(id, {
    async open(key, context) {
      const query = context?.versionId ? `?versionId=${encodeStrictly(context.versionId.toWellFormed())}` : ''
      if (!isValidKey(key)) return undefined
      return openObject(remote, basePath + encodePath(prefix + key) + query, context)
    },
    async browse(folder, { after, signal } = {}) {
      // List a folder only if it could contain a valid key, which is tested with the dummy name `_`. For example, `a//`
      // can be listed, because `a//b` is a valid key.
      if (folder !== '' && !(folder.endsWith('/') && isValidKey(`${folder}_`))) return undefined
      return listPrefix(client, basePath, prefix + folder, { after, signal, isRoot: folder === '' })
    },
    put: (key, body, putOptions) =>
      withUpload(key, body, putOptions ?? {}, (upload, naming) => {
        requireValidKey(key)
        return writer.put(key, upload, naming, putOptions ?? {})
      }),
    async delete(key) {
      requireValidKey(key)
      return writer.delete(key)
    },
    close: () => client.close(),
  })
  const auditable: AuditableStore = {
    async *keys() {
      const objects = await listPrefix(client, basePath, prefix, { isRoot: prefix === '', isRecursive: true })
      if (!objects) throw new Error(`there are no objects in the folder s3://${options.bucket}/${prefix}`)
      for await (const { name, size } of objects) {
        const isFolderMarker = name.endsWith('/') && size === 0
        if (isFolderMarker) continue
        yield isValidKey(name) ? name : new Error(`cannot read "${name}": a key ${KEY_REQUIREMENTS}`)
      }
    },
    open: (key) => store.open(key, { hint: { offset: 0, length: 0 } }),
    retype: (key, audited, type) => writer.retype(key, { audited, open: () => store.open(key) }, type),
    close: store.close,
  }
  return { store, auditable }
}

/** Returns the bucket's address, taking from the environment whatever the options leave out. */
function resolveBucketAddress({ bucket: name, endpoint, forcePathStyle, ...options }: S3StoreOptions): BucketAddress {
  const region = options.region ?? (process.env.AWS_REGION || process.env.AWS_DEFAULT_REGION || 'us-east-1')
  checkOption('AWS_REGION', region, aRegion)
  const customEndpoint = endpoint ?? endpointFromEnvironment()
  if (customEndpoint) checkOption('AWS_ENDPOINT_URL', customEndpoint, anHttpUrl)
  const isPathStyle = forcePathStyle ?? (customEndpoint !== undefined || !HOST_LABEL.test(name))
  return { name, region, isPathStyle, endpoint: String(customEndpoint ?? amazonEndpoint(region)) }
}

function createCredentialSource(
  credentials: Credentials,
  renewalTimeoutMs = DEFAULT_TIMEOUT_MS,
): CredentialSource | undefined {
  if (!credentials) return undefined
  return typeof credentials === 'function'
    ? new RenewingCredentials(credentials, renewalTimeoutMs)
    : fixedCredentials(credentials)
}

/**
 * Returns the part of the store's id that identifies the account. On a multi-tenant server such as Ceph, one bucket
 * name can mean different buckets for different access keys, so the id includes the access key. Temporary keys all
 * count as "session", because they change by the hour and would keep changing the id.
 */
function tenantOf(credentials: Credentials): string {
  if (!credentials) return 'anonymous'
  return typeof credentials === 'function' || credentials.sessionToken ? 'session' : `key ${credentials.accessKeyId}`
}

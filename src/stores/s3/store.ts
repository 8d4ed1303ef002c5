import { withId } from '../../core/content/keys.ts'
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
import { openObject, remoteOf } from '../http/open.ts'
import { anHttpUrl, DEFAULT_TIMEOUT, ORIGIN_RULES, type OriginOptions } from '../http/options.ts'
import type { RemoteStore } from '../http/store.ts'
import { encodePath, isObjectKey, originId } from '../http/urls.ts'
import { type Address, amazonEndpoint, Bucket } from './bucket.ts'
import {
  areCredentials,
  type CredentialSource,
  type CredentialsProvider,
  credentialsFromEnvironment,
  fixed,
  Renewing,
  type S3Credentials,
} from './credentials.ts'
import { listPrefix } from './listing.ts'

export interface S3StoreOptions extends OriginOptions {
  bucket: string
  /** A folder, with or without its slash. */
  prefix?: string
  /** Default: `AWS_ENDPOINT_URL_S3`, `AWS_ENDPOINT_URL`, or Amazon's for the region. */
  endpoint?: string | URL
  /** Default: `AWS_REGION`, `AWS_DEFAULT_REGION`, or `us-east-1`. */
  region?: string
  /** Default: from the environment. With none there, or with `false`, requests go unsigned, as to a public bucket. */
  credentials?: S3Credentials | CredentialsProvider | false
  /** Puts the bucket in the path and not the host. Default: true with an endpoint, or a name that no host can have. */
  forcePathStyle?: boolean
  /** An S3Client of the AWS SDK, version 3. It gives the default of each of the four options above. */
  client?: SdkClient
}

/** What is read of an S3Client. */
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

const LONGEST_KEY = 1024
/** A dot would break the wildcard certificate. */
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
  client: ['an S3Client of version 3 of the AWS SDK', (value) => typeof Object(value).config?.region === 'function'],
  ...ORIGIN_RULES,
}

/** The objects of a bucket on S3 or a server that speaks its protocol. */
export function s3Store(options: S3StoreOptions): RemoteStore {
  checkOptions(options, RULES)
  checkOption('bucket', options.bucket, aBucket)
  if (options.bucket.endsWith('--x-s3')) {
    throw new InvalidOption(
      'bucket',
      `names the directory bucket ${options.bucket}; S3 Express One Zone is not supported`,
    )
  }
  return options.client ? onceKnown(() => withSettingsOf(options).then(bucketStore)) : bucketStore(options)
}

/** An SDK's client gives its settings only by promises. A failure to get them is not kept. */
function onceKnown(make: () => Promise<RemoteStore>): RemoteStore {
  let making: Promise<RemoteStore> | undefined
  const store = (): Promise<RemoteStore> => {
    making ??= make().catch((error) => {
      making = undefined
      throw error
    })
    return making
  }
  return {
    open: async (key, context) => (await store()).open(key, context),
    browse: async (folder, context) => (await store()).browse?.(folder, context),
    close: async () => (await making?.catch(ignore))?.close(),
  }
}

async function withSettingsOf({ client, ...options }: S3StoreOptions): Promise<S3StoreOptions> {
  const { config } = client as SdkClient
  const region = options.region ?? (await config.region())
  const stated = await config.endpoint?.()
  const url = stated && `${stated.protocol}//${stated.hostname}${stated.port ? `:${stated.port}` : ''}${stated.path}`
  const amazons = amazonEndpoint(region, await config.useFipsEndpoint?.(), await config.useDualstackEndpoint?.())
  const endpoint = options.endpoint ?? url ?? endpointFromEnvironment() ?? amazons
  const wantsPath = typeof config.forcePathStyle === 'function' ? await config.forcePathStyle() : config.forcePathStyle
  // As the SDK does where the bucket cannot be part of the host's name.
  const needsPath = /^(\[|[\d.]+$)/.test(new URL(endpoint).hostname) || !HOST_LABEL.test(options.bucket)
  return {
    ...options,
    region,
    endpoint,
    forcePathStyle: options.forcePathStyle ?? (wantsPath || needsPath),
    credentials: options.credentials ?? config.credentials,
  }
}

function endpointFromEnvironment(): string | undefined {
  return process.env.AWS_ENDPOINT_URL_S3 || process.env.AWS_ENDPOINT_URL || undefined
}

function bucketStore(options: S3StoreOptions): RemoteStore {
  const credentials = options.credentials ?? credentialsFromEnvironment()
  const bucket = new Bucket(addressOf(options), sourceOf(credentials, options.firstByteTimeout))
  const base = bucket.url.pathname.replace(/\/?$/, '/')
  const prefix = (options.prefix ?? '').replace(/^\/+/, '').replace(/(?<=[^/])$/, '/')
  const remote = remoteOf(bucket, options)
  const { client } = remote
  const isKey = (key: string): boolean => isObjectKey(key) && Buffer.byteLength(prefix + key) <= LONGEST_KEY
  const id = originId(
    bucket.origin + base + encodePath(prefix),
    options.headers,
    tenantOf(credentials),
    ...(options.passHeaders ?? []),
  )
  return withId<RemoteStore>(id, {
    async open(key, context) {
      const query = context?.versionId ? `?versionId=${encodePath(context.versionId).replaceAll('/', '%2F')}` : ''
      return isKey(key) ? openObject(remote, base + encodePath(prefix + key) + query, context) : undefined
    },
    async browse(folder, { after, signal } = {}) {
      // A folder can be listed wherever a key could lie in it, which is also so for the `a//` of `a//b`.
      if (folder !== '' && !(folder.endsWith('/') && isKey(`${folder}_`))) return undefined
      return listPrefix(client, base, prefix + folder, { after, signal, isTop: folder === '' })
    },
    close: () => client.close(),
  })
}

function addressOf({ bucket: name, endpoint, forcePathStyle, ...options }: S3StoreOptions): Address {
  const region = options.region ?? (process.env.AWS_REGION || process.env.AWS_DEFAULT_REGION || 'us-east-1')
  checkOption('AWS_REGION', region, aRegion)
  const custom = endpoint ?? endpointFromEnvironment()
  if (custom) checkOption('AWS_ENDPOINT_URL', custom, anHttpUrl)
  const pathStyle = forcePathStyle ?? (custom !== undefined || !HOST_LABEL.test(name))
  return { name, region, pathStyle, endpoint: String(custom ?? amazonEndpoint(region)) }
}

function sourceOf(credentials: Credentials, patience = DEFAULT_TIMEOUT): CredentialSource | undefined {
  if (!credentials) return undefined
  return typeof credentials === 'function' ? new Renewing(credentials, patience) : fixed(credentials)
}

/**
 * On a server with tenants, such as Ceph, the key decides whose bucket a name means.
 * That of a session changes by the hour, and so cannot be part of an id.
 */
function tenantOf(credentials: Credentials): string {
  if (!credentials) return 'anonymous'
  return typeof credentials === 'function' || credentials.sessionToken ? 'session' : `key ${credentials.accessKeyId}`
}

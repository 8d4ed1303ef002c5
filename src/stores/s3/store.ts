import aws4 from 'aws4'
import { identified } from '../../content/description.ts'
import { SniffCaches } from '../../content/versions.ts'
import {
  aBoolean,
  aFunction,
  checkOption,
  checkOptions,
  either,
  oneOf,
  type Rule,
  type Rules,
} from '../../option-rules.ts'
import { type Authorize, DEFAULT_TIMEOUT, type Headers, OriginClient } from '../http/client.ts'
import { originId } from '../http/identity.ts'
import { openObject } from '../http/open.ts'
import { anHttpUrl, ORIGIN_RULES, type OriginOptions } from '../http/options.ts'
import { encodePath, isObjectKey } from '../http/paths.ts'
import type { RemoteStore } from '../http/store.ts'
import {
  areCredentials,
  type CredentialsProvider,
  credentialsFromEnvironment,
  renewing,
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
}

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
  ...ORIGIN_RULES,
}

/** The objects of a bucket on S3 or a server that speaks its protocol. */
export function s3Store(options: S3StoreOptions): RemoteStore {
  checkOptions(options, RULES)
  checkOption('bucket', options.bucket, aBucket)
  const region = options.region ?? (process.env.AWS_REGION || process.env.AWS_DEFAULT_REGION || 'us-east-1')
  checkOption('AWS_REGION', region, aRegion)
  const bucket = bucketUrl(options, region)
  const base = bucket.pathname.replace(/\/?$/, '/')
  const prefix = (options.prefix ?? '').replace(/^\/+/, '').replace(/(?<=[^/])$/, '/')
  const client = new OriginClient(bucket.origin, options, signer(options, bucket.host, region))
  const origin = { client, sniffCaches: new SniffCaches() }
  const isKey = (key: string): boolean => isObjectKey(key) && Buffer.byteLength(prefix + key) <= LONGEST_KEY
  return identified<RemoteStore>(originId(bucket.origin + base + encodePath(prefix), options.headers), {
    open: async (key, context) =>
      isKey(key) ? openObject(origin, base + encodePath(prefix + key), context) : undefined,
    async browse(folder, { after, signal } = {}) {
      if (folder !== '' && !(folder.endsWith('/') && isKey(folder.slice(0, -1)))) return undefined
      return listPrefix(client, base, prefix + folder, { after, signal, isTop: folder === '' })
    },
    close: () => client.close(),
  })
}

function bucketUrl({ bucket, endpoint, forcePathStyle }: S3StoreOptions, region: string): URL {
  const custom = endpoint ?? (process.env.AWS_ENDPOINT_URL_S3 || process.env.AWS_ENDPOINT_URL || undefined)
  if (custom) checkOption('AWS_ENDPOINT_URL', custom, anHttpUrl)
  const url = new URL(custom ?? `https://s3.${region}.amazonaws.com${region.startsWith('cn-') ? '.cn' : ''}`)
  if (forcePathStyle ?? (custom !== undefined || !HOST_LABEL.test(bucket))) {
    return new URL(`${url.origin}${url.pathname.replace(/\/$/, '')}/${encodePath(bucket)}`)
  }
  const hosted = `${url.protocol}//${bucket}.${url.host}${url.pathname}`
  checkOption('forcePathStyle', hosted, ['true where the bucket cannot be part of the host name', anHttpUrl[1]])
  return new URL(hosted)
}

function signer(options: S3StoreOptions, host: string, region: string): Authorize | undefined {
  const credentials = options.credentials ?? credentialsFromEnvironment()
  if (!credentials) return undefined
  const current =
    typeof credentials === 'function'
      ? renewing(credentials, options.firstByteTimeout ?? DEFAULT_TIMEOUT)
      : () => credentials
  return async (path, headers) => {
    const request = { service: 's3', region, host, method: 'GET', path, headers: { ...headers } }
    return aws4.sign(request, await current()).headers as Headers
  }
}

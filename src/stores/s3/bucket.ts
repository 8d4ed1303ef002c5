// Addresses one S3 bucket and signs requests to it with Signature Version 4. The file also holds the rules by which
// Amazon names its endpoints.

import { parseHttpDate } from '../../core/http/dates.ts'
import { lazyImport } from '../../util/lazy-import.ts'
import { checkOption } from '../../util/option-rules.ts'
import type { Endpoint, RequestHeaders } from '../http/client.ts'
import { anHttpUrl } from '../http/options.ts'
import { type ErrorResponse, toOriginError } from '../http/retries.ts'
import { encodePath } from '../http/urls.ts'
import type { CredentialSource } from './credentials.ts'

const loadSigner = lazyImport('aws4', async () => (await import('aws4')).default)

/** The S3 error codes that report an expired session token. */
const EXPIRED_TOKEN_CODES = new Set<unknown>(['ExpiredToken', 'TokenRefreshRequired'])
/** The statuses with which Amazon rejects a request that was sent to, or signed for, the wrong region. */
const WRONG_REGION_STATUSES = new Set([301, 307, 400])

export interface BucketAddress {
  name: string
  endpoint: string
  region: string
  /** Whether the bucket name goes in the path. Otherwise it goes in the host name (virtual-hosted style). */
  isPathStyle: boolean
}

/** Signs the requests to one bucket. It learns the bucket's region and the server's time from S3's error responses. */
export class Bucket implements Endpoint {
  origin: string
  url: URL
  #address: BucketAddress
  readonly credentials: CredentialSource | undefined
  /** How far the server's clock is ahead of ours. */
  clockSkewMs = 0

  constructor(address: BucketAddress, credentials: CredentialSource | undefined) {
    this.#address = address
    this.credentials = credentials
    this.url = bucketUrl(address)
    this.origin = this.url.origin
  }

  /** The bucket's address. A new address object replaces it if a response reveals the bucket's true region. */
  get address(): BucketAddress {
    return this.#address
  }

  /** Whether the endpoint is one of Amazon's. Only there can an error response make us switch to another region. */
  get mayMove(): boolean {
    return siblingEndpoint(this.#address.endpoint, this.#address.region) !== undefined
  }

  /** Returns `userHeaders` with a signature added, or unchanged if the store has no credentials. */
  async authorize(path: string, userHeaders: RequestHeaders): Promise<RequestHeaders> {
    if (!this.credentials) return userHeaders
    // Read the host and the region before the first await. Another response may switch this object to a different
    // region meanwhile, but the signature must match the host that this request is already addressed to.
    const { host } = this.url
    const { region } = this.#address
    const credentials = await this.credentials.get()
    const aws4 = await loadSigner()
    const amzDate = new Date(Date.now() + this.clockSkewMs).toISOString().replace(/[:-]|\.\d+/g, '')
    const headers = { ...userHeaders, 'x-amz-date': amzDate }
    const signed = aws4.sign({ service: 's3', region, host, method: 'GET', path, headers }, credentials)
    return signed.headers as RequestHeaders
  }

  /**
   * Recovers from an expired token, a skewed clock or a wrong region, and returns whether to repeat the request. Throws
   * if the bucket is missing, because that 404 would otherwise be taken to mean a missing object.
   */
  recover(response: ErrorResponse, origin: string): boolean {
    const { transfer, code, region } = response
    if (code === 'NoSuchBucket') throw toOriginError(response)
    if (EXPIRED_TOKEN_CODES.has(code))
      return this.credentials?.expire(transfer.credentials?.['X-Amz-Security-Token']) ?? false
    if (code === 'RequestTimeTooSkewed') return this.#setClock(parseHttpDate(transfer.header('date')))
    return region !== undefined && WRONG_REGION_STATUSES.has(transfer.status) && this.#moveToRegion(region, origin)
  }

  /** Adopts the server's time for later signatures. Returns false if the response had no valid Date. */
  #setClock(serverTime: number | undefined): boolean {
    if (serverTime === undefined) return false
    this.clockSkewMs = serverTime - Date.now()
    return true
  }

  /** Switches to the endpoint of `region`. Returns whether a repeated request would differ from the one that failed. */
  #moveToRegion(region: string, requestedOrigin: string): boolean {
    const endpoint = siblingEndpoint(this.#address.endpoint, region)
    if (!endpoint) return false
    const wasSignedForOtherRegion = region !== this.#address.region
    this.#address = { ...this.#address, endpoint, region }
    this.url = bucketUrl(this.#address)
    this.origin = this.url.origin
    return wasSignedForOtherRegion || this.origin !== requestedOrigin
  }
}

/** Returns the URL of the bucket's root. Throws if virtual-hosted style would not give a valid URL. */
function bucketUrl({ name, endpoint, isPathStyle }: BucketAddress): URL {
  const url = new URL(endpoint)
  if (isPathStyle) return new URL(`${url.origin}${url.pathname.replace(/\/$/, '')}/${encodePath(name)}`)
  const virtualHostedUrl = `${url.protocol}//${name}.${url.host}${url.pathname}`
  checkOption('forcePathStyle', virtualHostedUrl, [
    'true where the bucket cannot be part of the host name',
    anHttpUrl[1],
  ])
  return new URL(virtualHostedUrl)
}

/** The domain of each AWS partition other than the standard one, by the prefix of its region names. */
const PARTITION_DOMAINS = Object.entries({
  'cn-': 'amazonaws.com.cn',
  'eusc-': 'amazonaws.eu',
  'eu-isoe-': 'cloud.adc-e.uk',
  'us-iso-': 'c2s.ic.gov',
  'us-isob-': 'sc2s.sgov.gov',
  'us-isof-': 'csp.hci.ic.gov',
})
const AWS_REGION_NAME = /^[a-z]+(-[a-z]+)+-\d+$/

function partitionDomain(region: string): string {
  for (const [prefix, domain] of PARTITION_DOMAINS) {
    if (region.startsWith(prefix)) return domain
  }
  return 'amazonaws.com'
}

/**
 * Returns Amazon's endpoint for `region`. As in AWS's own tools, AWS_USE_FIPS_ENDPOINT and AWS_USE_DUALSTACK_ENDPOINT
 * select a variant by default.
 */
export function amazonEndpoint(
  region: string,
  useFips = isEndpointVariantEnabled('FIPS'),
  useDualStack = isEndpointVariantEnabled('DUALSTACK'),
): string {
  return `https://s3${useFips ? '-fips' : ''}${useDualStack ? '.dualstack' : ''}.${region}.${partitionDomain(region)}`
}

function isEndpointVariantEnabled(variant: string): boolean {
  return /^true$/i.test(process.env[`AWS_USE_${variant}_ENDPOINT`] ?? '')
}

/**
 * Returns the endpoint for `region` if `endpoint` is Amazon's global endpoint or a regional endpoint in the same
 * partition. Any other endpoint gives `undefined`, so a response cannot send us to a host of its choice.
 */
function siblingEndpoint(endpoint: string, region: string): string | undefined {
  const { hostname, port, pathname, protocol } = new URL(endpoint)
  const [, domain] = /^s3\.(?:[a-z]+(?:-[a-z]+)+-\d+\.)?(.+)$/.exec(hostname) ?? []
  const isSamePartition =
    AWS_REGION_NAME.test(region) && domain === partitionDomain(region) && port === '' && pathname === '/'
  return isSamePartition ? `${protocol}//s3.${region}.${domain}` : undefined
}

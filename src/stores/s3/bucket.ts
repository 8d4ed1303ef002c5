import { parseHttpDate } from '../../core/http/dates.ts'
import { lazily } from '../../util/lazily.ts'
import { checkOption } from '../../util/option-rules.ts'
import type { Endpoint, RequestHeaders } from '../http/client.ts'
import { anHttpUrl } from '../http/options.ts'
import { type ErrorAnswer, toOriginError } from '../http/retries.ts'
import { encodePath } from '../http/urls.ts'
import type { CredentialSource } from './credentials.ts'

const loadSigner = lazily('aws4', async () => (await import('aws4')).default)

const EXPIRED = new Set<unknown>(['ExpiredToken', 'TokenRefreshRequired'])
/** With which Amazon answers a request that went to the wrong region, or was signed for it. */
const MISDIRECTED = new Set([301, 307, 400])

export interface Address {
  name: string
  endpoint: string
  region: string
  pathStyle: boolean
}

/** Signs the requests to one bucket, and learns from S3's refusals where it is and what time it is there. */
export class Bucket implements Endpoint {
  origin: string
  url: URL
  #address: Address
  readonly #credentials: CredentialSource | undefined
  /** By how many milliseconds the server's clock is ahead. */
  #skew = 0

  constructor(address: Address, credentials: CredentialSource | undefined) {
    this.#address = address
    this.#credentials = credentials
    this.url = urlOf(address)
    this.origin = this.url.origin
  }

  async authorize(path: string, given: RequestHeaders): Promise<RequestHeaders> {
    if (!this.#credentials) return given
    // Both as they are now, since the request is already bound for this host.
    const [{ host }, { region }] = [this.url, this.#address]
    const credentials = await this.#credentials.get()
    const aws4 = await loadSigner()
    const now = new Date(Date.now() + this.#skew).toISOString().replace(/[:-]|\.\d+/g, '')
    const headers = { ...given, 'x-amz-date': now }
    return aws4.sign({ service: 's3', region, host, method: 'GET', path, headers }, credentials)
      .headers as RequestHeaders
  }

  correct(refusal: ErrorAnswer, origin: string): boolean {
    const { transfer, code, region } = refusal
    if (code === 'NoSuchBucket') throw toOriginError(refusal)
    if (EXPIRED.has(code)) return this.#credentials?.expire(transfer.credentials?.['X-Amz-Security-Token']) ?? false
    if (code === 'RequestTimeTooSkewed') return this.#setClock(parseHttpDate(transfer.header('date')))
    return region !== undefined && MISDIRECTED.has(transfer.status) && this.#moveTo(region, origin)
  }

  #setClock(serverTime: number | undefined): boolean {
    if (serverTime !== undefined) this.#skew = serverTime - Date.now()
    return serverTime !== undefined
  }

  #moveTo(region: string, askedAt: string): boolean {
    const endpoint = endpointBeside(this.#address.endpoint, region)
    if (!endpoint) return false
    const signedWrongly = region !== this.#address.region
    this.#address = { ...this.#address, endpoint, region }
    this.url = urlOf(this.#address)
    this.origin = this.url.origin
    return signedWrongly || this.origin !== askedAt
  }
}

function urlOf({ name, endpoint, pathStyle }: Address): URL {
  const url = new URL(endpoint)
  if (pathStyle) return new URL(`${url.origin}${url.pathname.replace(/\/$/, '')}/${encodePath(name)}`)
  const hosted = `${url.protocol}//${name}.${url.host}${url.pathname}`
  checkOption('forcePathStyle', hosted, ['true where the bucket cannot be part of the host name', anHttpUrl[1]])
  return new URL(hosted)
}

// Amazon's own hosts.

/** The domain of each partition but the usual one, by how its regions begin. */
const DOMAINS = Object.entries({
  'cn-': 'amazonaws.com.cn',
  'eusc-': 'amazonaws.eu',
  'eu-isoe-': 'cloud.adc-e.uk',
  'us-iso-': 'c2s.ic.gov',
  'us-isob-': 'sc2s.sgov.gov',
  'us-isof-': 'csp.hci.ic.gov',
})
const REGION = /^[a-z]+(-[a-z]+)+-\d+$/

function domainOf(region: string): string {
  return DOMAINS.find(([start]) => region.startsWith(start))?.[1] ?? 'amazonaws.com'
}

/** As for AWS's own tools, two variables choose among a region's endpoints. */
export function amazonEndpoint(region: string, fips = isChosen('FIPS'), dualStack = isChosen('DUALSTACK')): string {
  return `https://s3${fips ? '-fips' : ''}${dualStack ? '.dualstack' : ''}.${region}.${domainOf(region)}`
}

function isChosen(kind: string): boolean {
  return /^true$/i.test(process.env[`AWS_USE_${kind}_ENDPOINT`] ?? '')
}

/** The endpoint for `region`, if `endpoint` is Amazon's global one or that of a region in the same partition. */
function endpointBeside(endpoint: string, region: string): string | undefined {
  const { hostname, port, pathname, protocol } = new URL(endpoint)
  const [, domain] = /^s3\.(?:[a-z]+(?:-[a-z]+)+-\d+\.)?(.+)$/.exec(hostname) ?? []
  const beside = REGION.test(region) && domain === domainOf(region) && port === '' && pathname === '/'
  return beside ? `${protocol}//s3.${region}.${domain}` : undefined
}

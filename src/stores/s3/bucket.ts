import aws4 from 'aws4'
import { parseHttpDate } from '../../http/dates.ts'
import { checkOption } from '../../option-rules.ts'
import type { Endpoint, Headers } from '../http/client.ts'
import { anHttpUrl } from '../http/options.ts'
import { encodePath } from '../http/paths.ts'
import { type Refusal, refusalError } from '../http/refusal.ts'
import { endpointBeside } from './amazon.ts'
import type { CredentialSource } from './credentials.ts'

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

  async authorize(path: string, given: Headers): Promise<Headers> {
    if (!this.#credentials) return given
    // Both as they are now, since the request is already bound for this host.
    const [{ host }, { region }] = [this.url, this.#address]
    const credentials = await this.#credentials.get()
    const now = new Date(Date.now() + this.#skew).toISOString().replace(/[:-]|\.\d+/g, '')
    const headers = { ...given, 'x-amz-date': now }
    return aws4.sign({ service: 's3', region, host, method: 'GET', path, headers }, credentials).headers as Headers
  }

  correct(refusal: Refusal, origin: string): boolean {
    const { transfer, code, region } = refusal
    if (code === 'NoSuchBucket') throw refusalError(refusal)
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

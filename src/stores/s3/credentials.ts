import type { Awaitable } from '../../core/content/types.ts'
import { InvalidOption } from '../../util/errors.ts'
import { aText, isRecord } from '../../util/option-rules.ts'
import { ignore, withTimeout } from '../../util/waiting.ts'

export interface S3Credentials {
  accessKeyId: string
  secretAccessKey: string
  sessionToken?: string
  /** A provider is asked again five minutes before this. Without it, it is asked for every request. */
  expiration?: Date
}

/** `forceRefresh`, as in the AWS SDK: what it gave last was refused as expired. */
export type CredentialsProvider = (options?: { forceRefresh: boolean }) => Awaitable<S3Credentials>

const RENEW_BEFORE = 5 * 60 * 1000
/** How long a renewal is waited for while the credentials at hand still hold. */
const BRIEF_WAIT = 1000

interface Renewal {
  result: Promise<S3Credentials>
  startedAt: number
  orCurrent?: Promise<S3Credentials>
}

export function areCredentials(value: unknown): value is S3Credentials {
  return isRecord(value) && aText[1](value.accessKeyId) && aText[1](value.secretAccessKey)
}

export function credentialsFromEnvironment(): S3Credentials | undefined {
  const { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey, AWS_SESSION_TOKEN } = process.env
  if (accessKeyId && secretAccessKey)
    return { accessKeyId, secretAccessKey, sessionToken: AWS_SESSION_TOKEN || undefined }
  if (!accessKeyId && !secretAccessKey) return undefined
  throw new InvalidOption('credentials', 'needs both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and only one is set')
}

export interface CredentialSource {
  get(): Awaitable<S3Credentials>
  /** S3 has said that this session token has expired. Gives whether other credentials may be had. */
  expire(sessionToken: string | undefined): boolean
}

export function fixed(credentials: S3Credentials): CredentialSource {
  return { get: () => credentials, expire: () => false }
}

/** Keeps what a provider gives until shortly before it expires, and to the end where it cannot be renewed. */
export class Renewing implements CredentialSource {
  readonly #provider: CredentialsProvider
  readonly #patience: number
  #current: S3Credentials | undefined
  #refused = false
  #renewal: Renewal | undefined

  /** Callers share a renewal for up to `patience` milliseconds. */
  constructor(provider: CredentialsProvider, patience: number) {
    this.#provider = provider
    this.#patience = patience
  }

  get(): Awaitable<S3Credentials> {
    const current = this.#current
    const left = current?.expiration ? Number(current.expiration) - Date.now() : undefined
    if (current && left !== undefined && left > RENEW_BEFORE) return current
    if (!this.#renewal || Date.now() - this.#renewal.startedAt >= this.#patience) this.#renewal = this.#renew()
    const renewal = this.#renewal
    if (!current || (left !== undefined && left <= 0)) return renewal.result
    renewal.orCurrent ??= withTimeout(Math.min(BRIEF_WAIT, this.#patience / 2), renewal.result.catch(ignore)).then(
      (renewed) => renewed ?? current,
    )
    return renewal.orCurrent
  }

  expire(sessionToken: string | undefined): boolean {
    // Another request may have been refused first, and have had them renewed.
    if (!this.#current || (this.#current.sessionToken || undefined) !== sessionToken) return true
    this.#current = undefined
    this.#renewal = undefined
    this.#refused = true
    return true
  }

  #renew(): Renewal {
    const result = this.#ask()
    const renewal = { result, startedAt: Date.now() }
    const end = (given?: S3Credentials): void => {
      if (this.#renewal !== renewal) return
      this.#renewal = undefined
      this.#current = given ?? this.#current
      if (given) this.#refused = false
    }
    result.then(end, () => end())
    return renewal
  }

  async #ask(): Promise<S3Credentials> {
    const given = await (this.#refused ? this.#provider({ forceRefresh: true }) : this.#provider())
    if (areCredentials(given)) return given
    throw new InvalidOption('credentials', 'gave no accessKeyId and secretAccessKey')
  }
}

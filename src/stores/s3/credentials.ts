// Supplies the credentials that sign S3 requests. Fixed keys come from the options or the environment. Temporary keys
// come from a provider function, and are renewed before they expire.

import type { Awaitable } from '../../core/content/types.ts'
import { InvalidOption } from '../../util/errors.ts'
import { aNonEmptyString, isRecord } from '../../util/option-rules.ts'
import { ignore, withTimeout } from '../../util/waiting.ts'

export interface S3Credentials {
  accessKeyId: string
  secretAccessKey: string
  sessionToken?: string
  /**
   * When the credentials expire. The provider is called again five minutes before this time. Without an expiration, the
   * provider is called for every request.
   */
  expiration?: Date
}

/**
 * A function that returns credentials. As in the AWS SDK, the function receives `forceRefresh` if S3 has rejected the
 * previous credentials as expired.
 */
export type CredentialsProvider = (options?: { forceRefresh: boolean }) => Awaitable<S3Credentials>

const RENEW_BEFORE_EXPIRY_MS = 5 * 60 * 1000
/** How long a request waits for a renewal if the current credentials are still valid. */
const MAX_RENEWAL_WAIT_MS = 1000

/** One call to the provider, shared by the requests that arrive while it runs. */
interface Renewal {
  result: Promise<S3Credentials>
  startedAt: number
  /** Resolves to the new credentials, or to the current ones if the provider fails or is slow. */
  resultOrCurrent?: Promise<S3Credentials>
}

export function areCredentials(value: unknown): value is S3Credentials {
  return isRecord(value) && aNonEmptyString[1](value.accessKeyId) && aNonEmptyString[1](value.secretAccessKey)
}

/** Returns the credentials in the standard AWS variables, if any. Throws if only half of the key pair is set. */
export function credentialsFromEnvironment(): S3Credentials | undefined {
  const { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey, AWS_SESSION_TOKEN } = process.env
  if (accessKeyId && secretAccessKey)
    return { accessKeyId, secretAccessKey, sessionToken: AWS_SESSION_TOKEN || undefined }
  if (!accessKeyId && !secretAccessKey) return undefined
  throw new InvalidOption('credentials', 'needs both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and only one is set')
}

export interface CredentialSource {
  get(): Awaitable<S3Credentials>
  /**
   * Records that S3 rejected this session token as expired. Returns true if a retry is worthwhile, because `get` might
   * now return different credentials.
   */
  expire(sessionToken: string | undefined): boolean
}

export function fixedCredentials(credentials: S3Credentials): CredentialSource {
  return { get: () => credentials, expire: () => false }
}

/**
 * Caches a provider's credentials until shortly before they expire. If renewal fails, the cached credentials are used
 * until they do expire.
 */
export class RenewingCredentials implements CredentialSource {
  readonly #provider: CredentialsProvider
  readonly #renewalTimeoutMs: number
  #current: S3Credentials | undefined
  /** Whether S3 rejected the last credentials. If it did, the provider is told to bypass its own cache. */
  #needsForcedRefresh = false
  #renewal: Renewal | undefined

  /**
   * `renewalTimeoutMs` limits how long new requests join a call to `provider` that has not returned yet. A request that
   * arrives after that time calls `provider` again.
   */
  constructor(provider: CredentialsProvider, renewalTimeoutMs: number) {
    this.#provider = provider
    this.#renewalTimeoutMs = renewalTimeoutMs
  }

  /** Returns the cached credentials, or starts or joins a renewal if they expire soon. */
  get(): Awaitable<S3Credentials> {
    const current = this.#current
    const remainingMs = current?.expiration ? Number(current.expiration) - Date.now() : undefined
    if (current && remainingMs !== undefined && remainingMs > RENEW_BEFORE_EXPIRY_MS) return current
    if (!this.#renewal || Date.now() - this.#renewal.startedAt >= this.#renewalTimeoutMs) {
      this.#renewal = this.#renew()
    }
    const renewal = this.#renewal
    if (!current || (remainingMs !== undefined && remainingMs <= 0)) return renewal.result
    if (!renewal.resultOrCurrent) {
      const waitMs = Math.min(MAX_RENEWAL_WAIT_MS, this.#renewalTimeoutMs / 2)
      renewal.resultOrCurrent = withTimeout(waitMs, renewal.result.catch(ignore)).then((renewed) => renewed ?? current)
    }
    return renewal.resultOrCurrent
  }

  expire(sessionToken: string | undefined): boolean {
    // Keep the cached credentials if their token differs from the rejected one. They may already have been renewed,
    // because S3 rejected another request first.
    if (!this.#current || (this.#current.sessionToken || undefined) !== sessionToken) return true
    this.#current = undefined
    this.#renewal = undefined
    this.#needsForcedRefresh = true
    return true
  }

  /** Calls the provider, and caches its result unless this renewal has been replaced or discarded by then. */
  #renew(): Renewal {
    const result = this.#callProvider()
    const renewal = { result, startedAt: Date.now() }
    const settle = (provided?: S3Credentials): void => {
      if (this.#renewal !== renewal) return
      this.#renewal = undefined
      this.#current = provided ?? this.#current
      if (provided) this.#needsForcedRefresh = false
    }
    result.then(settle, () => settle())
    return renewal
  }

  async #callProvider(): Promise<S3Credentials> {
    const provided = await (this.#needsForcedRefresh ? this.#provider({ forceRefresh: true }) : this.#provider())
    if (areCredentials(provided)) return provided
    throw new InvalidOption('credentials', 'gave no accessKeyId and secretAccessKey')
  }
}

import type { Awaitable } from '../../content/types.ts'
import { InvalidOption } from '../../errors.ts'
import { aText, isRecord } from '../../option-rules.ts'

export interface S3Credentials {
  accessKeyId: string
  secretAccessKey: string
  sessionToken?: string
  /** A provider is asked again five minutes before this. Without it, it is asked for every request. */
  expiration?: Date
}

export type CredentialsProvider = () => Awaitable<S3Credentials>

const RENEW_BEFORE = 5 * 60 * 1000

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

/** Keeps what `provider` gives until shortly before it expires. Callers share a renewal for up to `patience` ms. */
export function renewing(provider: CredentialsProvider, patience: number): CredentialsProvider {
  let current: S3Credentials | undefined
  let renewal: { result: Promise<S3Credentials>; startedAt: number } | undefined
  const renew = async (): Promise<S3Credentials> => {
    const given = await provider()
    if (!areCredentials(given)) throw new InvalidOption('credentials', 'gave no accessKeyId and secretAccessKey')
    current = given
    return given
  }
  return () => {
    if (current?.expiration && Number(current.expiration) - Date.now() > RENEW_BEFORE) return current
    if (!renewal || Date.now() - renewal.startedAt >= patience) {
      const result = renew().finally(() => {
        renewal = undefined
      })
      renewal = { result, startedAt: Date.now() }
    }
    return renewal.result
  }
}

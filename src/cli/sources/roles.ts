// S3's credentials from a profile, a web identity, a container's endpoint or the instance's role.

import { readFile } from 'node:fs/promises'
import { homedir } from 'node:os'
import path from 'node:path'
import type { Dispatcher } from 'undici'
import type { S3StoreOptions } from '../../index.ts'
import type { SiteConfig } from '../config/config.ts'
import { awsRequestHandler } from './proxy.ts'

type Provider = Extract<S3StoreOptions['credentials'], () => unknown>
type Sdk = typeof import('@aws-sdk/credential-provider-node')

const SOURCES = [
  'AWS_PROFILE',
  'AWS_WEB_IDENTITY_TOKEN_FILE',
  'AWS_CONTAINER_CREDENTIALS_RELATIVE_URI',
  'AWS_CONTAINER_CREDENTIALS_FULL_URI',
]
const GIVES_CREDENTIALS = /^(aws_access_key_id|role_arn|credential_(process|source)|sso_\w+|login_session)$/i
/** No URL, so that the SDK fails before it connects. */
const NO_METADATA_ENDPOINT = 'not without --instance-role'
/** Given to keys that state no expiry, so that they are read again after ten minutes and not for every request. */
const LIFETIME = 15 * 60 * 1000
/** For how long one answer of the SDK stands, so that a busy gateway does not flood a failing service. */
const REST = 1000

/** The SDK would warn in plain text that a profile outranks the environment's keys. */
const SILENT = { debug() {}, info() {}, warn() {}, error() {} }

/** What the environment and `--instance-role` add to the options of `s3Store`. Only `--s3-profile` outranks its keys. */
export async function roleOptions(
  site: SiteConfig,
  someSiteAsksInstance: boolean,
  dispatcher?: Dispatcher,
): Promise<Partial<S3StoreOptions>> {
  const { env } = process
  const { s3Profile, instanceRole } = site
  const setting = s3Profile
    ? '--s3-profile'
    : (SOURCES.find((name) => env[name]) ?? (instanceRole && '--instance-role'))
  if (!setting) return {}
  const named = s3Profile || env.AWS_PROFILE
  const source = named ? `the profile ${named}` : setting
  const profile = await readProfile(named || 'default')
  const region = site.s3Region || env.AWS_REGION || env.AWS_DEFAULT_REGION || profile.region
  const endpoint = env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL ? undefined : profile.endpoint_url
  if (!s3Profile && (env.AWS_ACCESS_KEY_ID || env.AWS_SECRET_ACCESS_KEY)) return { region, endpoint }

  // The chain would go on to the process's own role, or to the instance's that another site has, and use that.
  const mayBorrow = named && !instanceRole && (s3Profile || someSiteAsksInstance)
  if (mayBorrow && !Object.keys(profile).some((name) => GIVES_CREDENTIALS.test(name))) {
    throw new Error(`${source} is missing, or names no credentials`)
  }
  if (!someSiteAsksInstance) forbidInstanceMetadata()
  const { defaultProvider } = await loadSdk(setting)
  const clientConfig = { requestHandler: awsRequestHandler(dispatcher, site.originTimeout) }
  const callerClientConfig = { region: async () => region ?? 'us-east-1' }
  // A new chain each time, which reads its files anew: an old one would remember a failure for minutes.
  const ask = () =>
    defaultProvider({ profile: s3Profile, logger: SILENT, clientConfig, ignoreCache: true })({ callerClientConfig })
  const provider: Provider = async () => {
    const given = await ask().catch((error) => Promise.reject(explain(error, source)))
    return { ...given, expiration: given.expiration ?? new Date(Date.now() + LIFETIME) }
  }
  return { region, endpoint, credentials: resting(provider) }
}

/**
 * The SDK has no option for this. The first variable stops the chain's last link and the search for a region, and a
 * profile's credential_source needs the second.
 */
function forbidInstanceMetadata(): void {
  process.env.AWS_EC2_METADATA_DISABLED = 'true'
  process.env.AWS_EC2_METADATA_SERVICE_ENDPOINT = NO_METADATA_ENDPOINT
}

async function loadSdk(setting: string): Promise<Sdk> {
  try {
    return await import('@aws-sdk/credential-provider-node')
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ERR_MODULE_NOT_FOUND') throw error
    throw new Error(`${setting} needs one more package: npm install @aws-sdk/credential-provider-node`)
  }
}

function explain(cause: { input?: string }, source: string): Error {
  if (cause?.input === NO_METADATA_ENDPOINT)
    return new Error('The profile takes its credentials from instance metadata, which needs --instance-role')
  return new Error(`No credentials came from ${source}`, { cause })
}

function resting(provider: Provider): Provider {
  let last: { answer: ReturnType<Provider>; at: number; forced: boolean } | undefined
  return (options) => {
    const forced = options?.forceRefresh === true
    const stands = last && performance.now() - last.at < REST && (last.forced || !forced)
    if (!last || !stands) last = { answer: provider(), at: performance.now(), forced }
    return last.answer
  }
}

/** The plain settings of a profile in AWS's two files, such as `region`. The provider reads only its credentials. */
async function readProfile(name: string): Promise<Record<string, string | undefined>> {
  const { AWS_CONFIG_FILE, AWS_SHARED_CREDENTIALS_FILE } = process.env
  const config = await readText(AWS_CONFIG_FILE || '~/.aws/config')
  const credentials = await readText(AWS_SHARED_CREDENTIALS_FILE || '~/.aws/credentials')
  return Object.fromEntries([
    ...(name === 'default' ? settingsOf(config, name) : []),
    ...settingsOf(config, `profile ${name}`),
    ...settingsOf(credentials, name),
  ])
}

/** As for AWS's own tools, a file that cannot be read is empty. */
async function readText(file: string): Promise<string> {
  return readFile(file.startsWith('~/') ? path.join(homedir(), file.slice(2)) : file, 'utf8').catch(() => '')
}

function* settingsOf(ini: string, wanted: string): Generator<[string, string]> {
  let section: string | undefined
  let nesting = false
  for (const line of ini.split(/\r?\n/)) {
    const text = line.replace(/(^|\s)[#;].*/, '').trim()
    if (/^\[.*\]$/.test(text)) {
      section = text.slice(1, -1).replace(/["']/g, '').trim().replace(/\s+/, ' ')
      nesting = false
    }
    const [, name, value] = /^([\w-]+)\s*=\s*(.*)$/.exec(text) ?? []
    // The indented lines under a name without a value belong to that name.
    if (!name || (nesting && /^\s/.test(line))) continue
    nesting = !value
    if (value && section === wanted) yield [name, value]
  }
}

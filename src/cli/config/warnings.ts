// Finds the settings that are valid but probably not what the operator meant: those that have no effect, and those that
// expose something private.
import { nearestName } from '../arguments.ts'
import { isLoopback } from '../gateway/listen.ts'
import { type Config, type SiteConfig, sourcesOf, VARIABLE_ROWS } from './config.ts'
import {
  type Flag,
  REMOTE_KINDS,
  SERVER_ROWS,
  SITE_ROWS,
  type SourceKind,
  VARIABLE_PREFIX,
  variableName,
} from './flags.ts'
import { openSourceWarnings } from './nesting.ts'

const KIND_DESCRIPTIONS: Record<SourceKind, string> = {
  folder: 'a folder',
  file: 'a single file',
  blobs: 'a blob store',
  car: 'a CAR file',
  zip: 'a ZIP file',
  http: 'an HTTP origin',
  s3: 'a bucket',
  ipfs: 'IPFS gateways',
}

/** The kinds of source that store a type with each object. */
const KINDS_WITH_TYPES: SourceKind[] = ['blobs', 'http', 's3']

/**
 * Returns a warning for each setting that was given but affects no source. `kinds` has the kind of each source, site
 * after site.
 */
export function ineffectiveSettingWarnings(config: Config, kinds: SourceKind[]): string[] {
  // Records why each setting has no effect. The key is the flag, variable or line that gave the setting. The reason
  // becomes `undefined` as soon as the setting is found to affect a site.
  const reasons = new Map<string, string | undefined>()
  const sources = config.sites.flatMap(sourcesOf)
  for (const [index, kind] of kinds.entries()) {
    const site = sources[index]
    const settings = { ...config, ...site, given: { ...config.given, ...site?.given } }
    for (const [key, flag] of [...SITE_ROWS, ...SERVER_ROWS]) {
      const name = settings.given[key]
      const isSwitchedOff = settings[key as keyof typeof settings] === false
      if (!name || isSwitchedOff) continue
      const affectsEarlierSite = reasons.has(name) && reasons.get(name) === undefined
      if (!affectsEarlierSite) reasons.set(name, reasonForNoEffect(key, flag, kind, settings))
    }
  }
  return [...reasons].flatMap(([name, reason]) => (reason ? `${name} has no effect ${reason}` : []))
}

/** Returns the end of the sentence "… has no effect", or `undefined` if the setting `key` affects this site. */
function reasonForNoEffect(
  key: string,
  { sources }: Flag,
  kind: SourceKind,
  settings: Config & Partial<SiteConfig>,
): string | undefined {
  if (sources && !sources.includes(kind)) return `on ${KIND_DESCRIPTIONS[kind]}`
  if (key === 'cacheTtl' && settings.cacheSize === 0) return 'with --cache-size 0'
  if (key === 'zipEncoding' && !/\.zip([/\\?]|$)/i.test(settings.source ?? '')) return 'on a source that is no ZIP file'
  const trustsStoredTypes = KINDS_WITH_TYPES.includes(kind) && (settings.storedType ?? 'trust') === 'trust'
  if (key === 'type' && trustsStoredTypes)
    return 'on objects that have a stored type, without --stored-type check or ignore'
  if (key === 'listFormat' && !settings.list) return 'without --list'
  if (key === 'acmeWebroot' && settings.httpPort === undefined) return 'without --http-port'
  const needsMetricsPort = key === 'metricsHost' || key === 'purgeToken'
  if (needsMetricsPort && settings.metricsPort === undefined) return 'without --metrics-port'
  const needsCacheDir = key === 'cacheDirSize' || (key === 'threadPool' && REMOTE_KINDS.includes(kind))
  if (needsCacheDir && !settings.cacheDir) return 'without --cache-dir'
  return undefined
}

/**
 * Returns a warning for each `SERVE_CONTENT_` variable that is not a setting. The variables that Kubernetes adds for a
 * service named serve-content are left out.
 */
export function unknownVariableWarnings(): string[] {
  const known = VARIABLE_ROWS.map(([key]) => variableName(key))
  return Object.keys(process.env)
    .filter((name) => /^SERVE_CONTENT_(?!SERVICE_|PORT_\d)/i.test(name) && !known.includes(name))
    .map((name) => {
      const nearest = nearestName(
        name.slice(VARIABLE_PREFIX.length),
        known.map((other) => other.slice(VARIABLE_PREFIX.length)),
      )
      return `${name} is unknown; ${nearest ? `the nearest is ${VARIABLE_PREFIX}${nearest}` : 'see --help'}`
    })
}

/**
 * Returns whether clients reach the gateway over a network without TLS. A proxy in front makes no difference, since the
 * requests then cross the network between the proxy and the gateway.
 */
export function isInTheClear({ certificates, host }: Config): boolean {
  return certificates.length === 0 && !isLoopback(host)
}

/** Returns the warning for a site that asks for passwords although `isInTheClear`. `setting` is what asks for them. */
export function clearPasswordsWarning(setting: string | undefined, { host }: Config): string {
  return `${setting} asks for passwords, which reach ${host} without TLS; set --tls-cert, or --host 127.0.0.1 behind a proxy that has TLS`
}

/** Returns a warning for each way in which these settings expose passwords, private files or purges to the network. */
export function exposureWarnings(config: Config): string[] {
  const { sites, metricsPort, metricsHost = '', purgeToken } = config
  const exposedSites = isInTheClear(config) ? sites.filter(({ passwordFile }) => passwordFile) : []
  const warnings = new Set(exposedSites.map(({ given }) => clearPasswordsWarning(given.passwordFile, config)))
  if (metricsPort !== undefined && !purgeToken && !isLoopback(metricsHost))
    warnings.add(`/purge is open to all who reach ${metricsHost}; set --purge-token, or --metrics-host 127.0.0.1`)
  return [...warnings, ...openSourceWarnings(sites)]
}

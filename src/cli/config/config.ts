// Builds the settings of the server and of each site. A setting comes from the first of these layers that has it:
//
//   the site's own part of the file -> a flag -> its variable -> the top of the file -> PORT or HOST -> the default
import { InvalidValue, parseArguments, UsageError } from '../arguments.ts'
import { type Certificate, type CertificateFiles, readCertificates } from './certificate.ts'
import type { FileSite } from './config-file.ts'
import {
  CERTIFICATE_ROWS,
  type Flag,
  flagName,
  type Layer,
  LINES,
  type RawSetting,
  SERVER_FLAGS,
  SERVER_ROWS,
  SITE_FLAGS,
  SITE_ROWS,
  toSwitch,
  variableName,
} from './flags.ts'
import { toHost } from './hosts.ts'
import { type PasswordHashes, readPasswordFile } from './password-file.ts'
import { checkAddresses, nameOf, siteFinder } from './routing.ts'

/**
 * The parsed value of a flag. It is a list if the flag may be repeated. Otherwise it can be `undefined` if the flag has
 * no default.
 */
type ValueOf<Row> =
  Row extends Flag<infer Value>
    ? Row extends { repeats: RegExp }
      ? Value[]
      : Value | (Row extends { default: string } ? never : undefined)
    : never

/** The parsed settings of a table of flags. Times are in milliseconds, and sizes are in bytes. */
type Values<Rows> = { [Key in keyof Rows]: ValueOf<Rows[Key]> } & {
  /** The flag, variable or line that set each setting. A setting that was left at its default is absent. */
  given: Record<string, string>
  /** The file and line of each setting that was given in the configuration file. */
  places: Record<string, string>
}

type SiteSections = typeof SITE_FLAGS

/** The settings of one site. */
export type SiteConfig = Values<
  SiteSections['Sites'] & SiteSections['Access'] & SiteSections['Origins'] & SiteSections['Caching an origin']
> & {
  source: string
  /** The sources that are tried in turn after `source`, if the site has a list of sources. */
  laterSources: string[]
  hosts: string[]
  /** The users that were read from `passwordFile`. */
  passwordHashes: PasswordHashes | undefined
  /**
   * The name of the site in logs and metrics. It is `undefined` if the gateway has only one site and that site lists no
   * hosts.
   */
  name: string | undefined
}

/** The part of a site's settings that says how its origin is reached. */
export type OriginSettings = Values<SiteSections['Origins']> & Pick<SiteConfig, 'source' | 'name'>

/** The settings of the whole gateway. They must stay plain data, because the primary sends them to its workers. */
export type Config = Values<(typeof SERVER_FLAGS)['Serving'] & (typeof SERVER_FLAGS)['Operating']> & {
  sites: SiteConfig[]
  /** The certificates of the server and its sites. The list is empty if the gateway serves plain HTTP. */
  certificates: Certificate[]
  check: boolean
  /** Problems with these settings that are not serious enough to refuse them. */
  warnings: string[]
}

/** The values on the command line, by flag name. */
type FlagValues = Record<string, (string | boolean)[] | undefined>

/** The flags that cannot be set in the configuration file. */
const COMMAND_LINE_ROWS: [string, Partial<Flag>][] = [
  ['config', { argument: 'FILE' }],
  ['check', {}],
]
const ROWS = [...SERVER_ROWS, ...SITE_ROWS, ...COMMAND_LINE_ROWS]
/** Every setting that an environment variable can give. */
export const VARIABLE_ROWS: typeof ROWS = [...ROWS, ['source', { repeats: LINES }]]
/** The switches that `--site` turns on, unless they are set explicitly. */
const SITE_SWITCHES = ['cleanUrls', 'siteFiles', 'compress', 'precompressed'] as const

/**
 * Reads the settings from the arguments, the environment and the configuration file. A mistake throws a
 * `UsageError`.
 */
export async function readConfig(args: string[]): Promise<Config> {
  const known = ROWS.map(
    ([key, { argument, short }]) =>
      [flagName(key), { type: argument ? 'string' : 'boolean', multiple: true, ...(short && { short }) }] as const,
  )
  const { values, positionals } = parseArguments(args, Object.fromEntries(known))
  const { layers, fileSites } = await readLayers({
    ...values,
    source: positionals.some(Boolean) ? positionals : undefined,
  })

  const warnings = new Set<string>()
  const server = parseSettings<Config>(SERVER_ROWS, layers, warnings)
  const sites = fileSites.map(({ place, layer }) => readSite([layer, ...layers], place, warnings))
  checkAddresses(
    sites,
    fileSites.map(({ place }) => place),
  )
  for (const site of sites) site.name = nameOf(site, sites)
  checkPortsDiffer(server)
  const siteCertificates = fileSites.map(({ layer }, index) => ({
    ...parseSettings<CertificateFiles>(CERTIFICATE_ROWS, [layer], warnings),
    hosts: sites[index]?.hosts ?? [],
  }))
  // An ACME client can obtain the first certificate only while the gateway is running and serving its challenges.
  const servesChallenges = server.httpPort !== undefined && Boolean(server.acmeWebroot)
  const certificates = readCertificates(server, siteCertificates, servesChallenges)
  if (server.httpPort !== undefined && certificates.length === 0)
    throw new UsageError(`${server.given.httpPort} redirects to HTTPS, so it needs tls-cert and tls-key`)
  // Treat an empty host as unset, because Node.js would listen on every address for it.
  const host = server.host || readVariable('HOST') || SERVER_FLAGS.Serving.host.default
  const isCheck = findSetting(layers, 'check')?.texts.some((text) => toSwitch('check', text)) ?? false
  return {
    ...server,
    host: withoutIpv6Brackets(host),
    metricsHost: withoutIpv6Brackets(server.metricsHost || host),
    sites,
    certificates,
    check: isCheck,
    warnings: [...warnings],
  }
}

/** Throws if two of the gateway's servers would listen on the same port of the same address. */
function checkPortsDiffer({ port, httpPort, metricsPort, metricsHost, given }: Config): void {
  if (httpPort && httpPort === port) throw new UsageError(`${given.httpPort} must differ from the HTTPS port, ${port}`)
  if (metricsPort && !metricsHost && [port, httpPort].includes(metricsPort))
    throw new UsageError(`${given.metricsPort} must be a port of its own, but the gateway already uses ${metricsPort}`)
}

function withoutIpv6Brackets(host: string): string {
  return host.replace(/^\[(.*)\]$/, '$1')
}

/**
 * Returns the secrets for signing links to the site that serves `path` on `host`. Without a `host`, the site is unknown,
 * so this function throws unless all sites that serve `path` on some host, and have secrets, sign with the same one.
 */
export async function readLinkSecrets(flags: FlagValues, host: string | undefined, path: string): Promise<string[]> {
  const { layers, fileSites } = await readLayers(flags)
  // Parse only `hosts`, `prefix` and `linkSecret`. Other settings may take secrets from environment variables that are
  // not set here, and parsing those settings would throw.
  const sites = fileSites.map(({ layer }) => ({
    layer,
    hosts: parseSetting(layer?.get('hosts'), toHost),
    prefix: parseSetting(findSetting([layer, ...layers], 'prefix'), SITE_FLAGS.Sites.prefix.read).at(-1),
  }))
  const findSite = siteFinder(sites)
  const hosts = host ? [host] : [undefined, ...sites.flatMap((site) => site.hosts)]
  const candidates = hosts
    .flatMap((candidateHost) => findSite(candidateHost, path) ?? [])
    .map(({ layer }) => parseSetting(findSetting([layer, ...layers], 'linkSecret'), SITE_FLAGS.Access.linkSecret.read))
    .filter((secrets) => secrets.length > 0)
  if (!candidates[0]) throw new UsageError('sign needs --link-secret, or --config with a site that has one')
  if (new Set(candidates.map(([first]) => first)).size === 1) return candidates[0]
  throw new UsageError('the sites have different secrets, so give a whole URL')
}

/** Returns the settings with which a command such as `add` reaches `source`. They come from flags and variables. */
export function readOriginSettings(source: string, flags: FlagValues): OriginSettings {
  const { flagLayer, variableLayer } = readProcessLayers(flags)
  const rows = Object.entries<Flag>(SITE_FLAGS.Origins)
  return { ...parseSettings<OriginSettings>(rows, [flagLayer, variableLayer], new Set()), source, name: undefined }
}

/**
 * Returns the settings that apply to all sites, as layers in order of precedence: the flags, the environment, the top
 * of the configuration file, and finally PORT and HOST. Also returns the sites in the configuration file. Without a
 * `sites` list there is one site, which has no settings of its own.
 */
async function readLayers(flags: FlagValues): Promise<{ layers: Layer[]; fileSites: Partial<FileSite>[] }> {
  const { flagLayer, variableLayer, fallbackLayer } = readProcessLayers(flags)
  const path = findSetting([flagLayer, variableLayer], 'config')?.texts.at(-1)
  if (!path) return { layers: [flagLayer, variableLayer, fallbackLayer], fileSites: [{}] }
  // Import the YAML parser only when there is a file to read.
  const { readConfigFile } = await import('./config-file.ts')
  const { top, sites = [{}] } = readConfigFile(path)
  return { layers: [flagLayer, variableLayer, top, fallbackLayer], fileSites: sites }
}

/** Returns the layers that come from the command line and the environment. */
function readProcessLayers(flags: FlagValues): Record<'flagLayer' | 'variableLayer' | 'fallbackLayer', Layer> {
  const flagLayer: Layer = new Map()
  const variableLayer: Layer = new Map()
  const fallbackLayer: Layer = new Map()
  for (const [key, { repeats, fallbackVariable }] of VARIABLE_ROWS) {
    const texts = flags[flagName(key)]?.map(String)
    if (texts) flagLayer.set(key, { name: `--${flagName(key)}`, texts })
    addVariable(variableLayer, key, variableName(key), repeats)
    if (fallbackVariable) addVariable(fallbackLayer, key, fallbackVariable, repeats)
  }
  return { flagLayer, variableLayer, fallbackLayer }
}

/** Sets `key` in `layer` from the environment variable `name`, unless the variable is unset or blank. */
function addVariable(layer: Layer, key: string, name: string, separator: RegExp | undefined): void {
  const text = readVariable(name) ?? ''
  const parts = separator ? text.split(separator) : [text]
  const texts = parts.map((part) => part.trim()).filter(Boolean)
  if (texts.length > 0) layer.set(key, { name, texts })
}

/** Returns the setting `key` from the first layer that has it. */
function findSetting(layers: (Layer | undefined)[], key: string): RawSetting | undefined {
  return layers.find((layer) => layer?.has(key))?.get(key)
}

/**
 * Parses the values of a setting. A value may still contain a `${NAME}` that could not be filled in from the
 * environment. In a secret, that is an error and this function throws. In any other value, it adds a warning to
 * `warnings`.
 */
function parseSetting<Value>(
  setting: RawSetting | undefined,
  read: Flag<Value>['read'],
  warnings?: Set<string>,
): Value[] {
  if (!setting) return []
  const { name, texts, written = texts, faults = [] } = setting
  for (const { message, isInSecret } of faults) {
    if (isInSecret) throw new UsageError(message)
    warnings?.add(`${message}; the text stays as it is written`)
  }
  return texts.map((text, index) => {
    try {
      return read(name, text)
    } catch (error) {
      if (faults[0]) throw new UsageError(faults[0].message)
      // Quote the value as it was written, with `${NAME}` not filled in. Otherwise the error message could reveal a
      // secret from an environment variable.
      if (error instanceof InvalidValue) throw new InvalidValue(error.requirement, written[index] ?? '')
      throw error
    }
  })
}

/**
 * Parses each setting that `rows` defines. The value comes from the first layer that has the setting, or else from the
 * setting's default. Also records where each setting came from.
 */
function parseSettings<Result>(rows: [string, Flag][], layers: (Layer | undefined)[], warnings: Set<string>): Result {
  const given: Record<string, string> = {}
  const places: Record<string, string> = {}
  const entries = rows.map(([key, flag]) => {
    const setting = findSetting(layers, key)
    if (setting) given[key] = setting.name
    if (setting?.place) places[key] = setting.place
    const values = parseSetting(setting ?? { name: key, texts: [flag.default ?? []].flat() }, flag.read, warnings)
    return [key, flag.repeats ? values : values.at(-1)]
  })
  return { ...Object.fromEntries(entries), given, places }
}

/** Parses the settings of one site. `place` is the line at which the site begins, if it is in a `sites` list. */
function readSite(layers: (Layer | undefined)[], place: string | undefined, warnings: Set<string>): SiteConfig {
  const site = parseSettings<SiteConfig>(SITE_ROWS, layers, warnings)
  const setting = findSetting(layers, 'source')
  const [source, ...laterSources] = parseSetting(setting, (_, text) => text, warnings)
  if (!source && place) throw new UsageError(`${place}: the site needs a source`)
  if (!source) throw new UsageError('name a folder, a file, a blob store or a URL to serve; see --help')
  if (laterSources.includes(''))
    throw new UsageError(`${setting?.place ?? 'the command line'}: one of the sources is empty`)
  const hosts = parseSetting(findSetting(layers, 'hosts'), toHost, warnings)
  if (setting?.place) site.places.source = setting.place
  if (site.site) {
    for (const key of SITE_SWITCHES) site[key] ||= !site.given[key]
    site.notFound ??= '404.html'
  }
  // An empty name, as from an unset shell variable, must not leave the site open.
  if (site.passwordFile === '') throw new UsageError(`${site.given.passwordFile} needs the name of a file`)
  const passwordHashes = site.passwordFile ? readPasswordFile(site.passwordFile) : undefined
  if (passwordHashes?.length === 0) warnings.add(`${site.passwordFile} has no users, so it lets nobody in`)
  return { ...site, source, laterSources, hosts, passwordHashes }
}

/** Returns one copy of the site's settings for each of its sources, in the order in which they are tried. */
export function sourcesOf(site: SiteConfig): SiteConfig[] {
  return [site.source, ...site.laterSources].map((source) => ({ ...site, source }))
}

/**
 * Returns the scheme of a source in lower case, or `undefined` for a local path. A scheme needs two characters, so that
 * a Windows drive letter is not taken for one.
 */
export function schemeOf(source: string): string | undefined {
  return /^([a-z][a-z\d]+):\/\//i.exec(source)?.[1]?.toLowerCase()
}

/** Returns what a client needs in order to get anything from the site, or `undefined` if the site is open. */
export function guardOf({ passwordFile, linkSecret }: SiteConfig): 'a password' | 'signed links' | undefined {
  if (passwordFile) return 'a password'
  return linkSecret.length > 0 ? 'signed links' : undefined
}

/** Returns the names of the files that a folder's URL serves. */
export function indexesOf({ index }: SiteConfig): string[] {
  return index.length > 0 ? index : ['index.html']
}

/** Returns the flags that differ between `running` and `next` and that only a restart can change. */
export function changesNeedingRestart(running: Config, next: Config): string[] {
  const before = new Map(restartOnlySettings(running))
  return restartOnlySettings(next)
    .filter(([name, value]) => before.get(name) !== value)
    .map(([name]) => name)
}

function restartOnlySettings(config: Config): [name: string, value: unknown][] {
  const settings = SERVER_ROWS.filter(([, flag]) => !flag.isReloadable).map(([key]): [string, unknown] => [
    flagName(key),
    config[key as keyof Config],
  ])
  // Two more changes need a restart. One is turning TLS on or off, although a reload can replace the certificate. The
  // other is allowing or forbidding access to instance metadata, which is decided once for the whole process.
  return [...settings, ['tls-cert', config.certificates.length > 0], ['instance-role', usesInstanceRole(config)]]
}

/** Returns whether any site has `--instance-role`. */
export function usesInstanceRole({ sites }: Config): boolean {
  return sites.some(({ instanceRole }) => instanceRole)
}

/**
 * Returns the value of an environment variable, unless it is empty or a tcp:// URL. Kubernetes sets SERVE_CONTENT_PORT
 * to such a URL when a service is named serve-content.
 */
function readVariable(name: string): string | undefined {
  const text = process.env[name]
  return text && !text.startsWith('tcp://') ? text : undefined
}

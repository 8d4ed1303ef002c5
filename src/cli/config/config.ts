// Builds the settings of the server and of each site. A setting comes from the first of these layers that has it:
//
//   the site's own part of the file -> a flag -> its variable -> the top of the file -> PORT or HOST -> the default
import { InvalidValue, nearestName, parseArguments, UsageError } from '../arguments.ts'
import { readTls, type Tls } from './certificate.ts'
import type { FileSite } from './config-file.ts'
import {
  type Flag,
  flagName,
  type Layer,
  type RawSetting,
  REMOTE_KINDS,
  SERVER_FLAGS,
  SERVER_ROWS,
  SITE_FLAGS,
  SITE_ROWS,
  type SourceKind,
  toSwitch,
  VARIABLE_PREFIX,
  variableName,
} from './flags.ts'
import { siteFinder, toHost } from './hosts.ts'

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
  hosts: string[]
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
  tls: Tls | undefined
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
  const [source, extra] = positionals
  if (extra !== undefined) throw new UsageError(`only one source can be served, so "${extra}" is one too many`)
  const { layers, fileSites } = await readLayers({ ...values, source: source ? [source] : undefined })

  const warnings = new Set<string>()
  const server = parseSettings<Config>(SERVER_ROWS, layers, warnings)
  const sites = fileSites.map(({ place, layer }) => readSite([layer, ...layers], place, fileSites.length, warnings))
  if (sites.some(({ source }) => !source))
    throw new UsageError('name a folder, a blob store, a CAR file or a URL to serve; see --help')
  checkHosts(sites, fileSites)
  // Treat an empty host as unset, because Node.js would listen on every address for it.
  const host = server.host || readVariable('HOST') || SERVER_FLAGS.Serving.host.default
  const isCheck = findSetting(layers, 'check')?.texts.some((text) => toSwitch('check', text)) ?? false
  return {
    ...server,
    host: withoutIpv6Brackets(host),
    metricsHost: withoutIpv6Brackets(server.metricsHost || host),
    sites,
    tls: readTls(server),
    check: isCheck,
    warnings: [...warnings],
  }
}

function withoutIpv6Brackets(host: string): string {
  return host.replace(/^\[(.*)\]$/, '$1')
}

/**
 * Returns the secrets for signing links to the site that serves `host`. Without a `host`, the site is unknown, so this
 * function throws unless all sites that have secrets sign with the same one.
 */
export async function readLinkSecrets(flags: FlagValues, host: string | undefined): Promise<string[]> {
  const { layers, fileSites } = await readLayers(flags)
  // Parse only `hosts` and `linkSecret`. Other settings may take secrets from environment variables that are not set
  // here, and parsing those settings would throw.
  const sites = fileSites.map(({ layer }) => ({ layer, hosts: parseSetting(layer?.get('hosts'), toHost) }))
  const candidates = (host ? [siteFinder(sites)(host) ?? []].flat() : sites)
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
  const rows: typeof ROWS = [...ROWS, ['source', {}]]
  for (const [key, { repeats, fallbackVariable }] of rows) {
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
function readSite(
  layers: (Layer | undefined)[],
  place: string | undefined,
  siteCount: number,
  warnings: Set<string>,
): SiteConfig {
  const site = parseSettings<SiteConfig>(SITE_ROWS, layers, warnings)
  const setting = findSetting(layers, 'source')
  const [source = ''] = parseSetting(setting, (_, text) => text, warnings)
  if (place && !source) throw new UsageError(`${place}: the site needs a source`)
  const hosts = parseSetting(findSetting(layers, 'hosts'), toHost, warnings)
  if (setting?.place) site.places.source = setting.place
  if (site.site) {
    for (const key of SITE_SWITCHES) site[key] ||= !site.given[key]
    site.notFound ??= '404.html'
  }
  const nameWithoutHosts = siteCount > 1 ? 'default' : undefined
  return { ...site, source, hosts, name: hosts[0] ?? nameWithoutHosts }
}

/** Throws if two sites have the same host, or if more than one site has no hosts. */
function checkHosts(sites: SiteConfig[], fileSites: Partial<FileSite>[]): void {
  const usedHosts = new Set<string>()
  for (const [index, { hosts }] of sites.entries()) {
    for (const host of hosts.length > 0 ? new Set(hosts) : ['no hosts']) {
      if (usedHosts.has(host)) throw new UsageError(`${fileSites[index]?.place}: an earlier site also has ${host}`)
      usedHosts.add(host)
    }
  }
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
  return [...settings, ['tls-cert', Boolean(config.tls)], ['instance-role', usesInstanceRole(config)]]
}

/** Returns whether any site has `--instance-role`. */
export function usesInstanceRole({ sites }: Config): boolean {
  return sites.some(({ instanceRole }) => instanceRole)
}

const KIND_DESCRIPTIONS: Record<SourceKind, string> = {
  folder: 'a folder',
  blobs: 'a blob store',
  car: 'a CAR file',
  zip: 'a ZIP file',
  http: 'an HTTP origin',
  s3: 'a bucket',
  ipfs: 'IPFS gateways',
}

/** The kinds of source that store a type with each object. */
const KINDS_WITH_TYPES: SourceKind[] = ['blobs', 'http', 's3']

/** Returns a warning for each setting that was given but affects no site. `kinds` has the source kind of each site. */
export function ineffectiveSettingWarnings(config: Config, kinds: SourceKind[]): string[] {
  // Records why each setting has no effect. The key is the flag, variable or line that gave the setting. The reason
  // becomes `undefined` as soon as the setting is found to affect a site.
  const reasons = new Map<string, string | undefined>()
  for (const [index, kind] of kinds.entries()) {
    const site = config.sites[index]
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
  const known = [...ROWS.map(([key]) => variableName(key)), variableName('source')]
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
 * Returns the value of an environment variable, unless it is empty or a tcp:// URL. Kubernetes sets SERVE_CONTENT_PORT
 * to such a URL when a service is named serve-content.
 */
function readVariable(name: string): string | undefined {
  const text = process.env[name]
  return text && !text.startsWith('tcp://') ? text : undefined
}

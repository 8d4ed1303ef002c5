// The settings of the server and of each site. The first of these that states one counts:
//
//   the site's own part of the file -> a flag -> its variable -> the top of the file -> PORT or HOST -> the default
import { InvalidValue, nearest, parse, UsageError } from '../arguments.ts'
import { readTls, type Tls } from './certificate.ts'
import type { FileSite } from './config-file.ts'
import {
  type Flag,
  flagName,
  type Layer,
  REMOTE,
  SERVER_FLAGS,
  SERVER_ROWS,
  SITE_FLAGS,
  SITE_ROWS,
  type SourceKind,
  type Stated,
  toSwitch,
  variableName,
} from './flags.ts'
import { siteFinder, toHost } from './hosts.ts'

type ValueOf<Row> =
  Row extends Flag<infer Value>
    ? Row extends { repeats: RegExp }
      ? Value[]
      : Value | (Row extends { default: string } ? never : undefined)
    : never

/** Times are in milliseconds and sizes in bytes. */
type Values<Rows> = { [Key in keyof Rows]: ValueOf<Rows[Key]> } & {
  /** The flag, variable or line by which each setting was given, for those that were. */
  given: Record<string, string>
  /** The file and line of each setting that was given in the configuration file. */
  places: Record<string, string>
}

type SiteSections = typeof SITE_FLAGS

export type SiteConfig = Values<
  SiteSections['Sites'] & SiteSections['Access'] & SiteSections['Origins'] & SiteSections['Caching an origin']
> & {
  source: string
  hosts: string[]
  /** For logs and metrics. A gateway's only site has none, unless it has hosts. */
  name: string | undefined
}

/** Plain data, which the primary sends to its workers. */
export type Config = Values<(typeof SERVER_FLAGS)['Serving'] & (typeof SERVER_FLAGS)['Operating']> & {
  sites: SiteConfig[]
  tls: Tls | undefined
  check: boolean
  /** What is doubtful about these settings, but no reason to refuse them. */
  warnings: string[]
}

type Given = Record<string, (string | boolean)[] | undefined>

/** The rows that are not keys of the file, and the source, which is no flag. */
const OWN_ROWS: [string, Partial<Flag>][] = [
  ['config', { argument: 'FILE' }],
  ['check', {}],
]
const ROWS = [...SERVER_ROWS, ...SITE_ROWS, ...OWN_ROWS]
const SITE_SWITCHES = ['cleanUrls', 'siteFiles', 'compress', 'precompressed'] as const

export async function readConfig(args: string[]): Promise<Config> {
  const known = ROWS.map(
    ([key, { argument }]) => [flagName(key), { type: argument ? 'string' : 'boolean', multiple: true }] as const,
  )
  const { values, positionals } = parse(args, Object.fromEntries(known))
  const [source, extra] = positionals
  if (extra !== undefined) throw new UsageError(`only one source can be served, so "${extra}" is one too many`)
  const { layers, fileSites } = await readLayers({ ...values, source: source ? [source] : undefined })

  const warnings = new Set<string>()
  const server = readValues<Config>(SERVER_ROWS, layers, warnings)
  const sites = fileSites.map(({ place, layer }) => readSite([layer, ...layers], place, fileSites.length, warnings))
  if (sites.some(({ source }) => !source))
    throw new UsageError('name a folder, a blob store, a CAR file or a URL to serve; see --help')
  checkHosts(sites, fileSites)
  // An empty host would mean every address.
  const host = server.host || variable('HOST') || SERVER_FLAGS.Serving.host.default
  const [bare, metricsHost] = [host, server.metricsHost || host].map((name) => name.replace(/^\[(.*)\]$/, '$1'))
  const check = firstOf(layers, 'check')?.texts.some((text) => toSwitch('check', text)) ?? false
  return { ...server, host: bare ?? host, metricsHost, sites, tls: readTls(server), check, warnings: [...warnings] }
}

/** Those of the site that `host` names, or the ones that all sites with signed links share. */
export async function readLinkSecrets(flags: Given, host: string | undefined): Promise<string[]> {
  const { layers, fileSites } = await readLayers(flags)
  // No other setting is read, so whoever signs a link need not have the variables of the gateway's other secrets.
  const sites = fileSites.map(({ layer }) => ({ layer, hosts: readStated(layer?.get('hosts'), toHost) }))
  const candidates = (host ? [siteFinder(sites)(host) ?? []].flat() : sites)
    .map(({ layer }) => readStated(firstOf([layer, ...layers], 'linkSecret'), SITE_FLAGS.Access.linkSecret.read))
    .filter((secrets) => secrets.length > 0)
  if (!candidates[0]) throw new UsageError('sign needs --link-secret, or --config with a site that has one')
  if (new Set(candidates.map(([first]) => first)).size === 1) return candidates[0]
  throw new UsageError('the sites have different secrets, so give a whole URL')
}

async function readLayers(flags: Given): Promise<{ layers: Layer[]; fileSites: Partial<FileSite>[] }> {
  const [ofFlags, ofVariables, ofOthers]: [Layer, Layer, Layer] = [new Map(), new Map(), new Map()]
  for (const [key, { repeats, otherwise }] of [...ROWS, ['source', {}] as (typeof ROWS)[number]]) {
    const texts = flags[flagName(key)]?.map(String)
    if (texts) ofFlags.set(key, { name: `--${flagName(key)}`, texts })
    for (const [layer, name] of [
      [ofVariables, variableName(key)],
      [ofOthers, otherwise],
    ] as const) {
      const text = variable(name)
      const parts = (repeats ? text?.split(repeats) : [text])?.map((part = '') => part.trim()).filter(Boolean)
      if (name && parts?.length) layer.set(key, { name, texts: parts })
    }
  }
  const file = firstOf([ofFlags, ofVariables], 'config')?.texts.at(-1)
  const read = file ? (await import('./config-file.ts')).readConfigFile(file) : undefined
  return { layers: [ofFlags, ofVariables, read?.top ?? new Map(), ofOthers], fileSites: read?.sites ?? [{}] }
}

function firstOf(layers: (Layer | undefined)[], key: string): Stated | undefined {
  return layers.find((layer) => layer?.has(key))?.get(key)
}

/** The values of a setting. A variable that was not filled in is an error in a secret, and else adds to `warnings`. */
function readStated<Value>(stated: Stated | undefined, read: Flag<Value>['read'], warnings?: Set<string>): Value[] {
  if (!stated) return []
  const { name, texts, written = texts, faults = [] } = stated
  for (const { message, isInSecret } of faults) {
    if (isInSecret) throw new UsageError(message)
    warnings?.add(`${message}; the text stays as it is written`)
  }
  return texts.map((text, at) => {
    try {
      return read(name, text)
    } catch (error) {
      if (faults[0]) throw new UsageError(faults[0].message)
      // Any variable may hold a secret, so the message quotes the text as it was written, with `${NAME}` in it.
      if (error instanceof InvalidValue) throw new InvalidValue(error.requirement, written[at] ?? '')
      throw error
    }
  })
}

function readValues<Result>(rows: [string, Flag][], layers: (Layer | undefined)[], warnings: Set<string>): Result {
  const given: Record<string, string> = {}
  const places: Record<string, string> = {}
  const entries = rows.map(([key, flag]) => {
    const stated = firstOf(layers, key)
    if (stated) given[key] = stated.name
    if (stated?.place) places[key] = stated.place
    const values = readStated(stated ?? { name: key, texts: [flag.default ?? []].flat() }, flag.read, warnings)
    return [key, flag.repeats ? values : values.at(-1)]
  })
  return { ...Object.fromEntries(entries), given, places }
}

/** `place` is where the file has the site. */
function readSite(
  layers: (Layer | undefined)[],
  place: string | undefined,
  count: number,
  warnings: Set<string>,
): SiteConfig {
  const site = readValues<SiteConfig>(SITE_ROWS, layers, warnings)
  const stated = firstOf(layers, 'source')
  const [source = ''] = readStated(stated, (_, text) => text, warnings)
  if (place && !source) throw new UsageError(`${place}: the site needs a source`)
  const hosts = readStated(firstOf(layers, 'hosts'), toHost, warnings)
  if (stated?.place) site.places.source = stated.place
  if (site.site) {
    for (const key of SITE_SWITCHES) site[key] ||= !site.given[key]
    site.notFound ??= '404.html'
  }
  return { ...site, source, hosts, name: hosts[0] ?? (count > 1 ? 'default' : undefined) }
}

function checkHosts(sites: SiteConfig[], fileSites: Partial<FileSite>[]): void {
  const taken = new Set<string>()
  for (const [at, { hosts }] of sites.entries()) {
    for (const host of hosts.length > 0 ? new Set(hosts) : ['no hosts']) {
      if (taken.has(host)) throw new UsageError(`${fileSites[at]?.place}: an earlier site also has ${host}`)
      taken.add(host)
    }
  }
}

/** The settings in which `next` differs from `running`, of those that only a restart can change. */
export function needingRestart(running: Config, next: Config): string[] {
  const facts = (config: Config): [string, unknown][] => [
    ...SERVER_ROWS.filter(([, flag]) => !flag.reloads).map(([key]): [string, unknown] => [
      flagName(key),
      config[key as keyof Config],
    ]),
    ['tls-cert', Boolean(config.tls)],
    ['instance-role', asksInstance(config)],
  ]
  const before = new Map(facts(running))
  return facts(next).flatMap(([name, value]) => (before.get(name) === value ? [] : name))
}

export function asksInstance({ sites }: Config): boolean {
  return sites.some(({ instanceRole }) => instanceRole)
}

const KINDS: Record<SourceKind, string> = {
  folder: 'a folder',
  blobs: 'a blob store',
  car: 'a CAR file',
  zip: 'a ZIP file',
  http: 'an HTTP origin',
  s3: 'a bucket',
  ipfs: 'IPFS gateways',
}

/** A warning for each setting that was given and applies to no site. `kinds` are those of the sites' sources. */
export function idleSettings(config: Config, kinds: SourceKind[]): string[] {
  const reasons = new Map<string, string | false>()
  for (const [at, kind] of kinds.entries()) {
    const all = { ...config, ...config.sites[at], given: { ...config.given, ...config.sites[at]?.given } }
    const reasonFor = (key: string, { sources }: Flag): string | false => {
      if (sources && !sources.includes(kind)) return `on ${KINDS[kind]}`
      if (key === 'cacheTtl' && all.cacheSize === 0) return 'with --cache-size 0'
      if (key === 'zipEncoding' && !/\.zip([/\\?]|$)/i.test(all.source ?? '')) return 'on a source that is no ZIP file'
      if (key === 'listFormat' && !all.list) return 'without --list'
      if ((key === 'metricsHost' || key === 'purgeToken') && all.metricsPort === undefined)
        return 'without --metrics-port'
      const needsFolder = key === 'cacheDirSize' || (key === 'threadPool' && REMOTE.includes(kind))
      return needsFolder && !all.cacheDir && 'without --cache-dir'
    }
    for (const [key, flag] of [...SITE_ROWS, ...SERVER_ROWS]) {
      const name = all.given[key]
      if (name && all[key as keyof typeof all] !== false && reasons.get(name) !== false)
        reasons.set(name, reasonFor(key, flag))
    }
  }
  return [...reasons].flatMap(([name, reason]) => (reason ? `${name} has no effect ${reason}` : []))
}

/** A warning for each variable that looks like ours and is not. Kubernetes adds some beside a service of our name. */
export function unknownVariables(): string[] {
  const known = [...ROWS.map(([key]) => variableName(key)), variableName('source')]
  return Object.keys(process.env)
    .filter((name) => /^SERVE_CONTENT_(?!SERVICE_|PORT_\d)/i.test(name) && !known.includes(name))
    .map((name) => `${name} is unknown; the nearest is ${nearest(name.toUpperCase(), known)}`)
}

/** Kubernetes sets SERVE_CONTENT_PORT to a tcp:// URL beside any service that is named serve-content. */
function variable(name: string | undefined): string | undefined {
  const text = name && process.env[name]
  return text && !text.startsWith('tcp://') ? text : undefined
}

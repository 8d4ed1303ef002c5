import { parse, UsageError } from '../arguments.ts'
import { FLAGS, type Flag, flagName, REMOTE, type SourceKind, variableName } from './flags.ts'

type ValueOf<Row> =
  Row extends Flag<infer Value>
    ? Row extends { repeats: RegExp }
      ? Value[]
      : Value | (Row extends { default: string } ? never : undefined)
    : never

type Sections = typeof FLAGS
type Rows = Sections['Serving'] &
  Sections['Sites'] &
  Sections['Origins'] &
  Sections['Caching an origin'] &
  Sections['Operating']

/** Times are in milliseconds and sizes in bytes. */
export type Config = { [Key in keyof Rows]: ValueOf<Rows[Key]> } & {
  source: string
  /** The flag or variable by which each setting was given, for those that were. */
  given: Map<string, string>
}

const ROWS = Object.values(FLAGS).flatMap((section) => Object.entries<Flag>(section))

export function readConfig(args: string[]): Config {
  const known = ROWS.map(
    ([key, { argument }]) => [flagName(key), { type: argument ? 'string' : 'boolean', multiple: true }] as const,
  )
  const { values, positionals } = parse(args, Object.fromEntries(known))
  const [source = variable(variableName('source')), extra] = positionals
  if (!source) throw new UsageError('name a folder, a blob store, a CAR file or a URL to serve; see --help')
  if (extra !== undefined) throw new UsageError(`only one source can be served, so "${extra}" is one too many`)

  const read = ROWS.map(([key, flag]) => [key, readFlag(key, flag, values[flagName(key)]?.map(String))])
  const given = new Map<string, string>()
  for (const [key] of ROWS) {
    if (values[flagName(key)]) given.set(key, `--${flagName(key)}`)
    else if (variable(variableName(key))) given.set(key, variableName(key))
  }
  const config: Config = { ...Object.fromEntries(read), source, given }
  if (config.site) {
    for (const key of ['cleanUrls', 'siteFiles', 'compress', 'precompressed'] as const) config[key] ||= !given.has(key)
    config.notFound ??= '404.html'
  }
  // An empty host would mean every address.
  const host = config.host || variable('HOST') || FLAGS.Serving.host.default
  return { ...config, host: host.replace(/^\[(.*)\]$/, '$1') }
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

/** A warning for each setting that was given and cannot apply. */
export function idleSettings(config: Config, kind: SourceKind): string[] {
  const reasonFor = (key: string, { sources }: Flag): string | undefined => {
    if (sources && !sources.includes(kind)) return `on ${KINDS[kind]}`
    if (key === 'cacheTtl' && config.cacheSize === 0) return 'with --cache-size 0'
    if (key === 'listFormat' && !config.list) return 'without --list'
    const needsFolder = key === 'cacheDirSize' || (key === 'threadPool' && REMOTE.includes(kind))
    return needsFolder && !config.cacheDir ? 'without --cache-dir' : undefined
  }
  return ROWS.flatMap(([key, flag]) => {
    const reason = config.given.has(key) && config[key as keyof Config] !== false && reasonFor(key, flag)
    return reason ? `${config.given.get(key)} has no effect ${reason}` : []
  })
}

function readFlag(key: string, flag: Flag, given: string[] | undefined): unknown {
  const [name, texts] = given ? [`--${flagName(key)}`, given] : withoutFlag(key, flag)
  const values = texts.map((text) => flag.read(name, text))
  return flag.repeats ? values : values.at(-1)
}

function withoutFlag(key: string, flag: Flag): [name: string, texts: string[]] {
  const name = [variableName(key), flag.otherwise].find(variable)
  const text = variable(name) ?? flag.default
  const texts = (flag.repeats ? text?.split(flag.repeats) : [text]) ?? []
  return [name ?? key, texts.map((each = '') => each.trim()).filter(Boolean)]
}

/** Kubernetes sets SERVE_CONTENT_PORT to a tcp:// URL beside any service that is named serve-content. */
function variable(name: string | undefined): string | undefined {
  const text = name && process.env[name]
  return text && !text.startsWith('tcp://') ? text : undefined
}

import { parse } from '../arguments.ts'
import { UsageError } from '../messages.ts'
import { FLAGS, type Flag, flagName, variableName } from './flags.ts'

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
export type Config = { [Key in keyof Rows]: ValueOf<Rows[Key]> } & { source: string }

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
  const config: Config = { ...Object.fromEntries(read), source }
  // An empty host would mean every address.
  const host = config.host || variable('HOST') || FLAGS.Serving.host.default
  return { ...config, host: host.replace(/^\[(.*)\]$/, '$1') }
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

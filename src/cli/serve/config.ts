import { parse, toBytes, toChoice, toInteger, toMilliseconds, toTimeout } from '../arguments.ts'
import { UsageError } from '../messages.ts'

const FLAGS = {
  port: { type: 'string' },
  host: { type: 'string' },
  workers: { type: 'string', default: '1' },
  cors: { type: 'boolean' },
  list: { type: 'boolean' },
  precompressed: { type: 'boolean' },
  spa: { type: 'boolean' },
  'max-age': { type: 'string' },
  sandbox: { type: 'string', default: 'sniffed' },
  'cache-size': { type: 'string' },
  'cache-ttl': { type: 'string', default: '0' },
  'origin-timeout': { type: 'string', default: '30' },
  'redirect-origin': { type: 'string', multiple: true },
  'forbidden-as-missing': { type: 'boolean' },
  log: { type: 'boolean' },
  'log-level': { type: 'string', default: 'warn' },
  'metrics-port': { type: 'string' },
  'request-timeout': { type: 'string', default: '30' },
  'idle-timeout': { type: 'string', default: '60' },
  grace: { type: 'string', default: '30' },
} as const

/** Times are in milliseconds and sizes in bytes. */
export type Config = ReturnType<typeof readConfig>

export function readConfig(args: string[]) {
  const { values, positionals } = parse(args, FLAGS)
  const [source, extra] = positionals
  if (!source) throw new UsageError('name a folder, a blob store or a URL to serve; see --help')
  if (extra !== undefined) throw new UsageError(`only one source can be served, so "${extra}" is one too many`)
  const toPort = (name: string, text: string): number => toInteger(name, text, 0, 65535)
  const given = <Value>(
    flag: 'max-age' | 'cache-size' | 'metrics-port' | 'port',
    read: (name: string, text: string) => Value,
  ) => {
    const text = values[flag]
    return text === undefined ? undefined : read(`--${flag}`, text)
  }
  return {
    source,
    port: given('port', toPort) ?? toPort('PORT', process.env.PORT || '8080'),
    host: (values.host || process.env.HOST || '127.0.0.1').replace(/^\[(.*)\]$/, '$1'),
    workers: toInteger('--workers', values.workers, 1, 1024),
    cors: values.cors,
    list: values.list,
    preCompressed: values.precompressed,
    spa: values.spa,
    maxAge: given('max-age', toMilliseconds),
    sandbox: toChoice('--sandbox', values.sandbox, ['sniffed', 'always', 'never']),
    cacheSize: given('cache-size', toBytes),
    cacheTtl: toMilliseconds('--cache-ttl', values['cache-ttl']),
    originTimeout: toTimeout('--origin-timeout', values['origin-timeout']),
    redirectOrigins: values['redirect-origin'],
    forbiddenAsMissing: values['forbidden-as-missing'],
    accessLog: values.log,
    logLevel: toChoice('--log-level', values['log-level'], ['debug', 'info', 'warn', 'error', 'silent']),
    metricsPort: given('metrics-port', toPort),
    requestTimeout: toTimeout('--request-timeout', values['request-timeout']),
    idleTimeout: toTimeout('--idle-timeout', values['idle-timeout']),
    grace: toTimeout('--grace', values.grace, 0),
  }
}

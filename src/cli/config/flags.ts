// Defines each setting of the gateway in one place. The setting's flag, its environment variable, its key in the
// configuration file and its line in the help text are all derived from that definition.
import { isIP } from 'node:net'
import { InvalidValue, toBytes, toChoice, toDurationMs, toInteger, toTimeoutMs, UsageError } from '../arguments.ts'

/** Parses the text of a setting, or throws. `name` is the flag, variable or line that `text` came from. */
type ReadValue<Value> = (name: string, text: string) => Value

export type SourceKind = 'folder' | 'file' | 'blobs' | 'car' | 'zip' | 'http' | 's3' | 'ipfs'

/** The definition of one setting. */
export interface Flag<Value = unknown> {
  /** The placeholder for the value in the help text, such as `FILE`. A switch has none. */
  argument?: string
  /** The letter of the flag's short form, such as `p` for `-p`. */
  short?: string
  help: string
  read: ReadValue<Value>
  default?: string
  /** A conventional variable, such as `PORT`, that is used when nothing else gives the setting. */
  fallbackVariable?: string
  /**
   * Marks a flag that may be repeated. When the setting comes from an environment variable, this pattern splits the
   * variable's text into the values.
   */
  repeats?: RegExp
  /** The kinds of source that the setting affects. Without this list, it affects all kinds. */
  sources?: SourceKind[]
  /** Whether the value is a path. A path in the configuration file is relative to that file. */
  isPath?: boolean
  /**
   * Marks the setting's values as secrets: all values if `true`, or only those that match the pattern. If a secret in
   * the configuration file refers to an unset `${VARIABLE}`, that is an error instead of a warning.
   */
  secret?: true | RegExp
  /**
   * Allows a YAML map as the value. Each key is joined to its value by this text, so with `=` the map
   * `{ glsl: text/plain }` becomes `glsl=text/plain`.
   */
  joiner?: string
  /**
   * Whether a reload (SIGHUP) can change this setting. Only server-wide settings need the mark, because the settings of
   * a site can always be reloaded.
   */
  isReloadable?: boolean
}

/** A setting that has not been parsed yet. It comes from a flag, a variable or a line of the configuration file. */
export interface RawSetting {
  /** The name that messages use for the flag, variable or line. */
  name: string
  /** The file and line, such as `gateway.yaml, line 3`. It is absent for a flag or a variable. */
  place?: string
  texts: string[]
  /**
   * The values as the configuration file has them, with `${NAME}` not yet filled in. Error messages quote these instead
   * of `texts`, so that they reveal no secret from a variable.
   */
  written?: string[]
  /**
   * A message for each `${NAME}` variable in the value that could not be expanded. The messages are not reported if a
   * flag or another setting overrides this value.
   */
  faults?: { message: string; isInSecret: boolean }[]
}

/** The settings from one place, such as the command line or the environment, by key. */
export type Layer = Map<string, RawSetting>

/** Matches a URL that has credentials or a query. */
export const URL_WITH_SECRET = /:\/\/.*[@?]/s

const asText: ReadValue<string> = (_, text) => text
const toPort: ReadValue<number> = (name, text) => toInteger(name, text, 0, 65535)
export const toSwitch: ReadValue<boolean> = (name, text) =>
  ['true', '1', 'yes', 'on'].includes(toChoice(name, text, ['true', 'false', '1', '0', 'yes', 'no', 'on', 'off']))

// These functions build the definitions of the common kinds of flag.
const switchFlag = (help: string) => ({ help, read: toSwitch, default: 'false' })
const durationFlag = (help: string) => ({ argument: 'TIME', help, read: toDurationMs })
const timeoutFlag = (help: string) => ({ argument: 'TIME', help, read: toTimeoutMs })
const delayFlag = (help: string) => ({
  ...durationFlag(help),
  read: (name: string, text: string) => toTimeoutMs(name, text, 0),
  isReloadable: true,
})
const textFlag = (argument: string, help: string) => ({ argument, help, read: asText })
const pathFlag = (argument: string, help: string) => ({ ...textFlag(argument, help), isPath: true })
const integerFlag = (min: number, max: number, help: string) => ({
  argument: 'N',
  help,
  read: (name: string, text: string) => toInteger(name, text, min, max),
})
const choiceFlag = <const Choice extends string>(argument: string, choices: Choice[], help: string) => ({
  argument,
  help,
  read: (name: string, text: string) => toChoice(name, text, choices),
})

/** Returns `flags` with `sources` set on every flag that has no such list of its own. */
function onlyFor<Flags extends Record<string, Flag>>(sources: SourceKind[], flags: Flags): Flags {
  return Object.fromEntries(Object.entries(flags).map(([key, flag]) => [key, { sources, ...flag }])) as Flags
}

export const REMOTE_KINDS: SourceKind[] = ['http', 's3', 'ipfs']
export const LINES = /\r?\n/
const LINES_OR_COMMAS = /[,\n]/

function toTypeMapping(name: string, text: string): [extension: string, type: string] {
  const [, extension, type] = /^([^=\s]+) *= *([^\s/]+\/\S.*)$/.exec(text) ?? []
  if (extension && type) return [extension, type]
  throw new InvalidValue(`${name} must be an extension and a type such as glsl=text/plain`, text)
}

function toHeaderRule(name: string, text: string): { glob: string; field: string; value: string } {
  const [, glob = '/**', field, value] = /^(?:(\/.*?) +)?([^\s:/]+): *(.*)$/s.exec(text.trim()) ?? []
  if (field && value !== undefined) return { glob, field, value }
  throw new InvalidValue(`${name} must be 'Name: value' or '/glob Name: value'`, text)
}

/** Parses `Name: value`. The error does not quote the text, which may hold a secret. */
function toOriginHeader(name: string, text: string): [field: string, value: string] {
  const [, field, value] = /^([^\s:/]+): *(.*)$/s.exec(text.trim()) ?? []
  if (field && value !== undefined) return [field, value]
  throw new UsageError(`${name} must be 'Name: value'`)
}

/** Checks the length of a link secret. The error does not quote the secret. */
function toSecret(name: string, text: string): string {
  if (text.length >= 32) return text
  throw new UsageError(`${name} must have at least 32 characters; try openssl rand -hex 32`)
}

/** Checks that a bearer token can be sent in a header. The error does not quote the token. */
function toToken(name: string, text: string): string {
  if (/^[!-~]+$/.test(text)) return text
  throw new UsageError(`${name} must be of ASCII characters, without spaces`)
}

/** Checks an IP address or a CIDR range. */
function toAddressRange(name: string, text: string): string {
  const [, address = '', bits = 0] = /^([^/]+)(?:\/(\d+))?$/.exec(text) ?? []
  const maxBits = isIP(address) === 4 ? 32 : 128
  if (!isIP(address) || Number(bits) > maxBits) {
    throw new InvalidValue(`${name} must be an address or a range such as 10.0.0.0/8`, text)
  }
  return text
}

function toOrigin(name: string, text: string): string {
  const url = /^[a-z][\w+.-]*:\/\/[^/?#*]+\/?$/i.test(text) && URL.canParse(text) ? new URL(text) : undefined
  if (url) return `${url.protocol}//${url.host}`
  throw new InvalidValue(`${name} must be an origin such as https://example.org`, text)
}

/**
 * The settings of the whole server, grouped by their heading in the help text. Each key is the name of a flag in camel
 * case.
 */
export const SERVER_FLAGS = {
  Serving: {
    port: {
      argument: 'N',
      short: 'p',
      help: '0 takes a free one',
      read: toPort,
      default: '8080',
      fallbackVariable: 'PORT',
    },
    host: { ...textFlag('ADDRESS', 'the address to listen on'), default: '127.0.0.1', fallbackVariable: 'HOST' },
    workers: { ...integerFlag(1, 1024, 'processes that share the port'), default: '1' },
    tlsCert: {
      ...pathFlag('FILE', 'serve HTTPS, with HTTP/2, under this certificate and its chain'),
      isReloadable: true,
    },
    tlsKey: { ...pathFlag('FILE', 'the key of that certificate'), isReloadable: true },
    httpPort: { argument: 'N', help: 'also listen for plain HTTP, and redirect it to HTTPS', read: toPort },
    acmeWebroot: {
      ...pathFlag('FOLDER', "serve certbot's challenges from this folder on that port"),
      isReloadable: true,
    },
    cacheSize: {
      argument: 'SIZE',
      help: 'memory for content, per worker (default 256MiB; 32MiB for local sources; 0 for none)',
      read: toBytes,
    },
    cacheDir: { ...pathFlag('FOLDER', 'a cache on disk for origins, shared by the workers'), sources: REMOTE_KINDS },
    cacheDirSize: {
      argument: 'SIZE',
      help: 'the size of that cache',
      read: toBytes,
      default: '10GiB',
      sources: REMOTE_KINDS,
    },
    threadPool: switchFlag('keep every read of a disk off the event loop, which is slower'),
  },
  Operating: {
    log: { ...switchFlag('write a JSON line for each request to standard output'), isReloadable: true },
    quiet: { ...switchFlag('write nothing else there'), isReloadable: true },
    logLevel: {
      ...choiceFlag(
        'LEVEL',
        ['debug', 'info', 'warn', 'error', 'silent'],
        'what goes to standard error; debug explains types and 404s',
      ),
      default: 'warn',
      isReloadable: true,
    },
    trustProxy: {
      argument: 'CIDR',
      help: 'whose X-Forwarded-For and X-Request-Id count',
      read: toAddressRange,
      repeats: LINES_OR_COMMAS,
      isReloadable: true,
    },
    metricsPort: { argument: 'N', help: 'serve /metrics, /healthz and /purge on this port', read: toPort },
    metricsHost: textFlag('ADDRESS', 'the address of that port (default: that of --host)'),
    purgeToken: {
      argument: 'TOKEN',
      help: 'the bearer token that /purge wants',
      read: toToken,
      secret: true,
      isReloadable: true,
    },
    requestTimeout: { ...timeoutFlag('how long a client may take to send a request'), default: '30s' },
    idleTimeout: { ...timeoutFlag('how long a client may stop reading a body'), default: '60s' },
    drainDelay: { ...delayFlag('how long it goes on serving after SIGTERM, while /healthz says 503'), default: '0' },
    grace: { ...delayFlag('how long downloads may go on after that'), default: '30s' },
  },
} satisfies Record<string, Record<string, Flag>>

/** The settings that each site can have for itself, in the same form as `SERVER_FLAGS`. */
export const SITE_FLAGS = {
  Sites: {
    site: switchFlag('--clean-urls --site-files --compress --precompressed --not-found 404.html'),
    siteFiles: switchFlag('follow _redirects and _headers'),
    compress: switchFlag('compress text with br or gzip, once for each version'),
    prefix: textFlag('PATH', 'serve under this path'),
    cleanUrls: switchFlag('let /about serve about.html'),
    notFound: textFlag('KEY', 'the page that answers every miss with 404'),
    spa: switchFlag('answer navigations to unknown paths with index.html'),
    fallback: textFlag('KEY', 'as --spa, with this page'),
    index: { ...textFlag('NAME', "what a folder's URL serves (default index.html)"), repeats: LINES_OR_COMMAS },
    dotfiles: choiceFlag(
      'MODE',
      ['allow', 'deny', 'ignore'],
      'names that start with a dot are served, or get 403 or 404',
    ),
    list: switchFlag('list folders that have no index.html; as JSON, unless the client asks for HTML'),
    listFormat: choiceFlag(
      'FORMAT',
      ['json', 'html'],
      'json (default) or html, for clients that name neither; without html, wget -r and other mirror tools get nothing',
    ),
    zipFolders: switchFlag('answer /folder/?download=zip with a ZIP of that folder'),
    zipEncoding: textFlag(
      'NAME',
      'the code page of names in a ZIP source that are not UTF-8, such as shift_jis or gbk',
    ),
    precompressed: switchFlag('serve name.br, name.zst or name.gz to clients that take it'),
    followLinks: { ...switchFlag('follow symbolic links that lead out of the folder'), sources: ['folder'] },
    maxAge: durationFlag('how long clients may reuse a response (default: they revalidate)'),
    header: {
      argument: 'HEADER',
      help: "'Name: value', or '/glob Name: value' for some keys",
      read: toHeaderRule,
      joiner: ': ',
      repeats: LINES,
    },
    type: {
      argument: 'EXT=TYPE',
      help: 'the type of an extension',
      read: toTypeMapping,
      joiner: '=',
      repeats: LINES_OR_COMMAS,
    },
    storedType: choiceFlag(
      'MODE',
      ['trust', 'check', 'ignore'],
      "a source's own types are sent as they are (trust, the default), checked against the bytes, or ignored",
    ),
    sandbox: choiceFlag(
      'MODE',
      ['sniffed', 'always', 'never'],
      'which HTML, SVG and XML may run no script: sniffed (default), always, never',
    ),
  },
  Access: {
    passwordFile: pathFlag('FILE', 'let in only the users of this file, which htpasswd -B writes'),
    linkSecret: {
      argument: 'SECRET',
      help: 'serve only signed links; the first secret signs',
      read: toSecret,
      secret: true,
      repeats: LINES,
    },
    cors: switchFlag('let pages of any origin read the content'),
    corsOrigin: {
      argument: 'URL',
      help: 'let only pages of this origin read it',
      read: toOrigin,
      repeats: LINES_OR_COMMAS,
    },
    plugin: { ...pathFlag('FILE', 'a Fastify plugin of your own, for auth, limits or more routes'), repeats: LINES },
  },
  Origins: onlyFor(REMOTE_KINDS, {
    originTimeout: { ...timeoutFlag('how long the origin may take to answer, or stall in a body'), default: '30s' },
    originRetries: { ...integerFlag(0, 100, 'more tries after a failure that may pass'), default: '2' },
    originConnections: { ...integerFlag(1, 65535, 'connections to the origin, per worker'), default: '1024' },
    originParallel: { ...integerFlag(1, 64, 'connections that one long read may use'), default: '8' },
    originHeader: {
      argument: 'HEADER',
      help: "'Name: value', sent to the origin",
      read: toOriginHeader,
      secret: true,
      joiner: ': ',
      repeats: LINES,
    },
    passHeader: {
      ...textFlag('NAME', "another of the origin's headers for clients; * ends a prefix"),
      repeats: LINES_OR_COMMAS,
      sources: ['http', 's3'],
    },
    forwardQuery: { ...switchFlag("make the query part of an object's name"), sources: ['http'] },
    folderPages: { ...switchFlag('ask the origin for folder/ itself'), sources: ['http'] },
    redirectOrigin: { ...textFlag('URL', 'another origin to which redirects are followed'), repeats: LINES_OR_COMMAS },
    forbiddenAsMissing: switchFlag("take the origin's 403 for a 404"),
    proxy: { ...textFlag('URL', 'reach the origin through this proxy'), secret: /@/ },
    s3Endpoint: { ...textFlag('URL', 'in place of AWS_ENDPOINT_URL'), sources: ['s3'] },
    s3Region: { ...textFlag('REGION', 'in place of AWS_REGION'), sources: ['s3'] },
    s3Profile: { ...textFlag('NAME', "in place of AWS_PROFILE and the environment's keys"), sources: ['s3'] },
    instanceRole: { ...switchFlag("ask the instance metadata service for S3's credentials"), sources: ['s3'] },
    ipfsGateway: {
      ...textFlag('URL', 'a trustless gateway for ipfs://'),
      repeats: LINES_OR_COMMAS,
      secret: URL_WITH_SECRET,
      sources: ['ipfs'],
    },
  }),
  'Caching an origin': onlyFor(REMOTE_KINDS, {
    cacheTtl: { ...durationFlag('how long an object that states no lifetime is served without asking'), default: '0' },
    cachePrivate: switchFlag('keep what the origin marks private'),
    staleIfError: { ...durationFlag('how long a stale object is served while the origin fails'), default: '0' },
    staleWhileRevalidate: { ...durationFlag('how long a stale object is served while it is checked'), default: '0' },
    missingTtl: { ...durationFlag('how long a 404 is remembered'), default: '0' },
  }),
} satisfies Record<string, Record<string, Flag>>

// These lists hold the settings of `SERVER_FLAGS` and `SITE_FLAGS` as flat `[key, flag]` pairs, called rows, without
// the headings of the help text.
export const SERVER_ROWS = Object.values(SERVER_FLAGS).flatMap((section) => Object.entries<Flag>(section))
export const SITE_ROWS = Object.values(SITE_FLAGS).flatMap((section) => Object.entries<Flag>(section))
/** The server's settings that a site in the configuration file can also have for itself. */
export const CERTIFICATE_ROWS = SERVER_ROWS.filter(([key]) => key === 'tlsCert' || key === 'tlsKey')

/** Returns the flag for a key, such as `cache-dir` for `cacheDir`. */
export function flagName(key: string): string {
  return key.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`)
}

export const VARIABLE_PREFIX = 'SERVE_CONTENT_'

/** Returns the environment variable for a key, such as `SERVE_CONTENT_CACHE_DIR` for `cacheDir`. */
export function variableName(key: string): string {
  return VARIABLE_PREFIX + key.replace(/[A-Z]/g, '_$&').toUpperCase()
}

// Each setting of the gateway, once. Its flag, its variable, its key in the file and its help all follow from its row.
import { isIP } from 'node:net'
import { InvalidValue, toBytes, toChoice, toInteger, toMilliseconds, toTimeout, UsageError } from '../arguments.ts'

/** `name` is the flag, variable or line that `text` came from. */
type ReadValue<Value> = (name: string, text: string) => Value

export type SourceKind = 'folder' | 'blobs' | 'car' | 'zip' | 'http' | 's3' | 'ipfs'

export interface Flag<Value = unknown> {
  /** Stands for the value in the help. A switch has none. */
  argument?: string
  help: string
  read: ReadValue<Value>
  default?: string
  /** A variable that counts where the flag and its own variable are absent. */
  otherwise?: string
  /** For a flag that may be repeated: what separates the values in its variable. */
  repeats?: RegExp
  /** The kinds of source that it has an effect on, where those are not all. */
  sources?: SourceKind[]
  /** In the file, it is relative to the file. */
  isPath?: boolean
  /** Whether its values hold a secret, or a pattern for those that do. In the file, these refuse an unset variable. */
  secret?: true | RegExp
  /** In the file, a map may stand for its pairs, each joined by this. */
  joiner?: string
  /** For a setting of the server: whether a reload can change it. It can change every setting of a site. */
  reloads?: boolean
}

/** A setting as one flag, variable or line of the file states it. */
export interface Stated {
  /** That flag, variable or line. */
  name: string
  /** The file and line, such as `gateway.yaml, line 3`. It is absent for a flag or a variable. */
  place?: string
  texts: string[]
  /** For a line of the file: each text before its variables were filled in. Messages quote these. */
  written?: string[]
  /** The variables that could not be filled in. They count only if nothing outranks this line. */
  faults?: { message: string; isInSecret: boolean }[]
}

/** What one origin of settings states, by key. */
export type Layer = Map<string, Stated>

/** A URL with a user, a password or a query. */
export const URL_WITH_SECRET = /:\/\/.*[@?]/s

const asText: ReadValue<string> = (_, text) => text
const toPort: ReadValue<number> = (name, text) => toInteger(name, text, 0, 65535)
export const toSwitch: ReadValue<boolean> = (name, text) =>
  ['true', '1', 'yes', 'on'].includes(toChoice(name, text, ['true', 'false', '1', '0', 'yes', 'no', 'on', 'off']))

const toggle = (help: string) => ({ help, read: toSwitch, default: 'false' })
const time = (help: string) => ({ argument: 'TIME', help, read: toMilliseconds })
const timeout = (help: string) => ({ argument: 'TIME', help, read: toTimeout })
const delay = (help: string) => ({
  ...time(help),
  read: (name: string, given: string) => toTimeout(name, given, 0),
  reloads: true,
})
const text = (argument: string, help: string) => ({ argument, help, read: asText })
const path = (argument: string, help: string) => ({ ...text(argument, help), isPath: true })
const count = (least: number, most: number, help: string) => ({
  argument: 'N',
  help,
  read: (name: string, given: string) => toInteger(name, given, least, most),
})
const choice = <const Choice extends string>(argument: string, choices: Choice[], help: string) => ({
  argument,
  help,
  read: (name: string, given: string) => toChoice(name, given, choices),
})

/** `flags`, each of which has an effect only on `sources`, unless it names its own. */
function onlyFor<Flags extends Record<string, Flag>>(sources: SourceKind[], flags: Flags): Flags {
  return Object.fromEntries(Object.entries(flags).map(([key, flag]) => [key, { sources, ...flag }])) as Flags
}

export const REMOTE: SourceKind[] = ['http', 's3', 'ipfs']
const LINES = /\r?\n/
const LINES_OR_COMMAS = /[,\n]/

function toType(name: string, given: string): [extension: string, type: string] {
  const [, extension, type] = /^([^=\s]+) *= *([^\s/]+\/\S.*)$/.exec(given) ?? []
  if (extension && type) return [extension, type]
  throw new InvalidValue(`${name} must be an extension and a type such as glsl=text/plain`, given)
}

function toHeader(name: string, given: string): { glob: string; field: string; value: string } {
  const [, glob = '/**', field, value] = /^(?:(\/.*?) +)?([^\s:/]+): *(.*)$/s.exec(given.trim()) ?? []
  if (field && value !== undefined) return { glob, field, value }
  throw new InvalidValue(`${name} must be 'Name: value' or '/glob Name: value'`, given)
}

/** The message leaves the text out, since it may hold a secret. */
function toOriginHeader(name: string, given: string): [field: string, value: string] {
  const [, field, value] = /^([^\s:/]+): *(.*)$/s.exec(given.trim()) ?? []
  if (field && value !== undefined) return [field, value]
  throw new UsageError(`${name} must be 'Name: value'`)
}

/** Neither message has the text, which is a secret. */
function toSecret(name: string, given: string): string {
  if (given.length >= 32) return given
  throw new UsageError(`${name} must have at least 32 characters; try openssl rand -hex 32`)
}

function toToken(name: string, given: string): string {
  if (/^[!-~]+$/.test(given)) return given
  throw new UsageError(`${name} must be of ASCII characters, without spaces`)
}

function toRange(name: string, given: string): string {
  const [, address = '', bits = 0] = /^([^/]+)(?:\/(\d+))?$/.exec(given) ?? []
  if (!isIP(address) || Number(bits) > (isIP(address) === 4 ? 32 : 128)) {
    throw new InvalidValue(`${name} must be an address or a range such as 10.0.0.0/8`, given)
  }
  return given
}

function toOrigin(name: string, given: string): string {
  const url = /^[a-z][\w+.-]*:\/\/[^/?#*]+\/?$/i.test(given) && URL.canParse(given) ? new URL(given) : undefined
  if (url) return `${url.protocol}//${url.host}`
  throw new InvalidValue(`${name} must be an origin such as https://example.org`, given)
}

/** By heading of the help. A key is its flag in camel case. */
export const SERVER_FLAGS = {
  Serving: {
    port: { argument: 'N', help: '0 takes a free one', read: toPort, default: '8080', otherwise: 'PORT' },
    host: { ...text('ADDRESS', 'the address to listen on'), default: '127.0.0.1', otherwise: 'HOST' },
    workers: { ...count(1, 1024, 'processes that share the port'), default: '1' },
    tlsCert: { ...path('FILE', 'serve HTTPS, with HTTP/2, under this certificate and its chain'), reloads: true },
    tlsKey: { ...path('FILE', 'the key of that certificate'), reloads: true },
    cacheSize: {
      argument: 'SIZE',
      help: 'memory for content, per worker (default 256MiB; 32MiB for local sources; 0 for none)',
      read: toBytes,
    },
    cacheDir: { ...path('FOLDER', 'a cache on disk for origins, shared by the workers'), sources: REMOTE },
    cacheDirSize: {
      argument: 'SIZE',
      help: 'the size of that cache',
      read: toBytes,
      default: '10GiB',
      sources: REMOTE,
    },
    threadPool: toggle('keep every read of a disk off the event loop, which is slower'),
  },
  Operating: {
    log: { ...toggle('write a JSON line for each request to standard output'), reloads: true },
    quiet: { ...toggle('write nothing else there'), reloads: true },
    logLevel: {
      ...choice(
        'LEVEL',
        ['debug', 'info', 'warn', 'error', 'silent'],
        'what goes to standard error; debug explains types and 404s',
      ),
      default: 'warn',
      reloads: true,
    },
    trustProxy: {
      argument: 'CIDR',
      help: 'whose X-Forwarded-For and X-Request-Id count',
      read: toRange,
      repeats: LINES_OR_COMMAS,
      reloads: true,
    },
    metricsPort: { argument: 'N', help: 'serve /metrics, /healthz and /purge on this port', read: toPort },
    metricsHost: text('ADDRESS', 'the address of that port (default: that of --host)'),
    purgeToken: {
      argument: 'TOKEN',
      help: 'the bearer token that /purge wants',
      read: toToken,
      secret: true,
      reloads: true,
    },
    requestTimeout: { ...timeout('how long a client may take to send a request'), default: '30s' },
    idleTimeout: { ...timeout('how long a client may stop reading a body'), default: '60s' },
    drainDelay: { ...delay('how long it goes on serving after SIGTERM, while /healthz says 503'), default: '0' },
    grace: { ...delay('how long downloads may go on after that'), default: '30s' },
  },
} satisfies Record<string, Record<string, Flag>>

export const SITE_FLAGS = {
  Sites: {
    site: toggle('--clean-urls --site-files --compress --precompressed --not-found 404.html'),
    siteFiles: toggle('follow _redirects and _headers'),
    compress: toggle('compress text with br or gzip, once for each version'),
    prefix: text('PATH', 'serve under this path'),
    cleanUrls: toggle('let /about serve about.html'),
    notFound: text('KEY', 'the page that answers every miss with 404'),
    spa: toggle('answer navigations to unknown paths with index.html'),
    fallback: text('KEY', 'as --spa, with this page'),
    index: { ...text('NAME', "what a folder's URL serves (default index.html)"), repeats: LINES_OR_COMMAS },
    dotfiles: choice('MODE', ['allow', 'deny', 'ignore'], 'names that start with a dot are served, or get 403 or 404'),
    list: toggle('list folders that have no index.html; as JSON, unless the client asks for HTML'),
    listFormat: choice(
      'FORMAT',
      ['json', 'html'],
      'json (default) or html, for clients that name neither; without html, wget -r and other mirror tools get nothing',
    ),
    zipFolders: toggle('answer /folder/?download=zip with a ZIP of that folder'),
    zipEncoding: text('NAME', 'the code page of names in a ZIP source that are not UTF-8, such as shift_jis or gbk'),
    precompressed: toggle('serve name.br, name.zst or name.gz to clients that take it'),
    followLinks: { ...toggle('follow symbolic links that lead out of the folder'), sources: ['folder'] },
    maxAge: time('how long clients may reuse a response (default: they revalidate)'),
    header: {
      argument: 'HEADER',
      help: "'Name: value', or '/glob Name: value' for some keys",
      read: toHeader,
      joiner: ': ',
      repeats: LINES,
    },
    type: {
      argument: 'EXT=TYPE',
      help: 'the type of an extension',
      read: toType,
      joiner: '=',
      repeats: LINES_OR_COMMAS,
    },
    sandbox: choice(
      'MODE',
      ['sniffed', 'always', 'never'],
      'which HTML, SVG and XML may run no script: sniffed (default), always, never',
    ),
  },
  Access: {
    linkSecret: {
      argument: 'SECRET',
      help: 'serve only signed links; the first secret signs',
      read: toSecret,
      secret: true,
      repeats: LINES,
    },
    cors: toggle('let pages of any origin read the content'),
    corsOrigin: {
      argument: 'URL',
      help: 'let only pages of this origin read it',
      read: toOrigin,
      repeats: LINES_OR_COMMAS,
    },
    plugin: { ...path('FILE', 'a Fastify plugin of your own, for auth, limits or more routes'), repeats: LINES },
  },
  Origins: onlyFor(REMOTE, {
    originTimeout: { ...timeout('how long the origin may take to answer, or stall in a body'), default: '30s' },
    originRetries: { ...count(0, 100, 'more tries after a failure that may pass'), default: '2' },
    originConnections: { ...count(1, 65535, 'connections to the origin, per worker'), default: '1024' },
    originParallel: { ...count(1, 64, 'connections that one long read may use'), default: '8' },
    originHeader: {
      argument: 'HEADER',
      help: "'Name: value', sent to the origin",
      read: toOriginHeader,
      secret: true,
      joiner: ': ',
      repeats: LINES,
    },
    passHeader: {
      ...text('NAME', "another of the origin's headers for clients; * ends a prefix"),
      repeats: LINES_OR_COMMAS,
      sources: ['http', 's3'],
    },
    forwardQuery: { ...toggle("make the query part of an object's name"), sources: ['http'] },
    folderPages: { ...toggle('ask the origin for folder/ itself'), sources: ['http'] },
    redirectOrigin: { ...text('URL', 'another origin to which redirects are followed'), repeats: LINES_OR_COMMAS },
    forbiddenAsMissing: toggle("take the origin's 403 for a 404"),
    proxy: { ...text('URL', 'reach the origin through this proxy'), secret: /@/ },
    s3Endpoint: { ...text('URL', 'in place of AWS_ENDPOINT_URL'), sources: ['s3'] },
    s3Region: { ...text('REGION', 'in place of AWS_REGION'), sources: ['s3'] },
    s3Profile: { ...text('NAME', "in place of AWS_PROFILE and the environment's keys"), sources: ['s3'] },
    instanceRole: { ...toggle("ask the instance metadata service for S3's credentials"), sources: ['s3'] },
    ipfsGateway: {
      ...text('URL', 'a trustless gateway for ipfs://'),
      repeats: LINES_OR_COMMAS,
      secret: URL_WITH_SECRET,
      sources: ['ipfs'],
    },
  }),
  'Caching an origin': onlyFor(REMOTE, {
    cacheTtl: { ...time('how long an object that states no lifetime is served without asking'), default: '0' },
    cachePrivate: toggle('keep what the origin marks private'),
    staleIfError: { ...time('how long a stale object is served while the origin fails'), default: '0' },
    staleWhileRevalidate: { ...time('how long a stale object is served while it is checked'), default: '0' },
    missingTtl: { ...time('how long a 404 is remembered'), default: '0' },
  }),
} satisfies Record<string, Record<string, Flag>>

export const SERVER_ROWS = Object.values(SERVER_FLAGS).flatMap((section) => Object.entries<Flag>(section))
export const SITE_ROWS = Object.values(SITE_FLAGS).flatMap((section) => Object.entries<Flag>(section))

/** `cacheDir` is `cache-dir`. */
export function flagName(key: string): string {
  return key.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`)
}

/** `cacheDir` is `SERVE_CONTENT_CACHE_DIR`. */
export function variableName(key: string): string {
  return `SERVE_CONTENT_${key.replace(/[A-Z]/g, '_$&').toUpperCase()}`
}

import type { FastifyReply, FastifyRequest, LogLevel, RouteShorthandOptions } from 'fastify'
import { aStore } from '../core/content/keys.ts'
import type { Awaitable, GivenMetadata, OwnStore } from '../core/content/types.ts'
import { wellFormedType } from '../core/media-type/stored.ts'
import { RESPONSE_RULES, type ResponseOptions } from '../core/response/options.ts'
import { InvalidOption } from '../util/errors.ts'
import {
  aBoolean,
  aFunction,
  anObject,
  aPath,
  aText,
  atLeastOne,
  checkOptions,
  either,
  isRecord,
  oneOf,
  oneOrMore,
  type Rule,
  type Rules,
} from '../util/option-rules.ts'
import type { HeadersByGlob } from './header-rules.ts'
import { someSecrets } from './links.ts'

export interface ServeContentOptions extends ResponseOptions {
  /** The folder to serve. Of several, the first that has the file serves it. */
  root?: string | URL | (string | URL)[]
  /**
   * The store to serve, in place of `root`. It is closed with the app.
   * A function picks one for each request, or none for a miss, and those are yours to close.
   */
  store?: OwnStore | { pick(request: FastifyRequest): Awaitable<OwnStore | undefined | null> }['pick']
  /** Where the routes are mounted. Default `/`. */
  prefix?: string
  /** Stored metadata from your own database. It outranks what the store knows. */
  metadata?(key: string, request: FastifyRequest): Awaitable<GivenMetadata | undefined | null>
  /** The Cache-Control of every file. It outranks `metadata`, `headers`, the content's own and `maxAge`. */
  cacheControl?: string
  /** Makes browsers save every file: under its own name, or the one given here. */
  download?: boolean | string
  /** Types by extension, for those that get none or a wrong one. */
  types?: Record<string, string>
  /** What a folder's URL serves. Default `index.html`. */
  index?: string | string[] | boolean
  /** Tried in turn where a name is not found: `['html']` lets `/about` serve `about.html`. */
  extensions?: string | string[] | false
  /** Names that start with a dot: served, 403 or 404. Default `'ignore'` (404) in folders, `'allow'` in other stores. */
  dotfiles?: 'allow' | 'deny' | 'ignore'
  /** Sends `/docs` to `/docs/`, without which the relative links of its index break. */
  redirect?: boolean
  /** Serves `name.br`, `name.zst` or `name.gz` in place of `name` to clients that take it. */
  preCompressed?: boolean
  /** Compresses text and its like with br or gzip, once for each version. */
  compress?: boolean
  /** Follows `_redirects` and `_headers` at the root of the source. */
  siteFiles?: boolean
  /** Lists folders that have no index, as HTML or JSON. */
  list?: boolean
  /** The listing for a client that names neither HTML nor JSON. Default `'json'`. */
  listFormat?: 'html' | 'json'
  /** Answers `/folder/?download=zip` with a ZIP of all that the client could fetch from there. */
  zipFolders?: boolean
  /** The key of a single-page app's page, which answers navigations to anything that is not found. */
  fallback?: string
  /** The key of a page that answers every miss with 404. */
  notFound?: string
  /** By glob on the key, with a leading slash: `{ '/assets/**': { 'Cache-Control': 'max-age=31536000' } }`. Later ones win. */
  headers?: HeadersByGlob | HeadersByGlob[]
  /** Makes the slash redirect say `./docs/`, which also works behind a proxy that strips a prefix. */
  relativeRedirect?: boolean
  /** Redirects a path with `//`, `/./` or `%2F` to its tidy form, where it would be a 404. */
  tidyPaths?: boolean
  /** With `root`: also follows symbolic links that lead out of it. */
  allowOutsideLinks?: boolean
  /** With `root`: `false` keeps every read off the event loop. */
  inlineReads?: boolean
  /** Only links that `signLink` has signed with this are served. Of a list, any will do. */
  linkSecret?: string | string[]
  /** Honours `?filename=` and `?download=true`. */
  query?: boolean
  /** Return `false` for a 404. `pathName` starts with a slash; `root` is empty for stores that are no folder. */
  allowedPath?(pathName: string, root: string, request: FastifyRequest): Awaitable<boolean>
  /** Runs just before the headers are sent. `path` is the file's path, or the key in other stores. */
  setHeaders?(reply: FastifyReply, path: string, stat: { size?: number; mtime?: Date; mtimeMs?: number }): void
  constraints?: RouteShorthandOptions['constraints']
  /** Passed to the routes, for @fastify/rate-limit and its like. */
  config?: RouteShorthandOptions['config']
  logLevel?: LogLevel
  /** Hooks, a schema and other options for the routes. */
  routeOptions?: RouteShorthandOptions
}

const aFilename: Rule = ['a filename', (value) => aText[1](value) && !String(value).startsWith('/')]

const PLUGIN_RULES: Rules<ServeContentOptions> = {
  root: atLeastOne(aPath),
  store: either(aStore, aFunction),
  prefix: ['a URL path without "*", "?" or "#"', (value) => typeof value === 'string' && !/[*?#]/.test(value)],
  metadata: aFunction,
  cacheControl: ['the value of a header', (value) => typeof value === 'string' && /^[\t -~]+$/.test(value)],
  download: either(aBoolean, aText),
  types: [
    "an object of extensions and media types, such as { glsl: 'text/plain' }",
    (value) => isRecord(value) && Object.values(value).every(wellFormedType),
  ],
  index: either(oneOrMore(aFilename), aBoolean),
  extensions: either(oneOrMore(aText), oneOf(false)),
  dotfiles: oneOf('allow', 'deny', 'ignore'),
  redirect: aBoolean,
  preCompressed: aBoolean,
  compress: aBoolean,
  siteFiles: aBoolean,
  list: aBoolean,
  listFormat: oneOf('html', 'json'),
  zipFolders: aBoolean,
  fallback: aText,
  notFound: aText,
  headers: oneOrMore(['an object of globs and their headers', isRecord]),
  relativeRedirect: aBoolean,
  tidyPaths: aBoolean,
  allowOutsideLinks: aBoolean,
  inlineReads: aBoolean,
  linkSecret: someSecrets,
  query: aBoolean,
  config: anObject,
  allowedPath: aFunction,
  setHeaders: aFunction,
  constraints: anObject,
  logLevel: aText,
  routeOptions: [
    'an object of route options other than "method", "url" and "handler"',
    (value) => isRecord(value) && !['method', 'url', 'path', 'handler'].some((name) => name in value),
  ],
  ...RESPONSE_RULES,
}

const WITHOUT_ROUTES = new Set(['types', 'compress', 'prefix', 'logLevel', ...Object.keys(RESPONSE_RULES)])

export function checkPluginOptions(options: ServeContentOptions): void {
  checkOptions(options, PLUGIN_RULES)
  if (options.root && options.store) throw new InvalidOption('root', 'cannot be used together with "store"')
  for (const name of ['list', 'zipFolders'] as const) {
    if (options[name] && typeof options.store === 'object' && !options.store.browse) {
      throw new InvalidOption(name, 'needs a store that has a browse() method')
    }
  }
  for (const name of ['allowOutsideLinks', 'inlineReads'] as const) {
    if (options.store && options[name] !== undefined)
      throw new InvalidOption(name, 'needs "root"; give it to the store')
  }
  if (options.root || options.store) return
  for (const [name, value] of Object.entries(options)) {
    if (value !== undefined && !WITHOUT_ROUTES.has(name)) throw new InvalidOption(name, 'needs "root" or "store"')
  }
}

// Declares the options of the main plugin and validates them at registration.

import type { FastifyReply, FastifyRequest, LogLevel, RouteShorthandOptions } from 'fastify'
import { aStore } from '../core/content/keys.ts'
import type { Awaitable, GivenMetadata, OwnStore } from '../core/content/types.ts'
import { wellFormedType } from '../core/media-type/stored.ts'
import { RESPONSE_RULES, type ResponseOptions } from '../core/response/options.ts'
import { InvalidOption } from '../util/errors.ts'
import {
  aBoolean,
  aFunction,
  aNonEmptyString,
  anObject,
  aPath,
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
import type { SiteFiles } from './site-files.ts'

export interface ServeContentOptions extends ResponseOptions {
  /** The folder to serve. With several folders, a file is served from the first folder that has it. */
  root?: string | URL | (string | URL)[]
  /**
   * The store to serve, in place of `root`. With several stores, a file is served from the first store that has it and
   * is not down. The plugin closes the stores when the app closes. You may instead pass a function that picks a store
   * for each request, or returns nothing for a miss. You must close the function's stores yourself.
   */
  store?: OwnStore | OwnStore[] | { pick(request: FastifyRequest): Awaitable<OwnStore | undefined | null> }['pick']
  /** The URL path under which the routes are mounted. The default is `/`. */
  prefix?: string
  /** Returns metadata for a key, for example from your own database. It takes precedence over the store's metadata. */
  metadata?(key: string, request: FastifyRequest): Awaitable<GivenMetadata | undefined | null>
  /** The Cache-Control of every file. It overrides `metadata`, `headers`, the content's own value and `maxAge`. */
  cacheControl?: string
  /** Makes browsers save every file. `true` keeps the file's own name, and a string replaces that name. */
  download?: boolean | string
  /** Maps extensions to media types, for files that would otherwise get no type or a wrong type. */
  types?: Record<string, string>
  /** The file that a folder's URL serves. The default is `index.html`. */
  index?: string | string[] | boolean
  /** Extensions to try, in order, when a name is not found: `['html']` lets `/about` serve `about.html`. */
  extensions?: string | string[] | false
  /**
   * How to treat names that start with a dot: `'allow'` serves them, `'deny'` responds with 403 and `'ignore'` with
   * 404. The default is `'ignore'` for folders and `'allow'` for other stores.
   */
  dotfiles?: 'allow' | 'deny' | 'ignore'
  /** Redirects `/docs` to `/docs/`. Without the slash, the relative links in the folder's index break. */
  redirect?: boolean
  /** Serves `name.br`, `name.zst` or `name.gz` in place of `name` to clients that accept the content coding. */
  preCompressed?: boolean
  /** Compresses text and other compressible types with br or gzip. Each version of a file is compressed only once. */
  compress?: boolean
  /** Applies the files `_redirects` and `_headers` at the root of the source. */
  siteFiles?: boolean
  /** Lists folders that have no index, as HTML or JSON. */
  list?: boolean
  /** The format of a listing if the Accept header names neither HTML nor JSON. The default is `'json'`. */
  listFormat?: 'html' | 'json'
  /** Responds to `/folder/?download=zip` with a ZIP of everything that the client could fetch from that folder. */
  zipFolders?: boolean
  /** The key of a single-page app's page, which is served when a browser navigates to a path that is not found. */
  fallback?: string
  /** The key of the page that is served, with status 404, for every miss. */
  notFound?: string
  /**
   * Maps globs to response headers. Each glob starts with a slash and is matched against the key. Later globs override
   * earlier globs. For example: `{ '/assets/**': { 'Cache-Control': 'max-age=31536000' } }`.
   */
  headers?: HeadersByGlob | HeadersByGlob[]
  /** Makes the trailing-slash redirect relative (`./docs/`), so that it works behind a proxy that strips a prefix. */
  relativeRedirect?: boolean
  /** Redirects a path with `//`, `/./` or `%2F` to its normalized form if the response would otherwise be a 404. */
  tidyPaths?: boolean
  /** Also follows symbolic links that lead out of `root`. This option requires `root`. */
  allowOutsideLinks?: boolean
  /** Set this to `false` to keep every disk read off the event loop. This option requires `root`. */
  inlineReads?: boolean
  /** Serves only links that `signLink` has signed with this secret. With a list, any of the secrets is accepted. */
  linkSecret?: string | string[]
  /** Lets a URL set the response's Content-Disposition with `?filename=` and `?download=true`. */
  query?: boolean
  /**
   * Decides whether a path may be served. Return `false` for a 404. `pathName` starts with a slash, and `root` is empty
   * for a store that is not a folder.
   */
  allowedPath?(pathName: string, root: string, request: FastifyRequest): Awaitable<boolean>
  /**
   * Runs just before the headers are sent. `path` is the file's path on disk, or its key if the store is not a folder.
   */
  setHeaders?(reply: FastifyReply, path: string, stat: { size?: number; mtime?: Date; mtimeMs?: number }): void
  constraints?: RouteShorthandOptions['constraints']
  /** The `config` of the routes, for plugins such as @fastify/rate-limit. */
  config?: RouteShorthandOptions['config']
  logLevel?: LogLevel
  /** Hooks, a schema and other options for the routes. */
  routeOptions?: RouteShorthandOptions
}

/**
 * The key of an option that only the command uses, for a site that has other sites nested in it. The option returns the
 * paths that belong to those sites, such as `['staff', 'docs/v2']`. The paths are decoded, are relative to this site,
 * and have no leading or trailing slash. This site never serves those keys, or any key under them.
 */
export const EXCLUDED_PATHS = Symbol('excluded paths')

/**
 * The key of an option that only the command uses. It has the rule files of each store in `store`. The command keeps
 * them across reloads, so that the last known rules of a store still stand if it is down during a reload.
 */
export const SITE_FILES = Symbol('site files')

/** The options of a site, including the options that are not public. */
export interface SiteOptions extends ServeContentOptions {
  [EXCLUDED_PATHS]?: (request: FastifyRequest) => readonly string[]
  [SITE_FILES]?: SiteFiles[]
}

const aFilename: Rule = ['a filename', (value) => aNonEmptyString[1](value) && !String(value).startsWith('/')]

const PLUGIN_RULES: Rules<ServeContentOptions> = {
  root: atLeastOne(aPath),
  store: either(atLeastOne(aStore), aFunction),
  prefix: ['a URL path without "*", "?" or "#"', (value) => typeof value === 'string' && !/[*?#]/.test(value)],
  metadata: aFunction,
  cacheControl: ['the value of a header', (value) => typeof value === 'string' && /^[\t -~]+$/.test(value)],
  download: either(aBoolean, aNonEmptyString),
  types: [
    "an object of extensions and media types, such as { glsl: 'text/plain' }",
    (value) => isRecord(value) && Object.values(value).every(wellFormedType),
  ],
  index: either(oneOrMore(aFilename), aBoolean),
  extensions: either(oneOrMore(aNonEmptyString), oneOf(false)),
  dotfiles: oneOf('allow', 'deny', 'ignore'),
  redirect: aBoolean,
  preCompressed: aBoolean,
  compress: aBoolean,
  siteFiles: aBoolean,
  list: aBoolean,
  listFormat: oneOf('html', 'json'),
  zipFolders: aBoolean,
  fallback: aNonEmptyString,
  notFound: aNonEmptyString,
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
  logLevel: aNonEmptyString,
  routeOptions: [
    'an object of route options other than "method", "url" and "handler"',
    (value) => isRecord(value) && !['method', 'url', 'path', 'handler'].some((name) => name in value),
  ],
  ...RESPONSE_RULES,
}

/** The options that are valid without `root` or `store`. In that case, the plugin only adds `reply.sendContent`. */
const OPTIONS_WITHOUT_ROUTES = new Set(['types', 'compress', 'prefix', 'logLevel', ...Object.keys(RESPONSE_RULES)])

/** Throws if an option is invalid, or if it cannot apply together with the other options. */
export function checkPluginOptions(options: ServeContentOptions): void {
  checkOptions(options, PLUGIN_RULES)
  if (options.root && options.store) throw new InvalidOption('root', 'cannot be used together with "store"')
  for (const name of ['list', 'zipFolders'] as const) {
    if (options[name] && typeof options.store === 'object' && ![options.store].flat().every(({ browse }) => browse)) {
      const stores = Array.isArray(options.store) ? 'every store to have' : 'a store that has'
      throw new InvalidOption(name, `needs ${stores} a browse() method`)
    }
  }
  for (const name of ['allowOutsideLinks', 'inlineReads'] as const) {
    if (options.store && options[name] !== undefined)
      throw new InvalidOption(name, 'needs "root"; give it to the store')
  }
  if (options.root || options.store) return
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || OPTIONS_WITHOUT_ROUTES.has(name)) continue
    throw new InvalidOption(name, 'needs "root" or "store"')
  }
}

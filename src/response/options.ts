import { parse as parseDuration } from '@lukeed/ms'
import type { FastifyReply, FastifyRequest, LogLevel, RouteShorthandOptions } from 'fastify'
import type { AnyContent, Awaitable, Metadata, Store } from '../content/types.ts'
import { InvalidOption } from '../errors.ts'
import { type CustomTypes, toCustomTypes } from '../media-type/named.ts'
import { wellFormedType } from '../media-type/stored.ts'
import {
  aBoolean,
  aFunction,
  anObject,
  aPath,
  aStore,
  aText,
  checkOption,
  checkOptions,
  either,
  isRecord,
  oneOf,
  oneOrMore,
  type Rule,
  type Rules,
} from '../option-rules.ts'

export type Source = AnyContent | Uint8Array | Blob | undefined | null

interface ResponseOptions {
  /** How long clients may reuse a response without asking: milliseconds, or a text such as `'30d'`. At most a year. */
  maxAge?: number | string
  /** With `maxAge`: stops browsers from revalidating on reload. For URLs whose content never changes. */
  immutable?: boolean
  /**
   * Which HTML, SVG and XML may run no script: that which neither its stored type nor its name declared
   * (`'sniffed'`, the default), all of it (`'always'`, for untrusted uploads), or none (`'never'`).
   */
  sandbox?: 'sniffed' | 'always' | 'never'
}

export interface SendContentOptions extends Metadata, ResponseOptions {
  /** Makes browsers save the content: under its own name, or the one given here. */
  download?: boolean | string
}

export interface ServeContentOptions extends ResponseOptions {
  /** The folder to serve. Of several, the first that has the file serves it. */
  root?: string | URL | (string | URL)[]
  /** The store to serve, in place of `root`. It is closed with the app. */
  store?: Store
  /** Where the routes are mounted. Default `/`. */
  prefix?: string
  /** Stored metadata from your own database. It outranks what the store knows. */
  metadata?(key: string, request: FastifyRequest): Awaitable<Metadata | undefined | null>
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
  /** Lists folders that have no index, as HTML or JSON. */
  list?: boolean
  /** The key of a single-page app's page, which answers navigations to anything that is not found. */
  fallback?: string
  /** Honours `?filename=` and `?download=true`. */
  query?: boolean
  /** Return `false` for a 404. `pathName` starts with a slash; `root` is empty for stores that are no folder. */
  allowedPath?(pathName: string, root: string, request: FastifyRequest): Awaitable<boolean>
  /** Runs just before the headers are sent. `path` is the file's path, or the key in other stores. */
  setHeaders?(reply: FastifyReply, path: string, stat: { size?: number; mtime?: Date; mtimeMs?: number }): void
  constraints?: RouteShorthandOptions['constraints']
  logLevel?: LogLevel
}

/** The options that shape any response, in the form in which they are used. */
export interface Settings {
  types?: CustomTypes
  sandbox: NonNullable<ResponseOptions['sandbox']>
  /** In milliseconds. */
  maxAge?: number
  immutable: boolean
}

export const DEFAULT_SETTINGS: Settings = { sandbox: 'sniffed', immutable: false }

const RESPONSE_RULES: Rules<ResponseOptions> = {
  maxAge: ["milliseconds or a duration such as '30d'", (value) => Number(toMilliseconds(value)) >= 0],
  immutable: aBoolean,
  sandbox: oneOf('sniffed', 'always', 'never'),
}

const aFilename: Rule = ['a filename', (value) => aText[1](value) && !String(value).startsWith('/')]

const PLUGIN_RULES: Rules<ServeContentOptions> = {
  root: [oneOrMore(aPath)[0], (value) => [value].flat().length > 0 && oneOrMore(aPath)[1](value)],
  store: aStore,
  prefix: ['a URL path without "*", "?" or "#"', (value) => typeof value === 'string' && !/[*?#]/.test(value)],
  metadata: aFunction,
  types: [
    "an object of extensions and media types, such as { glsl: 'text/plain' }",
    (value) => isRecord(value) && Object.values(value).every(wellFormedType),
  ],
  index: either(oneOrMore(aFilename), aBoolean),
  extensions: either(oneOrMore(aText), oneOf(false)),
  dotfiles: oneOf('allow', 'deny', 'ignore'),
  redirect: aBoolean,
  preCompressed: aBoolean,
  list: aBoolean,
  fallback: aText,
  query: aBoolean,
  allowedPath: aFunction,
  setHeaders: aFunction,
  constraints: anObject,
  logLevel: aText,
  ...RESPONSE_RULES,
}

const WITHOUT_ROUTES = new Set(['types', 'prefix', 'logLevel', ...Object.keys(RESPONSE_RULES)])

export function checkPluginOptions(options: ServeContentOptions): void {
  checkOptions(options, PLUGIN_RULES)
  if (options.root && options.store) throw new InvalidOption('root', 'cannot be used together with "store"')
  if (options.list && options.store && !options.store.browse) {
    throw new InvalidOption('list', 'needs a store that has a browse() method')
  }
  if (options.root || options.store) return
  for (const [name, value] of Object.entries(options)) {
    if (value !== undefined && !WITHOUT_ROUTES.has(name)) throw new InvalidOption(name, 'needs "root" or "store"')
  }
}

/** Unknown fields are let through, so that a database row can serve as metadata. */
export function checkSendOptions(options: SendContentOptions): void {
  for (const [name, rule] of Object.entries(RESPONSE_RULES)) {
    const value = options[name as keyof ResponseOptions]
    if (value !== undefined) checkOption(name, value, rule)
  }
}

export function withOptions(settings: Settings, options: ResponseOptions, types?: Record<string, string>): Settings {
  return {
    types: types ? new Map([...(settings.types ?? []), ...toCustomTypes(types)]) : settings.types,
    sandbox: options.sandbox ?? settings.sandbox,
    maxAge: toMilliseconds(options.maxAge) ?? settings.maxAge,
    immutable: options.immutable ?? settings.immutable,
  }
}

function toMilliseconds(duration: unknown): number | undefined {
  if (typeof duration !== 'string') return typeof duration === 'number' ? duration : undefined
  // The parser takes a zero for no duration at all.
  return /^0+ *[a-z]*$/i.test(duration) ? 0 : parseDuration(duration)
}

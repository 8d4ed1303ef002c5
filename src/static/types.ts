// Declares the public types of the @fastify/static replacement, under the names that @fastify/static uses.

import type { Stats } from 'node:fs'
import type { FastifyReply, FastifyRequest, LogLevel, RegisterOptions, RouteOptions } from 'fastify'

/** The options that a registration sets, and that a single call of `sendFile` or `download` may override. */
export interface SendOptions {
  /** Set this to `false` to ignore the Range header. */
  acceptRanges?: boolean
  /** Set this to `false` to send no Cache-Control, unless you set the header yourself. */
  cacheControl?: boolean
  /** Set this to `false` to send no Content-Type, unless you set the header yourself. */
  contentType?: boolean
  /**
   * How to treat names that start with a dot: `'allow'` serves them, `'deny'` responds with 403, and `'ignore'`, the
   * default, responds with 404.
   */
  dotfiles?: 'allow' | 'deny' | 'ignore'
  etag?: boolean
  /** Extensions to try, in order, when a name without an extension is not found. */
  extensions?: string[]
  immutable?: boolean
  /** The file that a folder's URL serves. The default is `index.html`. */
  index?: string[] | string | false
  lastModified?: boolean
  /**
   * The cache lifetime, in milliseconds or as a string such as `'30d'`. The default is 0, and the maximum is a year.
   */
  maxAge?: string | number
  /** Runs after the file has been chosen. An error that this callback throws goes to the error handler. */
  onFile?: (path: string, stat: Stats) => void | Promise<void>
  /** Adds routes for dotfiles too. This applies only with `wildcard: false`. */
  serveDotFiles?: boolean
}

/**
 * A summary of a folder's contents. The `total` fields include every depth. The other counts include only direct
 * children.
 */
export interface ExtendedInformation {
  fileCount: number
  totalFileCount: number
  folderCount: number
  totalFolderCount: number
  totalSize: number
  /** The modification time of the newest file, in milliseconds since the epoch. */
  lastModified: number
}

export interface ListFile {
  href: string
  name: string
  stats: Stats
}

export interface ListDir extends ListFile {
  extendedInfo?: ExtendedInformation
}

export type ListRender = (dirs: ListDir[], files: ListFile[]) => string
export type ListJsonRender = (dirs: ListDir[], files: ListFile[]) => unknown

export interface ListOptions {
  /**
   * File names that act as URLs for their folder's listing. For example, with `['index']`, a request for `/docs/index`
   * gets the listing of `/docs/`, unless a file `/docs/index` exists.
   */
  names?: string[]
  extendedFolderInfo?: boolean
  jsonFormat?: 'names' | 'extended'
  renderJson?: ListJsonRender
}

export interface ListOptionsJsonFormat extends ListOptions {
  format: 'json'
  /** Renders the listing for requests with `?format=html`. */
  render?: ListRender
}

export interface ListOptionsHtmlFormat extends ListOptions {
  format: 'html'
  render: ListRender
}

export type Root = string | string[] | URL | URL[]

export type RootOptions = { serve: true; root: Root } | { serve?: false; root?: Root }

interface PluginOptions extends SendOptions, Omit<RegisterOptions, 'logLevel'> {
  prefix?: string
  /** Keeps the plugin from adding a trailing slash to `prefix`. */
  prefixAvoidTrailingSlash?: boolean
  /** Set this to `false` to add neither `sendFile` nor `download`. Only one registration may add them. */
  decorateReply?: boolean
  /** Set this to `false` to show the routes in @fastify/swagger's documents. */
  schemaHide?: boolean
  /** Runs just before the headers are sent. */
  setHeaders?: (reply: FastifyReply, path: string, stat: Stats) => void
  /** Redirects `/docs` to `/docs/`. */
  redirect?: boolean
  /**
   * Set this to `false` to add one route for each file that exists at startup, instead of one wildcard route. The app
   * can then define its own `/*` route.
   */
  wildcard?: boolean
  /** Globs for the files that get no route. This applies only with `wildcard: false`. */
  globIgnore?: string[]
  list?: boolean | ListOptionsJsonFormat | ListOptionsHtmlFormat
  /**
   * Decides whether a path may be served. Return `false` for a 404. It is called for the requested path, and again if
   * an index or an extension changes that path.
   */
  allowedPath?: (pathName: string, root: string | undefined, request: FastifyRequest) => boolean
  /** Serves `name.br`, `name.gz` or `name.deflate` in place of `name` to clients that accept the content coding. */
  preCompressed?: boolean
  /** Suppresses the warning about a root that does not exist. */
  suppressWarning?: boolean
  constraints?: RouteOptions['constraints']
  logLevel?: LogLevel
}

export type FastifyStaticOptions = PluginOptions & RootOptions

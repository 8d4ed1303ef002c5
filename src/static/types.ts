import type { Stats } from 'node:fs'
import type { FastifyReply, FastifyRequest, LogLevel, RegisterOptions, RouteOptions } from 'fastify'

/** What a registration sets, and one call of `sendFile` or `download` may set otherwise. */
export interface SendOptions {
  /** With `false`, Range is ignored. */
  acceptRanges?: boolean
  /** With `false`, the only Cache-Control is one that you set. */
  cacheControl?: boolean
  /** With `false`, the only Content-Type is one that you set. */
  contentType?: boolean
  /** Names that start with a dot: served, 403 or (the default) 404. */
  dotfiles?: 'allow' | 'deny' | 'ignore'
  etag?: boolean
  /** Tried in turn where a name without an extension is not found. */
  extensions?: string[]
  immutable?: boolean
  /** What a folder's URL serves. Default `index.html`. */
  index?: string[] | string | false
  lastModified?: boolean
  /** Milliseconds, or a text such as `'30d'`. Default 0, at most a year. */
  maxAge?: string | number
  /** Runs once the file is chosen. What it throws goes to the error handler. */
  onFile?: (path: string, stat: Stats) => void | Promise<void>
  /** With `wildcard: false`, gives dotfiles routes too. */
  serveDotFiles?: boolean
}

/** What a folder holds: directly, and (`total`) at any depth. */
export interface ExtendedInformation {
  fileCount: number
  totalFileCount: number
  folderCount: number
  totalFolderCount: number
  totalSize: number
  /** Of the newest file, in epoch milliseconds. */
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
  /** Names that give their folder's listing where no such file exists. */
  names?: string[]
  extendedFolderInfo?: boolean
  jsonFormat?: 'names' | 'extended'
  renderJson?: ListJsonRender
}

export interface ListOptionsJsonFormat extends ListOptions {
  format: 'json'
  /** For requests with `?format=html`. */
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
  /** Adds no slash to `prefix`. */
  prefixAvoidTrailingSlash?: boolean
  /** With `false`, adds neither `sendFile` nor `download`, which only one registration may. */
  decorateReply?: boolean
  /** With `false`, @fastify/swagger shows the routes. */
  schemaHide?: boolean
  /** Runs just before the headers are sent. */
  setHeaders?: (reply: FastifyReply, path: string, stat: Stats) => void
  /** Sends `/docs` to `/docs/`. */
  redirect?: boolean
  /** With `false`, each file that exists at the start gets a route of its own, and `/*` stays free. */
  wildcard?: boolean
  /** With `wildcard: false`, the files that get no route. */
  globIgnore?: string[]
  list?: boolean | ListOptionsJsonFormat | ListOptionsHtmlFormat
  /** Return `false` for a 404. Asked about the requested path, and again if an index or extension changes it. */
  allowedPath?: (pathName: string, root: string | undefined, request: FastifyRequest) => boolean
  /** Serves `name.br`, `name.gz` or `name.deflate` in place of `name` to clients that take it. */
  preCompressed?: boolean
  /** Logs nothing about a root that does not exist. */
  suppressWarning?: boolean
  constraints?: RouteOptions['constraints']
  logLevel?: LogLevel
}

export type FastifyStaticOptions = PluginOptions & RootOptions

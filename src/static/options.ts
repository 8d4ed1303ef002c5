// Validates the options of the @fastify/static replacement and applies their defaults. Unknown options are allowed, as
// in @fastify/static, because frameworks pass their own options along.

import { statSync } from 'node:fs'
import { STATUS_CODES } from 'node:http'
import { isAbsolute } from 'node:path'
import createError from '@fastify/error'
import { parse as parseDuration } from '@lukeed/ms'
import type { FastifyBaseLogger } from 'fastify'
import { formatLifetime } from '../core/http/cache-control.ts'
import { toPath } from '../stores/shared/file.ts'
import type { FastifyStaticOptions, SendOptions } from './types.ts'

/**
 * The plugin's errors. They keep the codes and messages of @fastify/static, because apps test for those codes and
 * messages.
 */
export const errors = {
  FST_STATIC_INVALID_OPTION: createError('FST_STATIC_INVALID_OPTION', '"%s" option %s'),
  FST_STATIC_INVALID_OPTION_VALUE: createError('FST_STATIC_INVALID_OPTION_VALUE', '"%s" option %s', 500, TypeError),
  FST_STATIC_MULTIROOT_LIST_CONFLICT: createError(
    'FST_STATIC_MULTIROOT_LIST_CONFLICT',
    'multi-root with list option is not supported',
    500,
    TypeError,
  ),
  FST_STATIC_INVALID_REDIRECT_URL: createError('FST_STATIC_INVALID_REDIRECT_URL', 'Invalid redirect URL: "%s"', 400),
  FST_STATIC_FORBIDDEN_PATH: createError('FST_STATIC_FORBIDDEN_PATH', 'Forbidden', 403),
}

/** Creates an error in the shape of the http-errors package, which @fastify/static uses for all other refusals. */
export function httpError(status: number, headers?: Record<string, unknown>): Error {
  return Object.assign(new Error(STATUS_CODES[status]), { status, statusCode: status, expose: true, headers })
}

const { FST_STATIC_INVALID_OPTION: InvalidOption, FST_STATIC_INVALID_OPTION_VALUE: InvalidValue } = errors

/** `SendOptions` with their defaults applied, in the form that requests use. */
export interface SendSettings extends Pick<SendOptions, 'onFile'> {
  acceptRanges: boolean
  contentType: boolean
  etag: boolean
  lastModified: boolean
  cacheControl: string | undefined
  dotfiles: NonNullable<SendOptions['dotfiles']>
  indexes: string[]
  extensions: string[]
}

/** Applies the defaults to `options`. Throws if `dotfiles`, `index` or `extensions` is invalid. */
export function toSendSettings(options: SendOptions): SendSettings {
  const { acceptRanges = true, cacheControl = true, contentType = true, etag = true, lastModified = true } = options
  const dotfiles = options.dotfiles ?? 'ignore'
  if (!['allow', 'deny', 'ignore'].includes(dotfiles)) {
    throw new InvalidValue('dotfiles', 'must be "allow", "deny" or "ignore"')
  }
  return {
    acceptRanges,
    contentType,
    etag,
    lastModified,
    cacheControl: cacheControl ? lifetimeOf(options) : undefined,
    dotfiles,
    indexes: toNames('index', options.index ?? 'index.html'),
    extensions: toNames('extensions', options.extensions ?? []),
    onFile: options.onFile,
  }
}

/** Returns the Cache-Control value for `maxAge` and `immutable`. An invalid or negative `maxAge` counts as 0. */
function lifetimeOf({ maxAge, immutable }: SendOptions): string {
  const maxAgeMs = typeof maxAge === 'string' ? parseDuration(maxAge) : Number(maxAge)
  return formatLifetime(Math.max(maxAgeMs || 0, 0), Boolean(immutable))
}

function toNames(option: string, value: string | string[] | false): string[] {
  const names = value === false ? [] : [value].flat()
  if (names.every((name) => typeof name === 'string')) return names
  throw new InvalidValue(option, 'must be a string, an array of strings or false')
}

/** Validates `root` and returns it as a list of paths. The list is empty if the plugin only adds the decorators. */
export function checkRoots({ root, serve, suppressWarning }: FastifyStaticOptions, log: FastifyBaseLogger): string[] {
  if (root === undefined && serve === false) return []
  if (root === undefined) throw new InvalidOption('root', 'is required')
  const roots = [root].flat().map(toPath)
  if (roots.length === 0) throw new InvalidOption('root', 'array requires one or more paths')
  if (new Set(roots).size < roots.length) throw new InvalidOption('root', 'array contains duplicate paths')
  for (const path of roots) {
    if (typeof path !== 'string') {
      throw new InvalidValue('root', Array.isArray(root) ? 'must be a string' : 'must be a string or array of strings')
    }
    if (!isAbsolute(path)) throw new InvalidOption('root', 'must be an absolute path')
    const stats = statSync(path, { throwIfNoEntry: false })
    if (stats && !stats.isDirectory()) throw new InvalidOption('root', 'must be a directory')
    if (!stats && !suppressWarning) log.warn(`"root" path "${path}" must exist`)
  }
  return roots
}

/** Throws the error that @fastify/static would throw for an invalid `setHeaders`, `wildcard` or `list`. */
export function checkStaticOptions({ root, serve, setHeaders, wildcard, list }: FastifyStaticOptions): void {
  if (setHeaders !== undefined && typeof setHeaders !== 'function') {
    throw new InvalidValue('setHeaders', 'must be a function')
  }
  if (serve !== false && wildcard && wildcard !== true) throw new InvalidValue('wildcard', 'must be a boolean')
  if (list && Array.isArray(root)) throw new errors.FST_STATIC_MULTIROOT_LIST_CONFLICT()
  if (!list || list === true) return

  const { format, names, jsonFormat, render } = list
  if (format && !['json', 'html'].includes(format)) throw new InvalidValue('list.format', 'must be json or html')
  if (names && !Array.isArray(names)) throw new InvalidValue('list.names', 'must be an array')
  if (!['names', 'extended'].includes(jsonFormat ?? 'names')) {
    throw new InvalidValue('list.jsonFormat', 'must be names or extended')
  }
  if (format === 'html' && typeof render !== 'function') {
    throw new InvalidValue('list.render', 'must be a function and is required with html format')
  }
}

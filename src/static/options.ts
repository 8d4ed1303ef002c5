// Unknown options are let through, as @fastify/static does: frameworks pass on their own.

import { statSync } from 'node:fs'
import { STATUS_CODES } from 'node:http'
import { isAbsolute } from 'node:path'
import createError from '@fastify/error'
import { parse as parseDuration } from '@lukeed/ms'
import type { FastifyBaseLogger } from 'fastify'
import { formatLifetime } from '../core/http/cache-control.ts'
import { toPath } from '../stores/shared/file.ts'
import type { FastifyStaticOptions, SendOptions } from './types.ts'

/** Under the codes and messages of @fastify/static, which apps test for. */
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

/** In the shape of the http-errors package, in which @fastify/static reports all other refusals. */
export function httpError(status: number, headers?: Record<string, unknown>): Error {
  return Object.assign(new Error(STATUS_CODES[status]), { status, statusCode: status, expose: true, headers })
}

const { FST_STATIC_INVALID_OPTION: InvalidOption, FST_STATIC_INVALID_OPTION_VALUE: InvalidValue } = errors

/** `SendOptions` with their defaults, in the form in which each request uses them. */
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

function lifetimeOf({ maxAge, immutable }: SendOptions): string {
  const milliseconds = typeof maxAge === 'string' ? parseDuration(maxAge) : Number(maxAge)
  return formatLifetime(Math.max(milliseconds || 0, 0), Boolean(immutable))
}

function toNames(option: string, value: string | string[] | false): string[] {
  const names = value === false ? [] : [value].flat()
  if (names.every((name) => typeof name === 'string')) return names
  throw new InvalidValue(option, 'must be a string, an array of strings or false')
}

/** The registration's roots as paths; none where it only adds the decorators. */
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

export function checkOptions({ root, serve, setHeaders, wildcard, list }: FastifyStaticOptions): void {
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

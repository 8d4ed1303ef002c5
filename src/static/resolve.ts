// From a path to a file, a listing or a redirect, by the rules of @fastify/static.

import { isAbsolute, posix, sep } from 'node:path'
import type { FastifyReply } from 'fastify'
import type { Content } from '../core/content/types.ts'
import { stopHooks } from '../core/fastify/reply.ts'
import { deliver, MAX_REOPENS, NOT_FOUND, type Resolution } from '../core/response/deliver.ts'
import { type Coding, findCopy } from '../core/response/encoding.ts'
import { Sender } from '../core/response/sender.ts'
import { beginFileExchange, type FileCall, type FileExchange, isListable, type Mount, open } from './call.ts'
import { listFolder } from './list.ts'
import { errors, httpError, toSendSettings } from './options.ts'
import { hasDotfile, isCanonical, withTrailingSlash } from './paths.ts'
import { type ChosenFile, select } from './select.ts'
import type { SendOptions } from './types.ts'

interface FileRequest {
  pathname: string
  roots: string[]
  options?: SendOptions
}

/** For the plugin's own routes. */
export function serveFile(mount: Mount, reply: FastifyReply, target: FileRequest): void {
  const exchange = beginFileExchange(reply)
  deliver(exchange, () => resolveInRoots(mount, exchange, target), MAX_REOPENS)
}

/** For the decorators, which any handler or hook may call. */
export function sendFile(
  mount: Mount,
  reply: FastifyReply,
  pathname: string,
  root: string | undefined,
  options: SendOptions | undefined,
): FastifyReply {
  if (Sender.isAnswered(reply)) {
    reply.log.warn('sendFile() ignored: this reply is already being answered')
    return reply
  }
  const roots = root ? [root].flat() : mount.roots
  serveFile(mount, stopHooks(reply), { pathname, roots, options })
  return reply
}

async function resolveInRoots(mount: Mount, exchange: FileExchange, target: FileRequest): Promise<Resolution> {
  const { roots, options } = target
  if (typeof target.pathname !== 'string') throw new TypeError('The path of the file must be a string')
  if (roots.length === 0 && !isAbsolute(target.pathname)) return NOT_FOUND
  const pathname = roots.length === 0 ? target.pathname.replaceAll(sep, '/') : target.pathname
  if (!isCanonical(pathname)) throw new errors.FST_STATIC_FORBIDDEN_PATH()

  const settings = options ? toSendSettings({ ...mount.options, ...options }) : mount.settings
  for (const root of roots.length > 0 ? roots : [undefined]) {
    const resolution = await resolve({ mount, exchange, settings, root, pathname })
    if (resolution) return resolution
  }
  return NOT_FOUND
}

const CODINGS: Coding[] = ['br', 'gzip', 'deflate']

/** `undefined` leaves the path to the next root. */
async function resolve(call: FileCall): Promise<Resolution | undefined> {
  const { pathname, settings, mount } = call
  if (mount.options.allowedPath && !(await isAllowed(call, pathname))) return NOT_FOUND
  if (settings.dotfiles !== 'allow' && hasDotfile(pathname)) {
    if (settings.dotfiles === 'deny') throw httpError(403)
    return NOT_FOUND
  }
  const found = await (pathname.endsWith('/') ? resolveFolder(call) : resolveName(call))
  return found ?? listByName(call)
}

async function resolveFolder(call: FileCall): Promise<Resolution | undefined> {
  const { pathname, settings, mount } = call
  if (settings.indexes.length > 0) return serveFirst(call, pathname, settings.indexes)
  if (!(await isListable(call, pathname))) return undefined
  if (!mount.options.list) throw httpError(403)
  return listFolder(call, pathname)
}

async function resolveName(call: FileCall): Promise<Resolution | undefined> {
  const { pathname, settings, mount, exchange } = call
  const found = await find(call, pathname)
  if (typeof found === 'object') return serve(call, found)
  if (!found) {
    return posix.extname(pathname) ? undefined : serveFirst(call, `${pathname}.`, settings.extensions)
  }
  if (mount.options.list) return list(call, pathname)
  const location = mount.options.redirect === true && withTrailingSlash(exchange.reply.request.url)
  if (location) return { kind: 'redirect', status: 301, location }
  // The folder may be guarded under its usual name.
  if (mount.options.allowedPath && !(await isAllowed(call, `${pathname}/`))) return NOT_FOUND
  return (await serveFirst(call, `${pathname}/`, settings.indexes)) ?? NOT_FOUND
}

function listByName(call: FileCall): Promise<Resolution> | undefined {
  const { pathname, mount } = call
  const names = typeof mount.options.list === 'object' ? mount.options.list.names : undefined
  const isFolder = pathname.endsWith('/')
  if (!names?.includes(posix.basename(pathname)) && !(isFolder && names?.includes('/'))) return undefined
  return list(call, pathname.slice(0, pathname.lastIndexOf('/') + 1))
}

async function list(call: FileCall, folder: string): Promise<Resolution> {
  return (await isListable(call, folder)) ? listFolder(call, folder) : NOT_FOUND
}

async function serveFirst(call: FileCall, stem: string, endings: string[]): Promise<Resolution | undefined> {
  for (const ending of endings) {
    const found = await find(call, posix.normalize(stem + ending))
    if (typeof found === 'object') return serve(call, found)
  }
  return undefined
}

async function serve(call: FileCall, file: ChosenFile): Promise<Resolution> {
  if (file.pathname !== call.pathname && !(await isAllowed(call, file.pathname))) return NOT_FOUND
  return select(call, file)
}

/** Opens a file and its best compressed copy. Either is enough. */
async function find(call: FileCall, pathname: string): Promise<ChosenFile | 'folder' | undefined> {
  const found = await open(call, pathname)
  const accepted = call.exchange.reply.request.headers['accept-encoding']
  // A client that names no coding is likeliest to know gzip.
  const named = accepted?.includes('gzip') ? accepted : accepted?.replaceAll('*', 'gzip')
  const openCopy = async (suffix: string): Promise<Content | undefined> => fileOf(await open(call, pathname + suffix))
  const copy = call.mount.options.preCompressed ? await findCopy(named, CODINGS, openCopy) : undefined
  const content = fileOf(found) ?? copy?.content
  return content ? { pathname, content, copy } : found && 'folder'
}

function fileOf(found: Content | 'folder' | undefined): Content | undefined {
  return found === 'folder' ? undefined : found
}

async function isAllowed({ mount, root, exchange }: FileCall, pathname: string): Promise<boolean> {
  const { allowedPath } = mount.options
  return !allowedPath || allowedPath(pathname, root, exchange.reply.request)
}

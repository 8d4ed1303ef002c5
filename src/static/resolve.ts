// Resolves a path to a file, a listing or a redirect, by the rules of @fastify/static.

import { isAbsolute, posix, sep } from 'node:path'
import type { FastifyReply } from 'fastify'
import type { Content } from '../core/content/types.ts'
import { stopHooks } from '../core/fastify/reply.ts'
import { deliver, MAX_REOPENS, NOT_FOUND, type Resolution } from '../core/response/deliver.ts'
import { type Coding, findCopy } from '../core/response/encoding.ts'
import { Sender } from '../core/response/sender.ts'
import { beginFileExchange, type FileCall, type FileExchange, isListable, type Mount, openPath } from './call.ts'
import { resolveListing } from './list.ts'
import { errors, httpError, toSendSettings } from './options.ts'
import { addTrailingSlash, hasDotfile, isCanonical } from './paths.ts'
import { type ChosenFile, selectFile } from './select.ts'
import type { SendOptions } from './types.ts'

interface FileRequest {
  pathname: string
  roots: string[]
  options?: SendOptions
}

/** Responds with the file that `target` names. The plugin's own routes call this directly. */
export function serveFile(mount: Mount, reply: FastifyReply, target: FileRequest): void {
  const exchange = beginFileExchange(reply)
  deliver(exchange, () => resolveInRoots(mount, exchange, target), MAX_REOPENS)
}

/**
 * Implements `reply.sendFile` and `reply.download`. Any handler or hook may call these methods, so a call is ignored if
 * the response has already begun. Otherwise the request's remaining hooks are stopped, and the file is sent.
 */
export function sendFile(
  mount: Mount,
  reply: FastifyReply,
  pathname: string,
  root: string | undefined,
  options: SendOptions | undefined,
): FastifyReply {
  if (Sender.hasResponseBegun(reply)) {
    reply.log.warn('sendFile() ignored: this reply is already being answered')
    return reply
  }
  const roots = root ? [root].flat() : mount.roots
  serveFile(mount, stopHooks(reply), { pathname, roots, options })
  return reply
}

/** Tries each root in order. Without any root, the path must be an absolute path on disk. */
async function resolveInRoots(mount: Mount, exchange: FileExchange, target: FileRequest): Promise<Resolution> {
  const { roots, options } = target
  if (typeof target.pathname !== 'string') throw new TypeError('The path of the file must be a string')
  if (roots.length === 0 && !isAbsolute(target.pathname)) return NOT_FOUND
  const pathname = roots.length === 0 ? target.pathname.replaceAll(sep, '/') : target.pathname
  if (!isCanonical(pathname)) throw new errors.FST_STATIC_FORBIDDEN_PATH()

  const settings = options ? toSendSettings({ ...mount.options, ...options }) : mount.settings
  for (const root of roots.length > 0 ? roots : [undefined]) {
    const resolution = await resolveInRoot({ mount, exchange, settings, root, pathname })
    if (resolution) return resolution
  }
  return NOT_FOUND
}

const CODINGS: Coding[] = ['br', 'gzip', 'deflate']

/** Resolves the path under one root. Returns `undefined` if the next root should be tried. */
async function resolveInRoot(call: FileCall): Promise<Resolution | undefined> {
  const { pathname, settings, mount } = call
  if (mount.options.allowedPath && !(await isAllowed(call, pathname))) return NOT_FOUND
  if (settings.dotfiles !== 'allow' && hasDotfile(pathname)) {
    if (settings.dotfiles === 'deny') throw httpError(403)
    return NOT_FOUND
  }
  const found = await (pathname.endsWith('/') ? resolveFolderPath(call) : resolveName(call))
  return found ?? listByName(call)
}

/**
 * Resolves a path that ends in a slash. The result is the folder's index, or the folder's listing if indexes are turned
 * off.
 */
async function resolveFolderPath(call: FileCall): Promise<Resolution | undefined> {
  const { pathname, settings, mount } = call
  if (settings.indexes.length > 0) return serveFirst(call, pathname, settings.indexes)
  if (!(await isListable(call, pathname))) return undefined
  if (!mount.options.list) throw httpError(403)
  return resolveListing(call, pathname)
}

/** Resolves a path without a trailing slash. Such a path may name a file, a file without its extension, or a folder. */
async function resolveName(call: FileCall): Promise<Resolution | undefined> {
  const { pathname, settings, mount, exchange } = call
  const found = await findFile(call, pathname)
  if (typeof found === 'object') return serveIfAllowed(call, found)
  if (!found) {
    return posix.extname(pathname) ? undefined : serveFirst(call, `${pathname}.`, settings.extensions)
  }
  if (mount.options.list) return listIfFolder(call, pathname)
  const location = mount.options.redirect === true && addTrailingSlash(exchange.reply.request.url)
  if (location) return { kind: 'redirect', status: 301, location }
  // Check the path with its slash too, because `allowedPath` may guard the folder under that spelling.
  if (mount.options.allowedPath && !(await isAllowed(call, `${pathname}/`))) return NOT_FOUND
  return (await serveFirst(call, `${pathname}/`, settings.indexes)) ?? NOT_FOUND
}

/** Returns the listing of the enclosing folder if the path's last segment is one of `list.names`. */
function listByName(call: FileCall): Promise<Resolution> | undefined {
  const { pathname, mount } = call
  const names = typeof mount.options.list === 'object' ? mount.options.list.names : undefined
  const isFolder = pathname.endsWith('/')
  if (!names?.includes(posix.basename(pathname)) && !(isFolder && names?.includes('/'))) return undefined
  return listIfFolder(call, pathname.slice(0, pathname.lastIndexOf('/') + 1))
}

async function listIfFolder(call: FileCall, folder: string): Promise<Resolution> {
  return (await isListable(call, folder)) ? resolveListing(call, folder) : NOT_FOUND
}

/** Serves the first existing file whose path is `stem` followed by one of `endings`. */
async function serveFirst(call: FileCall, stem: string, endings: string[]): Promise<Resolution | undefined> {
  for (const ending of endings) {
    const found = await findFile(call, posix.normalize(stem + ending))
    if (typeof found === 'object') return serveIfAllowed(call, found)
  }
  return undefined
}

/** Serves `file`. If an index or an extension has changed the path, `allowedPath` must allow the new path too. */
async function serveIfAllowed(call: FileCall, file: ChosenFile): Promise<Resolution> {
  if (file.pathname !== call.pathname && !(await isAllowed(call, file.pathname))) return NOT_FOUND
  return selectFile(call, file)
}

/** Opens a file and its best precompressed copy. The file counts as found if either exists. */
async function findFile(call: FileCall, pathname: string): Promise<ChosenFile | 'folder' | undefined> {
  const found = await openPath(call, pathname)
  const acceptEncoding = call.exchange.reply.request.headers['accept-encoding']
  // Treat `*` as gzip. If a client does not name its codings, gzip is the coding that it most likely supports.
  const explicitCodings = acceptEncoding?.includes('gzip') ? acceptEncoding : acceptEncoding?.replaceAll('*', 'gzip')
  const openCopy = async (suffix: string): Promise<Content | undefined> =>
    fileOf(await openPath(call, pathname + suffix))
  const copy = call.mount.options.preCompressed ? await findCopy(explicitCodings, CODINGS, openCopy) : undefined
  const content = fileOf(found) ?? copy?.content
  if (content) return { pathname, content, copy }
  return found === 'folder' ? 'folder' : undefined
}

function fileOf(found: Content | 'folder' | undefined): Content | undefined {
  return found === 'folder' ? undefined : found
}

async function isAllowed({ mount, root, exchange }: FileCall, pathname: string): Promise<boolean> {
  const { allowedPath } = mount.options
  return !allowedPath || allowedPath(pathname, root, exchange.reply.request)
}

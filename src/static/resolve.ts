// From a path under one root to a file, a listing or a redirect, by the rules of @fastify/static.
import { posix } from 'node:path'
import { preferredCodings } from '../http/negotiation.ts'
import { NOT_FOUND, type Resolution } from '../response/deliver.ts'
import { type Call, isListable, open } from './call.ts'
import { httpError } from './errors.ts'
import { listFolder } from './list.ts'
import { hasDotfile, withTrailingSlash } from './paths.ts'
import { type FoundFile, select } from './select.ts'

/** In the order in which they are preferred at equal q-values. */
const SUFFIXES: Record<string, string> = { br: '.br', gzip: '.gz', deflate: '.deflate' }

/** `undefined` leaves the path to the next root. */
export async function resolve(call: Call): Promise<Resolution | undefined> {
  const { pathname, settings, mount } = call
  if (mount.options.allowedPath && !(await isAllowed(call, pathname))) return NOT_FOUND
  if (settings.dotfiles !== 'allow' && hasDotfile(pathname)) {
    if (settings.dotfiles === 'deny') throw httpError(403)
    return NOT_FOUND
  }
  const found = await (pathname.endsWith('/') ? resolveFolder(call) : resolveName(call))
  return found ?? listByName(call)
}

async function resolveFolder(call: Call): Promise<Resolution | undefined> {
  const { pathname, settings, mount } = call
  if (settings.indexes.length > 0) return serveFirst(call, pathname, settings.indexes)
  if (!(await isListable(call, pathname))) return undefined
  if (!mount.options.list) throw httpError(403)
  return listFolder(call, pathname)
}

async function resolveName(call: Call): Promise<Resolution | undefined> {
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

function listByName(call: Call): Promise<Resolution> | undefined {
  const { pathname, mount } = call
  const names = typeof mount.options.list === 'object' ? mount.options.list.names : undefined
  const isFolder = pathname.endsWith('/')
  if (!names?.includes(posix.basename(pathname)) && !(isFolder && names?.includes('/'))) return undefined
  return list(call, pathname.slice(0, pathname.lastIndexOf('/') + 1))
}

async function list(call: Call, folder: string): Promise<Resolution> {
  return (await isListable(call, folder)) ? listFolder(call, folder) : NOT_FOUND
}

async function serveFirst(call: Call, stem: string, endings: string[]): Promise<Resolution | undefined> {
  for (const ending of endings) {
    const found = await find(call, posix.normalize(stem + ending))
    if (typeof found === 'object') return serve(call, found)
  }
  return undefined
}

async function serve(call: Call, file: FoundFile): Promise<Resolution> {
  if (file.pathname !== call.pathname && !(await isAllowed(call, file.pathname))) return NOT_FOUND
  return select(call, file)
}

/** Opens a file and its best compressed copy. Either is enough. */
async function find(call: Call, pathname: string): Promise<FoundFile | 'folder' | undefined> {
  const found = await open(call, pathname)
  const original = found === 'folder' ? undefined : found
  for (const coding of codingsOf(call)) {
    const copy = pathname + SUFFIXES[coding]
    const content = await open(call, copy)
    if (typeof content === 'object')
      return { pathname, sent: copy, content: original ?? content, variant: { content, coding } }
  }
  return typeof found === 'object' ? { pathname, sent: pathname, content: found } : found
}

function codingsOf({ mount, exchange }: Call): string[] {
  if (!mount.options.preCompressed) return []
  const accepted = exchange.reply.request.headers['accept-encoding']
  // A client that names no coding is likeliest to know gzip.
  return preferredCodings(
    accepted?.includes('gzip') ? accepted : accepted?.replaceAll('*', 'gzip'),
    Object.keys(SUFFIXES),
  )
}

async function isAllowed({ mount, root, exchange }: Call, pathname: string): Promise<boolean> {
  const { allowedPath } = mount.options
  return !allowedPath || allowedPath(pathname, root, exchange.reply.request)
}

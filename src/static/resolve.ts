// From a path under one root to a file, a listing or a redirect, by the rules of @fastify/static.
import { posix } from 'node:path'
import type { Content } from '../content/types.ts'
import { preferredCodings } from '../http/negotiation.ts'
import { NOT_FOUND, type Resolution } from '../response/deliver.ts'
import { type Call, locate } from './call.ts'
import { errors, httpError } from './errors.ts'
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
  if (!(await open(call, locate(call, pathname)))?.folderMarker) return undefined
  if (!mount.options.list) throw httpError(403)
  return list(call, pathname)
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
  if (location) return { kind: 'redirect', location }
  // The folder may be guarded under its usual name.
  if (mount.options.allowedPath && !(await isAllowed(call, `${pathname}/`))) return NOT_FOUND
  return serveFirst(call, `${pathname}/`, settings.indexes)
}

function listByName(call: Call): Promise<Resolution> | undefined {
  const { pathname, mount } = call
  const names = typeof mount.options.list === 'object' ? mount.options.list.names : undefined
  const isFolder = pathname.endsWith('/')
  if (!names?.includes(posix.basename(pathname)) && !(isFolder && names?.includes('/'))) return undefined
  return list(call, isFolder ? pathname : posix.dirname(pathname))
}

async function list(call: Call, folder: string): Promise<Resolution> {
  if (!(await open(call, locate(call, folder)))?.folderMarker) return NOT_FOUND
  await checkSpelling(call, folder === '.' ? '' : folder)
  return listFolder(call, folder)
}

async function serveFirst(call: Call, stem: string, endings: string[]): Promise<Resolution | undefined> {
  for (const ending of endings) {
    const found = await find(call, posix.normalize(stem + ending))
    if (typeof found === 'object') return serve(call, found)
  }
  return undefined
}

async function serve(call: Call, file: FoundFile): Promise<Resolution> {
  const { pathname, content, variant } = file
  const suffix = content === variant?.content ? SUFFIXES[variant.coding] : ''
  await checkSpelling(call, pathname + suffix, content.etag)
  if (pathname !== call.pathname && !(await isAllowed(call, pathname))) return NOT_FOUND
  return select(call, file)
}

/** Opens a file and its best compressed copy. Either is enough. */
async function find(call: Call, pathname: string): Promise<FoundFile | 'folder' | undefined> {
  const path = locate(call, pathname)
  const found = await open(call, path)
  const original = found?.folderMarker ? undefined : found
  // The root's own copy would lie outside it.
  for (const coding of pathname === '' ? [] : codingsOf(call)) {
    const content = await open(call, path + SUFFIXES[coding])
    if (!content || content.folderMarker) continue
    return { pathname, path: path + SUFFIXES[coding], content: original ?? content, variant: { content, coding } }
  }
  return original ? { pathname, path, content: original } : found && 'folder'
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

async function open({ mount, exchange }: Call, path: string): Promise<Content | undefined> {
  const content = await mount.files.open(path)
  if (content) exchange.disposables.own(content)
  return content
}

async function isAllowed({ mount, root, exchange }: Call, pathname: string): Promise<boolean> {
  const { allowedPath } = mount.options
  return !allowedPath || allowedPath(pathname, root, exchange.reply.request)
}

async function checkSpelling({ mount, root, guarded }: Call, pathname: string, etag?: string): Promise<void> {
  if (!guarded || !root || (await mount.files.isSpeltExactly(root, pathname, etag))) return
  throw new errors.FST_STATIC_FORBIDDEN_PATH()
}

// Opens keys in the stores of a site, each with its precompressed copy and its metadata.

import type { FastifyRequest } from 'fastify'
import { isPromise } from '../core/content/bytes.ts'
import { originOf } from '../core/content/description.ts'
import { isHidden } from '../core/content/keys.ts'
import type { AnyContent, Content, Origin, OwnStore, ReadHint } from '../core/content/types.ts'
import { toEntityTag, variantTag } from '../core/http/entity-tags.ts'
import { preferredCodings } from '../core/http/negotiation.ts'
import { readHint } from '../core/http/plan.ts'
import { queryOf } from '../core/http/url.ts'
import { adopt } from '../core/response/adopt.ts'
import { NOT_FOUND, type Resolution } from '../core/response/deliver.ts'
import { type Coding, type Copy, canDecode, decodeFor, findCopy } from '../core/response/encoding.ts'
import type { Selection } from '../core/response/representation.ts'
import { ignore } from '../util/waiting.ts'
import type { GuardedStore } from './guards.ts'
import type { Backend, Visit } from './site.ts'
import { queryValue } from './urls.ts'

const CODINGS: Coding[] = ['br', 'zstd', 'gzip']
/** How many levels of folders may have a not-found page of their own. Each costs a miss one more lookup. */
const MAX_NOT_FOUND_DEPTH = 4
const NO_BODY: ReadHint = { offset: 0, length: 0 }

/** The rules of `_redirects` and `_headers` as they are now, for each backend. */
export function readRules(visit: Visit): Promise<GuardedStore[]> {
  const { backends, exchange } = visit
  const readFrom = async (backend: Backend): Promise<GuardedStore> => {
    const openRuleFile = async (key: string, hint: ReadHint): Promise<AnyContent | undefined> => {
      // A failure over these files is no outage for the request's own key.
      const looking = { ...visit, encodedSlash: false, outage: visit.outage.fork() }
      const found = adopt({ own: ignore }, await open(looking, backend, key, hint, true))
      looking.outage.throwIfFailed()
      return found
    }
    const { store, root, files } = backend
    return { store, root, rules: await files.current(openRuleFile, exchange.context, exchange.reply.log) }
  }
  return Promise.all(backends.map(readFrom))
}

export type KeyLookup = Selection | { kind: 'miss'; folder: Origin['folder'] }

/** Opens `key` in the first backend that allows and has it, with its precompressed copy and its metadata. */
export async function lookUp(visit: Visit, key: string, backends = visit.backends): Promise<KeyLookup> {
  const { site, exchange } = visit
  const { request } = exchange.reply
  const { metadata, preCompressed } = site.options
  const takesCopies = preCompressed && preferredCodings(request.headers['accept-encoding'], CODINGS).length > 0
  let folder: Origin['folder']
  for (const backend of visit.link?.covers(key) === false ? [] : backends) {
    const allowed = backend.allows(key, request)
    if (!(isPromise(allowed) ? await allowed : allowed) || !exchange.open) continue

    // An original that held its connection while a copy waited for one could use them all up.
    const found = adopt(exchange, await open(visit, backend, key, takesCopies ? NO_BODY : undefined))
    const original = found && !originOf(found).folder ? found : undefined
    if (found && !original) folder = originOf(found).folder
    const copy = takesCopies && !original?.encoding ? await openCopy(visit, backend, key, original) : undefined
    const content = original ?? copy?.content ?? (preCompressed ? await openDecoded(visit, backend, key) : undefined)
    if (!content) continue

    const selection = select(visit, backend, key, content, copy)
    if (metadata) selection.stored = await metadata(key, request)
    return selection
  }
  return { kind: 'miss', folder }
}

function open(
  visit: Visit,
  { store }: Backend,
  key: string,
  hint?: ReadHint,
  holdsGuards = false,
): ReturnType<OwnStore['open']> {
  const { site, exchange, encodedSlash, outage } = visit
  const { method, url, headers, log } = exchange.reply.request
  const context = exchange.withSignal({
    hint: hint ?? readHint(method, headers),
    variant: store.variantOf?.(key, { query: queryOf(url).slice(1), headers }),
    log,
    dotfiles: site.options.dotfiles,
    encodedSlash,
    folderMarkers: true,
    reopens: true,
    holdsGuards,
  })
  return outage.open(store, key, context)
}

/** A copy that has no original, decoded for a client that does not take its coding. */
async function openDecoded(visit: Visit, backend: Backend, key: string): Promise<AnyContent | undefined> {
  const taken = preferredCodings(visit.exchange.reply.request.headers['accept-encoding'], CODINGS)
  const others = CODINGS.filter((coding) => !taken.includes(coding) && canDecode(coding))
  const copy = await openCopy(visit, backend, key, undefined, others.join())
  const decoded = copy && decodeFor('identity', copy.content, copy.coding)
  if (!decoded) return undefined
  const { etag, lastModified, cacheControl, type, encoding } = copy.content
  const described = { lastModified, cacheControl, type: encoding && type, origin: originOf(copy.content) }
  return { ...decoded, ...described, etag: etag && variantTag(toEntityTag(String(etag)), 'identity') }
}

async function openCopy(
  visit: Visit,
  backend: Backend,
  key: string,
  original: AnyContent | undefined,
  acceptEncoding = visit.exchange.reply.request.headers['accept-encoding'],
): Promise<Copy | undefined> {
  const { exchange } = visit
  return visit.outage.findExtra(original, (outage) =>
    findCopy(acceptEncoding, CODINGS, async (suffix) => {
      const content = adopt(exchange, await open({ ...visit, outage }, backend, key + suffix))
      if (!content || originOf(content).folder) return undefined
      return (await visit.guards?.refusalOf(key + suffix)) ? undefined : content
    }),
  )
}

function select(visit: Visit, backend: Backend, key: string, content: AnyContent, copy: Selection['copy']): Selection {
  const { site, exchange } = visit
  const { reply } = exchange
  const { query, setHeaders, cacheControl, download } = site.options
  return {
    kind: 'content',
    content,
    settings: site.settings,
    options: cacheControl === undefined && download === undefined ? undefined : { cacheControl, download },
    stored: undefined,
    ruled: site.headers?.ofContent(key),
    key,
    memo:
      (content as Partial<Content>).read?.memo ??
      (backend.store.variantOf ? undefined : site.memos.of(backend.mark + key, content)),
    copy,
    // Any URL may get this page, including one that a file will have after the next deployment.
    standsIn: key === site.fallback,
    saveAs: query ? saveAsFromQuery(reply.request) : undefined,
    onHeaders: setHeaders && (() => setHeaders(reply, backend.pathOf(key), statOf(copy?.content ?? content))),
  }
}

function saveAsFromQuery(request: FastifyRequest): Selection['saveAs'] {
  if (!request.url.includes('?')) return undefined
  const download = /^(true|1|)$/i.test(queryValue(request, 'download') ?? 'false')
  return { kind: download ? 'attachment' : undefined, filename: queryValue(request, 'filename') || undefined }
}

function statOf({ size, lastModified }: AnyContent): { size?: number; mtime?: Date; mtimeMs?: number } {
  return { size, mtime: lastModified, mtimeMs: lastModified?.getTime() }
}

/** Opens the first key that is `stem` with one of `endings`, where `stem` itself is allowed. */
export async function openFirst(visit: Visit, stem: string, endings: string[]): Promise<Selection | undefined> {
  if (endings.length === 0) return undefined
  const backends = await backendsAllowing(visit, stem)
  for (const ending of endings) {
    const found = await openFile(visit, stem + ending, backends)
    if (found) return found
  }
  return undefined
}

export async function openFile(visit: Visit, key: string, backends?: Backend[]): Promise<Selection | undefined> {
  const found = await lookUp(visit, key, backends)
  return found.kind === 'content' ? found : undefined
}

async function backendsAllowing({ backends, exchange }: Visit, key: string): Promise<Backend[]> {
  const allowed = await Promise.all(backends.map((backend) => backend.allows(key, exchange.reply.request)))
  return backends.filter((_, index) => allowed[index])
}

/** Whether any backend has the file or the folder `name`, whether or not this client may see it. */
export async function exists(visit: Visit, name: string): Promise<boolean> {
  const { exchange, site } = visit
  const looking = { ...visit, encodedSlash: false, outage: visit.outage.fork() }
  const keys = name.endsWith('/') ? [name.slice(0, -1), name] : ['', ...site.extensions].map((end) => name + end)
  for (const backend of visit.backends) {
    for (const key of keys) if (adopt(exchange, await open(looking, backend, key, NO_BODY))) return true
    looking.outage.throwIfFailed()
    const context = { signal: exchange.signal, dotfiles: site.options.dotfiles }
    if (name.endsWith('/') && (await backend.store.browse?.(name, context))) return true
  }
  return false
}

/** Whether another page may answer for `key`. */
export async function mayStandIn(visit: Visit, key: string): Promise<boolean> {
  if (visit.site.options.dotfiles !== 'allow' && isHidden(key)) return false
  return (await backendsAllowing(visit, key)).length > 0
}

/** The page for a miss at `key`. With `siteFiles`, it is the one in the nearest folder above `key`, as on other hosts. */
export async function openNotFound(visit: Visit, key: string): Promise<Selection | undefined> {
  const { notFound, options } = visit.site
  if (!notFound) return undefined
  const isByFolder = options.siteFiles && !options.notFound?.includes('/')
  const folders = isByFolder ? key.split('/', MAX_NOT_FOUND_DEPTH + 1).slice(0, -1) : []
  for (let depth = folders.length; depth >= 0; depth--) {
    const page = await unlessGuarded(visit, await openFile(visit, [...folders.slice(0, depth), notFound].join('/')))
    if (page) return page
  }
  return undefined
}

/** `page`, if this client may see it as the page of an error. */
export async function unlessGuarded({ guards }: Visit, page: Selection | undefined): Promise<Selection | undefined> {
  return page?.key !== undefined && (await guards?.hidesErrorPage(page.key)) ? undefined : page
}

export function asError(page: Selection | undefined, status: number): Resolution {
  if (!page) return NOT_FOUND
  return { ...page, status, standsIn: true, saveAs: undefined, options: { cacheControl: page.options?.cacheControl } }
}

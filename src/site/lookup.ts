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
import type { Backend, SiteRequest } from './site.ts'
import { queryValue } from './urls.ts'

const CODINGS: Coding[] = ['br', 'zstd', 'gzip']
/** How many levels of folders may have a not-found page of their own. Each costs a miss one more lookup. */
const MAX_NOT_FOUND_DEPTH = 4
const NO_BODY: ReadHint = { offset: 0, length: 0 }

/** The rules of `_redirects` and `_headers` as they are now, for each backend. */
export function readRules(siteRequest: SiteRequest): Promise<GuardedStore[]> {
  const { backends, scope } = siteRequest
  const readFrom = async (backend: Backend): Promise<GuardedStore> => {
    const openRuleFile = async (key: string, hint: ReadHint): Promise<AnyContent | undefined> => {
      // A failure over these files is no outage for the request's own key.
      const looking = { ...siteRequest, encodedSlash: false, outage: siteRequest.outage.fork() }
      const found = adopt({ own: ignore }, await open(looking, backend, key, hint, true))
      looking.outage.throwIfFailed()
      return found
    }
    const { store, root, files } = backend
    return { store, root, rules: await files.current(openRuleFile, scope.context, siteRequest.request.log) }
  }
  return Promise.all(backends.map(readFrom))
}

export type KeyLookup = Selection | { kind: 'miss'; folder: Origin['folder'] }

/** Opens `key` in the first backend that allows and has it, with its precompressed copy and its metadata. */
export async function lookUp(
  siteRequest: SiteRequest,
  key: string,
  backends = siteRequest.backends,
): Promise<KeyLookup> {
  const { site, request, scope } = siteRequest
  const { metadata, preCompressed } = site.options
  const takesCopies = preCompressed && preferredCodings(request.headers['accept-encoding'], CODINGS).length > 0
  let folder: Origin['folder']
  for (const backend of siteRequest.link?.covers(key) === false ? [] : backends) {
    const allowed = backend.allows(key, request)
    if (!(isPromise(allowed) ? await allowed : allowed) || !scope.isOpen) continue

    // An original that held its connection while a copy waited for one could use them all up.
    const found = adopt(scope, await open(siteRequest, backend, key, takesCopies ? NO_BODY : undefined))
    const original = found && !originOf(found).folder ? found : undefined
    if (found && !original) folder = originOf(found).folder
    const copy = takesCopies && !original?.encoding ? await openCopy(siteRequest, backend, key, original) : undefined
    const content =
      original ?? copy?.content ?? (preCompressed ? await openDecoded(siteRequest, backend, key) : undefined)
    if (!content) continue

    const selection = select(siteRequest, backend, key, content, copy)
    if (metadata) selection.hookMetadata = await metadata(key, request)
    return selection
  }
  return { kind: 'miss', folder }
}

function open(
  siteRequest: SiteRequest,
  { store }: Backend,
  key: string,
  hint?: ReadHint,
  holdsGuards = false,
): ReturnType<OwnStore['open']> {
  const { site, scope, encodedSlash, outage } = siteRequest
  const { method, url, headers, log } = siteRequest.request
  const context = scope.withSignal({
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
async function openDecoded(siteRequest: SiteRequest, backend: Backend, key: string): Promise<AnyContent | undefined> {
  const taken = preferredCodings(siteRequest.request.headers['accept-encoding'], CODINGS)
  const others = CODINGS.filter((coding) => !taken.includes(coding) && canDecode(coding))
  const copy = await openCopy(siteRequest, backend, key, undefined, others.join())
  const decoded = copy && decodeFor('identity', copy.content, copy.coding)
  if (!decoded) return undefined
  const { etag, lastModified, cacheControl, type, encoding } = copy.content
  const described = { lastModified, cacheControl, type: encoding && type, origin: originOf(copy.content) }
  return { ...decoded, ...described, etag: etag && variantTag(toEntityTag(String(etag)), 'identity') }
}

async function openCopy(
  siteRequest: SiteRequest,
  backend: Backend,
  key: string,
  original: AnyContent | undefined,
  acceptEncoding = siteRequest.request.headers['accept-encoding'],
): Promise<Copy | undefined> {
  const { scope } = siteRequest
  return siteRequest.outage.findExtra(original, (outage) =>
    findCopy(acceptEncoding, CODINGS, async (suffix) => {
      const content = adopt(scope, await open({ ...siteRequest, outage }, backend, key + suffix))
      if (!content || originOf(content).folder) return undefined
      return (await siteRequest.guards?.refusalOf(key + suffix)) ? undefined : content
    }),
  )
}

function select(
  siteRequest: SiteRequest,
  backend: Backend,
  key: string,
  content: AnyContent,
  copy: Selection['copy'],
): Selection {
  const { site } = siteRequest
  const { query, setHeaders, cacheControl, download } = site.options
  return {
    kind: 'content',
    content,
    settings: site.settings,
    options: cacheControl === undefined && download === undefined ? undefined : { cacheControl, download },
    hookMetadata: undefined,
    ruleHeaders: site.headers?.ofContent(key),
    key,
    memo:
      (content as Partial<Content>).read?.memo ??
      (backend.store.variantOf ? undefined : site.memos.of(backend.mark + key, content)),
    copy,
    // Any URL may get this page, including one that a file will have after the next deployment.
    isFallbackPage: key === site.fallback,
    saveAs: query ? saveAsFromQuery(siteRequest.request) : undefined,
    onHeaders: setHeaders && ((reply) => setHeaders(reply, backend.pathOf(key), statOf(copy?.content ?? content))),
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
export async function openFirst(
  siteRequest: SiteRequest,
  stem: string,
  endings: string[],
): Promise<Selection | undefined> {
  if (endings.length === 0) return undefined
  const backends = await backendsAllowing(siteRequest, stem)
  for (const ending of endings) {
    const found = await openFile(siteRequest, stem + ending, backends)
    if (found) return found
  }
  return undefined
}

export async function openFile(
  siteRequest: SiteRequest,
  key: string,
  backends?: Backend[],
): Promise<Selection | undefined> {
  const found = await lookUp(siteRequest, key, backends)
  return found.kind === 'content' ? found : undefined
}

async function backendsAllowing({ backends, request }: SiteRequest, key: string): Promise<Backend[]> {
  const allowed = await Promise.all(backends.map((backend) => backend.allows(key, request)))
  return backends.filter((_, index) => allowed[index])
}

/** Whether any backend has the file or the folder `name`, whether or not this client may see it. */
export async function exists(siteRequest: SiteRequest, name: string): Promise<boolean> {
  const { scope, site } = siteRequest
  const looking = { ...siteRequest, encodedSlash: false, outage: siteRequest.outage.fork() }
  const keys = name.endsWith('/') ? [name.slice(0, -1), name] : ['', ...site.extensions].map((end) => name + end)
  for (const backend of siteRequest.backends) {
    for (const key of keys) if (adopt(scope, await open(looking, backend, key, NO_BODY))) return true
    looking.outage.throwIfFailed()
    const context = { signal: scope.signal, dotfiles: site.options.dotfiles }
    if (name.endsWith('/') && (await backend.store.browse?.(name, context))) return true
  }
  return false
}

/** Whether another page may answer for `key`. */
export async function mayStandIn(siteRequest: SiteRequest, key: string): Promise<boolean> {
  if (siteRequest.site.options.dotfiles !== 'allow' && isHidden(key)) return false
  return (await backendsAllowing(siteRequest, key)).length > 0
}

/** The page for a miss at `key`. With `siteFiles`, it is the one in the nearest folder above `key`, as on other hosts. */
export async function openNotFound(siteRequest: SiteRequest, key: string): Promise<Selection | undefined> {
  const { notFound, options } = siteRequest.site
  if (!notFound) return undefined
  const isByFolder = options.siteFiles && !options.notFound?.includes('/')
  const folders = isByFolder ? key.split('/', MAX_NOT_FOUND_DEPTH + 1).slice(0, -1) : []
  for (let depth = folders.length; depth >= 0; depth--) {
    const page = await unlessGuarded(
      siteRequest,
      await openFile(siteRequest, [...folders.slice(0, depth), notFound].join('/')),
    )
    if (page) return page
  }
  return undefined
}

/** `page`, if this client may see it as the page of an error. */
export async function unlessGuarded(
  { guards }: SiteRequest,
  page: Selection | undefined,
): Promise<Selection | undefined> {
  return page?.key !== undefined && (await guards?.hidesErrorPage(page.key)) ? undefined : page
}

export function asError(page: Selection | undefined, status: number): Resolution {
  if (!page) return NOT_FOUND
  return {
    ...page,
    status,
    isFallbackPage: true,
    saveAs: undefined,
    options: { cacheControl: page.options?.cacheControl },
  }
}

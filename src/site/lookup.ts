// Opens keys in the stores of a site, together with their precompressed copies and their metadata. It also finds the
// pages for error responses.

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
/**
 * Folders down to this depth may have their own not-found page. The depth is limited because a miss costs one more
 * lookup for each level.
 */
const MAX_NOT_FOUND_DEPTH = 4
/** Tells a store that only the metadata is needed for now. */
const NO_BODY: ReadHint = { offset: 0, length: 0 }

/** Returns the current rules of `_redirects` and `_headers` for each backend. */
export function readRules(siteRequest: SiteRequest): Promise<Required<GuardedStore>[]> {
  const { backends, scope } = siteRequest
  const readFrom = async (backend: Backend): Promise<Required<GuardedStore>> => {
    const openRuleFile = async (key: string, hint: ReadHint): Promise<AnyContent | undefined> => {
      // Use a separate copy of the outage state. Otherwise a failure to read a rule file would count as an outage of
      // the origin, and the requested key would be looked up only in the cache.
      const sideRequest = { ...siteRequest, encodedSlash: false, outage: siteRequest.outage.fork() }
      const found = adopt({ own: ignore }, await openInBackend(sideRequest, backend, key, hint, true))
      if (!found && sideRequest.outage.hasFailedIn(backend.store)) sideRequest.outage.throwIfFailed()
      return found
    }
    const { store, root, files } = backend
    return { store, root, rules: await files.current(openRuleFile, scope.context, siteRequest.request.log) }
  }
  return Promise.all(backends.map(readFrom))
}

/** The result of looking up a key. For a miss, `folder` is set if a store reported that the key names a folder. */
export type KeyLookup = Selection | { kind: 'miss'; folder: Origin['folder'] }

/**
 * Opens `key` in the first backend that has the key and allows this request to read it. The result also holds the
 * file's precompressed copy, if one applies, and the result of the `metadata` hook.
 */
export async function lookUpKey(
  siteRequest: SiteRequest,
  key: string,
  backends = siteRequest.backends,
): Promise<KeyLookup> {
  const { site, request, scope } = siteRequest
  const { metadata, preCompressed } = site.options
  const acceptsCopies = preCompressed && preferredCodings(request.headers['accept-encoding'], CODINGS).length > 0
  let folder: Origin['folder']
  if (siteRequest.link?.covers(key) === false || siteRequest.guards?.excludesName(key)) return { kind: 'miss', folder }
  for (const backend of backends) {
    const verdict = backend.allows(key, request)
    const isAllowed = isPromise(verdict) ? await verdict : verdict
    if (!isAllowed || !scope.isOpen) continue

    // If a precompressed copy may be served, open the original without fetching its body. Otherwise the unread bodies
    // could occupy all the connections to an origin, and leave none for fetching the copies.
    const found = adopt(scope, await openInBackend(siteRequest, backend, key, acceptsCopies ? NO_BODY : undefined))
    const original = found && !originOf(found).folder ? found : undefined
    if (found && !original) folder = originOf(found).folder
    const copy = acceptsCopies && !original?.encoding ? await openCopy(siteRequest, backend, key, original) : undefined
    let content = original ?? copy?.content
    if (!content && preCompressed) content = await openDecoded(siteRequest, backend, key)
    if (!content) continue

    const selection = buildSelection(siteRequest, backend, key, content, copy)
    if (backend.health) prepareFailover(siteRequest, backend, selection)
    if (metadata) selection.hookMetadata = await metadata(key, request)
    return selection
  }
  return { kind: 'miss', folder }
}

/**
 * Opens `key` in one backend's store. If the store fails, and is a cache or one of a list, the failure is recorded in
 * `siteRequest.outage` and the result is a miss. Set `holdsGuards` when opening `_redirects` or `_headers`. The store
 * then throws if the file exists but cannot be served, because a miss would leave the site without its access rules.
 */
function openInBackend(
  siteRequest: SiteRequest,
  backend: Backend,
  key: string,
  hint?: ReadHint,
  holdsGuards = false,
): ReturnType<OwnStore['open']> {
  const { site, scope, encodedSlash, outage } = siteRequest
  const { method, url, headers, log } = siteRequest.request
  const context = scope.withSignal({
    hint: hint ?? readHint(method, headers),
    variant: backend.store.variantOf?.(key, { query: queryOf(url).slice(1), headers }),
    log,
    dotfiles: site.options.dotfiles,
    encodedSlash,
    folderMarkers: true,
    reopens: true,
    holdsGuards,
  })
  return outage.open(backend, key, context)
}

/**
 * Serves a file that exists only as a precompressed copy, in a coding that the client does not accept. Opens that copy
 * and returns its decompressed content.
 */
async function openDecoded(siteRequest: SiteRequest, backend: Backend, key: string): Promise<AnyContent | undefined> {
  const acceptedCodings = preferredCodings(siteRequest.request.headers['accept-encoding'], CODINGS)
  const decodableCodings = CODINGS.filter((coding) => !acceptedCodings.includes(coding) && canDecode(coding))
  const copy = await openCopy(siteRequest, backend, key, undefined, decodableCodings.join())
  const decoded = copy && decodeFor('identity', copy.content, copy.coding)
  if (!decoded) return undefined
  const { etag, lastModified, cacheControl, type, encoding } = copy.content
  const metadataOfCopy = { lastModified, cacheControl, type: encoding && type, origin: originOf(copy.content) }
  return { ...decoded, ...metadataOfCopy, etag: etag && variantTag(toEntityTag(String(etag)), 'identity') }
}

/** Opens the best precompressed copy of `key` that `acceptEncoding` accepts and the site's access rules allow. */
async function openCopy(
  siteRequest: SiteRequest,
  backend: Backend,
  key: string,
  original: AnyContent | undefined,
  acceptEncoding = siteRequest.request.headers['accept-encoding'],
): Promise<Copy | undefined> {
  const { scope } = siteRequest
  return siteRequest.outage.findExtra(backend.store, original, (outage) =>
    findCopy(acceptEncoding, CODINGS, async (suffix) => {
      const content = adopt(scope, await openInBackend({ ...siteRequest, outage }, backend, key + suffix))
      if (!content || originOf(content).folder) return undefined
      return (await siteRequest.guards?.refusalOf(key + suffix)) ? undefined : content
    }),
  )
}

/** Combines opened content with the site's options into the `Selection` from which the response is built. */
function buildSelection(
  siteRequest: SiteRequest,
  backend: Backend,
  key: string,
  content: AnyContent,
  copy: Selection['copy'],
): Selection {
  const { site } = siteRequest
  const { query, setHeaders, cacheControl, download } = site.options
  let memo = (content as Partial<Content>).read?.memo
  // For each key, `site.memos` caches facts such as the sniffed type. Skip that cache if the store has variants,
  // because one key can then have different contents.
  if (!backend.store.variantOf) memo ??= site.memos.of(backend.cacheKeyPrefix + key, content)
  return {
    kind: 'content',
    content,
    settings: site.settings,
    options: cacheControl === undefined && download === undefined ? undefined : { cacheControl, download },
    hookMetadata: undefined,
    ruleHeaders: site.headers?.contentHeadersFor(key),
    key,
    memo,
    copy,
    // Mark the fallback page so that it gets no freshness lifetime. It can be served at any URL, even a URL where the
    // next deployment puts a real file.
    isFallbackPage: key === site.fallback,
    saveAs: query ? saveAsFromQuery(siteRequest.request) : undefined,
    onHeaders: setHeaders && ((reply) => setHeaders(reply, backend.pathOf(key), statOf(copy?.content ?? content))),
  }
}

/** Marks a selection from a store that stands in for an earlier one, and lets the next store stand in for this one. */
function prepareFailover({ backends, outage }: SiteRequest, backend: Backend, selection: Selection): void {
  const index = backends.indexOf(backend)
  if (backends.slice(0, index).some(({ store }) => outage.hasFailedIn(store))) selection.standIn = `store${index + 1}`
  selection.failOver = (error) => outage.failOver(backend, error)
}

/** Returns the Content-Disposition settings given by the query parameters `download` and `filename`. */
function saveAsFromQuery(request: FastifyRequest): Selection['saveAs'] {
  if (!request.url.includes('?')) return undefined
  const download = /^(true|1|)$/i.test(queryValue(request, 'download') ?? 'false')
  return { kind: download ? 'attachment' : undefined, filename: queryValue(request, 'filename') || undefined }
}

/** Returns the part of `fs.Stats` that the `setHeaders` option receives. */
function statOf({ size, lastModified }: AnyContent): { size?: number; mtime?: Date; mtimeMs?: number } {
  return { size, mtime: lastModified, mtimeMs: lastModified?.getTime() }
}

/**
 * Returns the backends in groups, which take turns. Every key that a URL can stand for, such as `a`, `a.html` and
 * `a/index.html`, is tried in one group before any is tried in the next. Each store of a list is a group of its own, so
 * that an old release's `a.html` cannot hide the new release's `a/index.html`. Several roots are one group, like a
 * single merged folder.
 */
export function turnsOf({ site, backends }: SiteRequest): Backend[][] {
  return site.isStoreList ? backends.map((backend) => [backend]) : [backends]
}

/** Opens the first existing key of the form `stem + ending`. Only backends that allow `stem` itself are searched. */
export async function openFirst(
  siteRequest: SiteRequest,
  stem: string,
  endings: string[],
  candidates = siteRequest.backends,
): Promise<Selection | undefined> {
  if (endings.length === 0) return undefined
  const backends = await backendsAllowing(siteRequest, stem, candidates)
  for (const ending of endings) {
    const found = await openSiteFile(siteRequest, stem + ending, backends)
    if (found) return found
  }
  return undefined
}

/** Opens `key` as `lookUpKey` does, but returns `undefined` for a miss. */
export async function openSiteFile(
  siteRequest: SiteRequest,
  key: string,
  backends?: Backend[],
): Promise<Selection | undefined> {
  const found = await lookUpKey(siteRequest, key, backends)
  return found.kind === 'content' ? found : undefined
}

async function backendsAllowing({ request }: SiteRequest, key: string, backends: Backend[]): Promise<Backend[]> {
  const allowed = await Promise.all(backends.map((backend) => backend.allows(key, request)))
  return backends.filter((_, index) => allowed[index])
}

/** Returns whether any backend has the file or folder `name`, regardless of whether this client may see it. */
export async function existsInAnyBackend(siteRequest: SiteRequest, name: string): Promise<boolean> {
  const { scope, site } = siteRequest
  const sideRequest = { ...siteRequest, encodedSlash: false, outage: siteRequest.outage.fork() }
  const keys = name.endsWith('/') ? [name.slice(0, -1), name] : ['', ...site.extensions].map((end) => name + end)
  for (const backend of siteRequest.backends) {
    for (const key of keys) {
      const content = adopt(scope, await openInBackend(sideRequest, backend, key, NO_BODY))
      if (content) return true
    }
    sideRequest.outage.throwIfFailed()
    const context = { signal: scope.signal, dotfiles: site.options.dotfiles }
    if (name.endsWith('/') && (await backend.browse(name, context))) return true
  }
  return false
}

/**
 * Returns whether a fallback page or the target of a rewrite may be served in place of `key`. Returns false if `key` is
 * a hidden dotfile, or if no backend allows this request to read it.
 */
export async function allowsSubstitute(siteRequest: SiteRequest, key: string): Promise<boolean> {
  if (siteRequest.site.options.dotfiles !== 'allow' && isHidden(key)) return false
  return (await backendsAllowing(siteRequest, key, siteRequest.backends)).length > 0
}

/**
 * Opens the not-found page for a miss at `key`. If the `siteFiles` option is on, the page comes from the nearest folder
 * above `key` that has one, as on other static hosts.
 */
export async function openNotFound(siteRequest: SiteRequest, key: string): Promise<Selection | undefined> {
  const { notFound, options } = siteRequest.site
  if (!notFound) return undefined
  const isPerFolder = options.siteFiles && !options.notFound?.includes('/')
  const folders = isPerFolder ? key.split('/', MAX_NOT_FOUND_DEPTH + 1).slice(0, -1) : []
  for (let depth = folders.length; depth >= 0; depth--) {
    const pageKey = [...folders.slice(0, depth), notFound].join('/')
    const page = await unlessGuarded(siteRequest, await openSiteFile(siteRequest, pageKey))
    if (page) return page
  }
  return undefined
}

/** Returns `page` if the access rules let this client see it as an error page, and `undefined` otherwise. */
export async function unlessGuarded(
  { guards }: SiteRequest,
  page: Selection | undefined,
): Promise<Selection | undefined> {
  return page?.key !== undefined && (await guards?.hidesErrorPage(page.key)) ? undefined : page
}

/** Returns `page` as an error page with `status`, never as a download. Without a page, the result is "not found". */
export function asErrorPage(page: Selection | undefined, status: number): Resolution {
  if (!page) return NOT_FOUND
  return {
    ...page,
    status,
    isFallbackPage: true,
    saveAs: undefined,
    options: { cacheControl: page.options?.cacheControl },
  }
}

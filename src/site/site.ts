// One registration's stores and options, and the opening of one key in them.

import { join, posix } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { FastifyRequest } from 'fastify'
import { isPromise } from '../content/bytes.ts'
import { Memos, originOf } from '../content/description.ts'
import { isHidden, notFound } from '../content/keys.ts'
import type { AnyContent, Awaitable, Content, Origin, OwnStore, ReadHint } from '../content/types.ts'
import { within } from '../content/waiting.ts'
import { withDefaultLimits } from '../disk/file-cache.ts'
import { preferredCodings, withVary } from '../http/negotiation.ts'
import { readHint } from '../http/plan.ts'
import { queryOf } from '../http/url.ts'
import { aStore, checkOption } from '../option-rules.ts'
import { adopt } from '../response/adopt.ts'
import { type Coding, type Copy, findCopy } from '../response/encoding.ts'
import type { Exchange } from '../response/exchange.ts'
import type { Settings } from '../response/options.ts'
import type { Selection } from '../response/representation.ts'
import { directoryStore } from '../stores/directory/store.ts'
import { HeaderRules } from './header-rules.ts'
import type { ServeContentOptions } from './options.ts'
import { queryValue } from './urls.ts'

const CODINGS: Coding[] = ['br', 'zstd', 'gzip']
/** How many milliseconds an original that a cache can serve waits for word of its copies. */
const COPY_TIMEOUT = 3000
const NO_BODY: ReadHint = { offset: 0, length: 0 }

/** The options in the form in which each request uses them. */
export class Site {
  readonly options: ServeContentOptions
  readonly settings: Settings
  /** None where each request picks its store. */
  readonly backends: Backend[]
  readonly indexes: string[]
  /** Each with its dot. */
  readonly extensions: string[]
  readonly headers: HeaderRules | undefined
  /** The keys of these pages. */
  readonly fallback: string | undefined
  readonly notFound: string | undefined
  /** For stores whose content brings none. */
  readonly memos = new Memos()
  readonly #picked = new WeakMap<OwnStore, Backend>()

  constructor(options: ServeContentOptions, settings: Settings) {
    const { index = true, extensions } = options
    this.options = options
    this.settings = settings
    this.headers = options.headers && new HeaderRules(options.headers)
    this.fallback = options.fallback?.replace(/^\//, '')
    this.notFound = options.notFound?.replace(/^\//, '')
    this.backends = storesOf(options).map((store) => new Backend(store, options))
    this.indexes = index === true ? ['index.html'] : [index || []].flat()
    this.extensions = [extensions || []].flat().map((extension) => extension.replace(/^\.?/, '.'))
  }

  /** The backend for a store that a request has picked. */
  backendOf(store: OwnStore): Backend {
    checkOption('store', store, [`a function that gives ${aStore[0]}`, aStore[1]])
    const backend = this.#picked.get(store) ?? new Backend(store, this.options)
    this.#picked.set(store, backend)
    return backend
  }

  /** The headers that go on any response for one of `keys`, an error or a redirect too. */
  standingHeaders(...keys: string[]): Map<string, string> | undefined {
    const headers = this.headers?.standing(keys)
    if (!this.options.preCompressed) return headers
    return new Map(headers).set('vary', withVary(headers?.get('vary'), 'Accept-Encoding'))
  }
}

/** Several roots share the limits that one would have. */
function storesOf({ store, root = [], allowOutsideLinks, inlineReads }: ServeContentOptions): OwnStore[] {
  if (store) return typeof store === 'function' ? [] : [store]
  const roots = [root].flat()
  const options = { ...withDefaultLimits({ inlineReads }, roots.length), allowOutsideLinks }
  return roots.map((each) => directoryStore(each, options))
}

/** One store of a site, with the rules on what may be taken from it. */
export class Backend {
  static #count = 0
  readonly store: OwnStore
  /** Keeps what is remembered of its keys apart from that of other stores. */
  readonly mark = `${Backend.#count++} `
  /** The folder that the store's id names, or '' if it serves something else. */
  readonly #root: string
  readonly #options: ServeContentOptions

  constructor(store: OwnStore, options: ServeContentOptions) {
    this.store = store
    this.#root = store.id?.startsWith?.('file:') ? fileURLToPath(store.id) : ''
    this.#options = options
  }

  allows(key: string, request: FastifyRequest): Awaitable<boolean> {
    const { allowedPath, dotfiles = 'allow' } = this.#options
    if (dotfiles !== 'allow' && isHidden(key)) return notFound(key, 'it is hidden', request) ?? false
    if (!allowedPath) return true
    // An origin may read `a//b` as `a/b`, so both spellings must be allowed.
    const spellings = new Set([`/${key}`, posix.normalize(`/${key}`)])
    const verdicts = [...spellings].map((pathName) => allowedPath(pathName, this.#root, request))
    const judge = (all: unknown[]): boolean =>
      all.every(Boolean) || (notFound(key, 'allowedPath refused it', request) ?? false)
    return verdicts.some(isPromise) ? Promise.all(verdicts).then(judge) : judge(verdicts)
  }

  pathOf(key: string): string {
    return this.#root ? join(this.#root, key) : key
  }
}

/** One request to one site. */
export interface Visit {
  site: Site
  backends: Backend[]
  exchange: Exchange
  /** Whether the URL wrote a slash of the key as `%2F`. */
  encodedSlash: boolean
  /** Set once a cache has failed for this request. Its other keys are then only looked for in what the cache holds. */
  outage?: { error: unknown }
}

export type KeyLookup = Selection | { kind: 'miss'; folder: Origin['folder'] }

/** Opens `key` in the first backend that allows and has it, with its precompressed copy and its metadata. */
export async function lookUp(visit: Visit, key: string, backends = visit.backends): Promise<KeyLookup> {
  const { site, exchange } = visit
  const { request } = exchange.reply
  const { metadata, preCompressed } = site.options
  const takesCopies = preCompressed && preferredCodings(request.headers['accept-encoding'], CODINGS).length > 0
  let folder: Origin['folder']
  for (const backend of backends) {
    const allowed = backend.allows(key, request)
    if (!(isPromise(allowed) ? await allowed : allowed) || !exchange.open) continue

    // An original that held its connection while a copy waited for one could use them all up.
    const found = adopt(exchange, await open(visit, backend, key, takesCopies ? NO_BODY : undefined))
    const original = found && !originOf(found).folder ? found : undefined
    if (found && !original) folder = originOf(found).folder
    const copy = takesCopies && !original?.encoding ? await openCopy(visit, backend, key, original) : undefined
    const content = original ?? copy?.content
    if (!content) continue

    const selection = select(visit, backend, key, content, copy)
    if (metadata) selection.stored = await metadata(key, request)
    return selection
  }
  return { kind: 'miss', folder }
}

/** The failure of a cache's origin is kept for later, since another key may answer the request from the cache. */
function open(visit: Visit, { store }: Backend, key: string, hint?: ReadHint): ReturnType<OwnStore['open']> {
  const { site, exchange, encodedSlash, outage } = visit
  const { reply } = exchange
  const { method, url, headers, log } = reply.request
  let isFromCache = false
  const noteCacheStatus = (value: string): void => {
    isFromCache = true
    if (exchange.open && !outage) reply.header('cache-status', value)
  }
  const context = exchange.withSignal({
    hint: hint ?? readHint(method, headers),
    variant: store.variantOf?.(key, { query: queryOf(url).slice(1), headers }),
    log,
    dotfiles: site.options.dotfiles,
    encodedSlash,
    folderMarkers: true,
    reopens: true,
    cachedOnly: outage !== undefined,
    noteCacheStatus,
  })
  const opening = store.open(key, context)
  if (!isPromise(opening)) return opening
  return opening.then(undefined, (error) => {
    if (!isFromCache || !(Object(error).statusCode >= 500) || Object(error).refused) throw error
    visit.outage ??= { error }
    return undefined
  })
}

async function openCopy(visit: Visit, backend: Backend, key: string, original?: AnyContent): Promise<Copy | undefined> {
  const { exchange } = visit
  const { cacheStatus } = original ? originOf(original) : { cacheStatus: undefined }
  // An original from a cache is answer enough, so a failure over its copies stays among those.
  const looking = cacheStatus ? { ...visit } : visit
  if (cacheStatus?.includes('stale-if-error')) looking.outage ??= { error: undefined }
  const finding = findCopy(exchange.reply.request.headers['accept-encoding'], CODINGS, async (suffix) => {
    const content = adopt(exchange, await open(looking, backend, key + suffix))
    return content && !originOf(content).folder ? content : undefined
  })
  return cacheStatus ? within(COPY_TIMEOUT, finding) : finding
}

function select(visit: Visit, backend: Backend, key: string, content: AnyContent, copy: Selection['copy']): Selection {
  const { site, exchange } = visit
  const { reply } = exchange
  const { query, setHeaders } = site.options
  return {
    kind: 'content',
    content,
    settings: site.settings,
    stored: undefined,
    ruled: site.headers?.ofContent(key),
    key,
    memo: (content as Partial<Content>).read?.memo ?? site.memos.of(backend.mark + key, content),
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

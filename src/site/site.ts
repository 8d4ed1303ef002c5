// Holds the state of one registration of the plugin (`Site`), of each of its stores (`Backend`), and of one request to
// it (`SiteRequest`).

import { join, posix } from 'node:path'
import type { FastifyBaseLogger, FastifyRequest } from 'fastify'
import { isPromise } from '../core/content/bytes.ts'
import { Memos } from '../core/content/description.ts'
import { aStore, isHidden, logNotFound } from '../core/content/keys.ts'
import type { Awaitable, BrowseContext, FolderEntry, OwnStore } from '../core/content/types.ts'
import type { Settings } from '../core/response/options.ts'
import type { OutageWatch } from '../core/response/outage.ts'
import type { ResponseScope } from '../core/response/scope.ts'
import { StoreHealth } from '../core/response/store-health.ts'
import { directoryStore } from '../stores/directory/store.ts'
import { withDefaultLimits } from '../stores/shared/file-cache.ts'
import { checkOption } from '../util/option-rules.ts'
import { folderOf } from './aliases.ts'
import type { SiteHeaders } from './always-headers.ts'
import type { Guards } from './guards.ts'
import { HeaderRules } from './header-rules.ts'
import type { Link } from './links.ts'
import { type ServeContentOptions, SITE_FILES, type SiteOptions } from './options.ts'
import { SITE_FILE, SiteFiles, type SiteRules } from './site-files.ts'

/** One registration of the plugin, with its options normalized once so that requests can use them directly. */
export class Site {
  readonly options: SiteOptions
  readonly settings: Settings
  /** The site's stores, in lookup order. The list is empty if the `store` option picks a store for each request. */
  readonly backends: Backend[]
  /** Whether the `store` option lists several stores, each of which takes over if those before it fail. */
  readonly isStoreList: boolean
  /** The names of the files that a folder's URL serves, such as `index.html`. */
  readonly indexes: string[]
  /** The `extensions` option, with a leading dot on each extension. */
  readonly extensions: string[]
  /** The compiled `headers` option. */
  readonly headers: HeaderRules | undefined
  /** The key of the `fallback` page. */
  readonly fallback: string | undefined
  /** The key of the `notFound` page. */
  readonly notFound: string | undefined
  /**
   * Caches what was detected about each file, such as its media type. A store can supply its own cache object for a
   * file, as `read.memo`. This cache is used only for files that have none.
   */
  readonly memos = new Memos()
  /** The backends of the stores that the `store` function has returned so far. */
  readonly #pickedBackends = new WeakMap<OwnStore, Backend>()

  constructor(options: SiteOptions, settings: Settings, log: FastifyBaseLogger) {
    const { index = true, extensions } = options
    this.options = options
    this.settings = settings
    this.headers = options.headers && new HeaderRules(options.headers)
    this.fallback = options.fallback?.replace(/^\//, '')
    this.notFound = options.notFound?.replace(/^\//, '')
    this.isStoreList = Array.isArray(options.store) && options.store.length > 1
    this.backends = storesOf(options).map((store, index, stores) => {
      const health = this.isStoreList ? new StoreHealth(store, index + 1, log) : undefined
      return new Backend(store, options, health, options[SITE_FILES]?.[index] ?? new SiteFiles(store, stores))
    })
    this.indexes = index === true ? ['index.html'] : [index || []].flat()
    this.extensions = [extensions || []].flat().map((extension) => extension.replace(/^\.?/, '.'))
  }

  /**
   * Returns the `Backend` that wraps `store`, and creates that backend on first use. This is needed when the `store`
   * option is a function that picks a store for each request.
   */
  backendOf(store: OwnStore): Backend {
    checkOption('store', store, [`a function that gives ${aStore[0]}`, aStore[1]])
    const backend = this.#pickedBackends.get(store) ?? new Backend(store, this.options)
    this.#pickedBackends.set(store, backend)
    return backend
  }
}

/**
 * Returns the `store` option's stores, or one directory store for each `root`. The default cache limits are divided
 * among the roots, so that adding roots does not raise the total.
 */
function storesOf({ store, root = [], allowOutsideLinks, inlineReads }: ServeContentOptions): OwnStore[] {
  if (store) return typeof store === 'function' ? [] : [store].flat()
  const roots = [root].flat()
  const options = { ...withDefaultLimits({ inlineReads }, roots.length), allowOutsideLinks }
  return roots.map((path) => directoryStore(path, options))
}

/** One store of a site, together with its rule files and the options that restrict which keys it may serve. */
export class Backend {
  /**
   * The number for the next backend's `cacheKeyPrefix`. The counter is static because the prefix must be unique across
   * all sites: every site in the process shares the caches of ZIP layouts.
   */
  static #nextId = 0
  readonly store: OwnStore
  /** A unique prefix for cache keys. It keeps the entries of two stores apart even if they have the same key. */
  readonly cacheKeyPrefix = `${Backend.#nextId++} `
  readonly files: SiteFiles
  /** The folder on disk that the store serves, or '' if the store is not a folder. */
  readonly root: string
  /** Tracks whether the store is down. Only the stores of a list have this. */
  readonly health: StoreHealth | undefined
  readonly #options: ServeContentOptions

  constructor(store: OwnStore, options: ServeContentOptions, health?: StoreHealth, files = new SiteFiles(store)) {
    this.store = store
    this.health = health
    this.root = folderOf(store)
    this.files = files
    this.#options = options
  }

  /**
   * Returns whether `siteFiles`, `dotfiles` and `allowedPath` permit serving `key`, and logs the reason if they do not.
   * The result is a promise only if `allowedPath` returns a promise.
   */
  allows(key: string, request: FastifyRequest): Awaitable<boolean> {
    const { allowedPath, dotfiles = 'allow', siteFiles } = this.#options
    if (siteFiles && SITE_FILE.test(key)) return denyKey(key, 'it holds the rules of the site', request)
    if (dotfiles !== 'allow' && isHidden(key)) return denyKey(key, 'it is hidden', request)
    if (!allowedPath) return true
    // Call `allowedPath` for both the key and its normalized form, and require both calls to allow it. An origin may
    // read `a//b` as `a/b`, so a client could otherwise use `a//b` to get a forbidden `a/b`.
    const spellings = new Set([`/${key}`, posix.normalize(`/${key}`)])
    const verdicts = [...spellings].map((pathName) => allowedPath(pathName, this.root, request))
    const allAllow = (results: unknown[]): boolean =>
      results.every(Boolean) || denyKey(key, 'allowedPath refused it', request)
    return verdicts.some(isPromise) ? Promise.all(verdicts).then(allAllow) : allAllow(verdicts)
  }

  /** Lists `folder` in the store. A store that is down fails at once, because a listing without it is incomplete. */
  browse(folder: string, context: BrowseContext): Awaitable<AsyncIterable<FolderEntry> | undefined> {
    const { store, health } = this
    if (!store.browse) return undefined
    return health ? health.run(() => store.browse?.(folder, context), context) : store.browse(folder, context)
  }

  /** Returns the path of `key` on disk, or the key itself if the store is not a folder. */
  pathOf(key: string): string {
    return this.root ? join(this.root, key) : key
  }
}

/** Logs why `key` is not served, and returns `false`. */
function denyKey(key: string, reason: string, request: FastifyRequest): false {
  logNotFound(key, reason, request)
  return false
}

/** The state of one request to a site. It omits the reply, because the code that uses it only decides what to send. */
export interface SiteRequest {
  site: Site
  backends: Backend[]
  request: FastifyRequest
  /** Tracks everything that is opened for the request, and closes it all when the response ends. */
  scope: ResponseScope
  /** Collects the headers that go on the response, whether it is content, a redirect or an error. */
  alwaysHeaders: SiteHeaders
  /** Whether any slash in the requested key was percent-encoded as `%2F` in the URL. */
  encodedSlash: boolean
  /**
   * Remembers which stores have failed during this request. Every key is opened through this object. After a store has
   * failed, further keys are looked up only in its cache, so the request waits for at most one timeout of each store.
   */
  outage: OutageWatch
  /** The rules of `_redirects` and `_headers`. They are set only with the `siteFiles` option. */
  rules?: SiteRules
  /**
   * Checks the passwords of `_headers`, the rules of `_redirects` that deny access, and the paths of nested sites. This
   * field is absent if the site has none of these.
   */
  guards?: Guards
  /**
   * The signed link that the request came through, if `linkSecret` is set. The request can open only the keys that this
   * link grants access to.
   */
  link?: Link
}

// One registration's stores and options.

import { join, posix } from 'node:path'
import type { FastifyRequest } from 'fastify'
import { isPromise } from '../core/content/bytes.ts'
import { Memos } from '../core/content/description.ts'
import { aStore, isHidden, logNotFound } from '../core/content/keys.ts'
import type { Awaitable, OwnStore } from '../core/content/types.ts'
import type { Settings } from '../core/response/options.ts'
import type { OutageWatch } from '../core/response/outage.ts'
import type { ResponseScope } from '../core/response/scope.ts'
import { directoryStore } from '../stores/directory/store.ts'
import { withDefaultLimits } from '../stores/shared/file-cache.ts'
import { checkOption } from '../util/option-rules.ts'
import { folderOf } from './aliases.ts'
import type { SiteHeaders } from './always-headers.ts'
import type { Guards } from './guards.ts'
import { HeaderRules } from './header-rules.ts'
import type { Link } from './links.ts'
import type { ServeContentOptions } from './options.ts'
import { SITE_FILE, SiteFiles, type SiteRules } from './site-files.ts'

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
  readonly files: SiteFiles
  /** The folder that the store's id names, or '' if it serves something else. */
  readonly root: string
  readonly #options: ServeContentOptions

  constructor(store: OwnStore, options: ServeContentOptions) {
    this.store = store
    this.root = folderOf(store)
    this.files = new SiteFiles(store)
    this.#options = options
  }

  allows(key: string, request: FastifyRequest): Awaitable<boolean> {
    const { allowedPath, dotfiles = 'allow', siteFiles } = this.#options
    if (siteFiles && SITE_FILE.test(key)) return logNotFound(key, 'it holds the rules of the site', request) ?? false
    if (dotfiles !== 'allow' && isHidden(key)) return logNotFound(key, 'it is hidden', request) ?? false
    if (!allowedPath) return true
    // An origin may read `a//b` as `a/b`, so both spellings must be allowed.
    const spellings = new Set([`/${key}`, posix.normalize(`/${key}`)])
    const verdicts = [...spellings].map((pathName) => allowedPath(pathName, this.root, request))
    const judge = (all: unknown[]): boolean =>
      all.every(Boolean) || (logNotFound(key, 'allowedPath refused it', request) ?? false)
    return verdicts.some(isPromise) ? Promise.all(verdicts).then(judge) : judge(verdicts)
  }

  pathOf(key: string): string {
    return this.root ? join(this.root, key) : key
  }
}

/** One request to one site. */
export interface SiteRequest {
  site: Site
  backends: Backend[]
  request: FastifyRequest
  /** Closes what is opened for the request. There is no reply here, since this folder only decides on the answer. */
  scope: ResponseScope
  alwaysHeaders: SiteHeaders
  /** Whether the URL wrote a slash of the key as `%2F`. */
  encodedSlash: boolean
  /** Every key of the request is opened through this. */
  outage: OutageWatch
  rules?: SiteRules
  /** Absent where the rule files have no guard. */
  guards?: Guards
  /** With `linkSecret`. No key is opened that it does not cover. */
  link?: Link
}

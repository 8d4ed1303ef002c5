import { join, posix } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { FastifyRequest } from 'fastify'
import { isPromise } from '../content/bytes.ts'
import { notFound } from '../content/description.ts'
import { isHidden } from '../content/keys.ts'
import type { Awaitable, Store } from '../content/types.ts'
import { withDefaultLimits } from '../disk/file-limits.ts'
import { directoryStore } from '../stores/directory/store.ts'
import type { ServeContentOptions } from './options.ts'

/** One store of a site, with the rules on what may be taken from it. */
export class Backend {
  readonly store: Store
  /** The folder that the store serves, or '' if it is something else. */
  readonly root: string
  readonly #options: ServeContentOptions

  constructor(store: Store, options: ServeContentOptions) {
    this.store = store
    this.root = String(store.id).startsWith('file:') ? fileURLToPath(String(store.id)) : ''
    this.#options = options
  }

  /** Several roots share the limits that one would have. */
  static all(options: ServeContentOptions): Backend[] {
    if (options.store) return [new Backend(options.store, options)]
    const roots = [options.root ?? []].flat()
    const { allowOutsideLinks, inlineReads } = options
    const storeOptions = { ...withDefaultLimits({ inlineReads }, roots.length), allowOutsideLinks }
    return roots.map((root) => new Backend(directoryStore(root, storeOptions), options))
  }

  allows(key: string, request: FastifyRequest): Awaitable<boolean> {
    const { allowedPath, dotfiles = 'allow' } = this.#options
    if (dotfiles !== 'allow' && isHidden(key)) return notFound(key, 'it is hidden', request) ?? false
    if (!allowedPath) return true
    // An origin may read `a//b` as `a/b`, so both spellings must be allowed.
    const spellings = new Set([`/${key}`, posix.normalize(`/${key}`)])
    const verdicts = [...spellings].map((pathName) => allowedPath(pathName, this.root, request))
    const judge = (all: unknown[]): boolean =>
      all.every(Boolean) || (notFound(key, 'allowedPath refused it', request) ?? false)
    return verdicts.some(isPromise) ? Promise.all(verdicts).then(judge) : judge(verdicts)
  }

  pathOf(key: string): string {
    return this.root ? join(this.root, key) : key
  }
}

// One request for a file: what it belongs to, and the stores in which its roots lie.

import { basename, dirname, parse, resolve, sep } from 'node:path'
import { Readable } from 'node:stream'
import type { FastifyReply } from 'fastify'
import { LRUCache } from 'lru-cache'
import { originOf } from '../core/content/description.ts'
import type { Content } from '../core/content/types.ts'
import type { Exchange } from '../core/response/exchange.ts'
import { OutcomeTally } from '../core/response/outcome.ts'
import { ResponseScope } from '../core/response/scope.ts'
import { Sender } from '../core/response/sender.ts'
import { type DirectoryStore, directoryStore } from '../stores/directory/store.ts'
import { withDefaultLimits } from '../stores/shared/file-cache.ts'
import { realPath, statPath } from '../stores/shared/open-file.ts'
import { ignore } from '../util/waiting.ts'
import { httpError, type SendSettings } from './options.ts'
import type { FastifyStaticOptions } from './types.ts'

/** One registration of the plugin. */
export interface Mount {
  options: FastifyStaticOptions
  settings: SendSettings
  roots: string[]
  prefix: string
  stores: Stores
}

/** One request for a path under one root. */
export interface FileCall {
  mount: Mount
  exchange: FileExchange
  settings: SendSettings
  /** Absent where `pathname` is an absolute path on disk. */
  root: string | undefined
  pathname: string
}

/** Where `pathname`, which is canonical, lies on disk. */
export function locate({ root }: FileCall, pathname: string): string {
  return root ? resolve(root, `./${pathname}`) : resolve(pathname)
}

/** The file is closed with the exchange. */
export async function open(call: FileCall, pathname: string): Promise<Content | 'folder' | undefined> {
  const { mount, exchange } = call
  const [root, key] = toKey(call, pathname)
  const place = await mount.stores.placeOf(root)
  if (!place) return undefined
  if (key === '') return 'folder'
  const context = { folderMarkers: true, reopens: true, log: exchange.reply.log }
  const content = await place.store.open(place.folder + key, context)
  if (content) exchange.scope.own(content)
  return content && originOf(content).folder ? 'folder' : content
}

/** Unlike `open`, this holds a folder to its exact spelling. */
export async function isListable(call: FileCall, pathname: string): Promise<boolean> {
  const [root, key] = toKey(call, pathname)
  const place = await call.mount.stores.placeOf(root)
  return (await place?.store.browse(place.folder + asFolder(key))) !== undefined
}

function toKey({ root }: FileCall, pathname: string): [root: string, key: string] {
  if (!root) return [dirname(pathname), basename(pathname)]
  return [root, pathname.startsWith('/') ? pathname.slice(1) : pathname]
}

export interface FileExchange extends Exchange {
  readonly sender: FileSender
}

export function beginFileExchange(reply: FastifyReply): FileExchange {
  const scope = new ResponseScope(reply)
  const tally = new OutcomeTally(reply, undefined)
  return { reply, scope, tally, sender: new FileSender(reply, scope, tally) }
}

/** Shows hooks and error handlers what @fastify/static would. */
class FileSender extends Sender {
  #path: string | undefined

  /** Notes the file's path, once that file is certain to be the answer. */
  answerWith(path: string): void {
    this.#path = path
  }

  override send(payload?: unknown): void {
    const { reply } = this
    const path = this.#path
    const { statusCode } = reply
    if (!path && (statusCode === 412 || statusCode === 416)) {
      const range = reply.getHeader('content-range')
      this.fail(httpError(statusCode, range ? { 'content-range': range } : undefined))
    } else if (path && payload && this.hasHooks) {
      const stream = payload instanceof Readable ? payload : Readable.from([payload], { objectMode: false })
      super.send(Object.assign(stream, { path }))
    } else {
      super.send(payload)
    }
  }
}

/** Only Windows has more than one. */
const VOLUMES = 32
/** Dotfiles are the caller's to refuse, since each call may have its own rule. */
const UNRESTRICTED = { dotfiles: 'allow', allowOutsideLinks: true } as const

/** Where a root lies in a store. `folder` is empty, or ends in a slash. */
interface RootInStore {
  store: DirectoryStore
  folder: string
}

/**
 * Each root of the registration gets a store once its folder exists. Roots that single calls name may be as many as an
 * app has users, so they share one store for their whole volume, and with it one set of limits.
 */
export class Stores {
  readonly #roots: Set<string>
  readonly #own = new Map<string, RootInStore>()
  readonly #volumes = new LRUCache<string, DirectoryStore>({
    max: VOLUMES,
    dispose: (store) => store.close().catch(ignore),
  })

  constructor(roots: string[]) {
    this.#roots = new Set(roots.map((root) => resolve(root)))
  }

  /** `undefined` where `root` does not exist. */
  placeOf(root: string): RootInStore | Promise<RootInStore | undefined> {
    const path = this.#roots.has(root) ? root : resolve(root)
    return this.#own.get(path) ?? (this.#roots.has(path) ? this.#addOwn(path) : this.#onVolume(path))
  }

  async close(): Promise<void> {
    const own = [...this.#own.values()].map(({ store }) => store)
    await Promise.all([...own, ...this.#volumes.values()].map((store) => store.close()))
  }

  async #addOwn(root: string): Promise<RootInStore | undefined> {
    if ((await statPath(root))?.isDirectory() && !this.#own.has(root)) {
      const store = directoryStore(root, { ...withDefaultLimits({}, this.#roots.size), ...UNRESTRICTED })
      this.#own.set(root, { store, folder: '' })
    }
    return this.#own.get(root)
  }

  async #onVolume(root: string): Promise<RootInStore | undefined> {
    // A store takes a name only as the disk spells it.
    const real = await realPath(root)
    if (!real) return undefined
    const volume = parse(real).root
    const store = this.#volumes.get(volume) ?? directoryStore(volume, UNRESTRICTED)
    this.#volumes.set(volume, store)
    return { store, folder: asFolder(real.slice(volume.length).replaceAll(sep, '/')) }
  }
}

function asFolder(key: string): string {
  return key === '' || key.endsWith('/') ? key : `${key}/`
}

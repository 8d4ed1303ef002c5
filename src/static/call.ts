// Holds the state of one request for a file, and opens the file through the directory store that contains the request's
// root folder.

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

/** The options, root folders and stores that belong to one `app.register` call of the plugin. */
export interface Mount {
  options: FastifyStaticOptions
  settings: SendSettings
  roots: string[]
  prefix: string
  stores: RootStores
}

/** One request for a path under one root. */
export interface FileCall {
  mount: Mount
  exchange: FileExchange
  settings: SendSettings
  /** The root folder, or `undefined` if `pathname` is an absolute path on disk. */
  root: string | undefined
  pathname: string
}

/** Returns the path on disk of `pathname`, which must be canonical. */
export function locate({ root }: FileCall, pathname: string): string {
  return root ? resolve(root, `./${pathname}`) : resolve(pathname)
}

/**
 * Opens `pathname` under the call's root. Returns `'folder'` for a folder and `undefined` for a miss. An opened file is
 * closed when the response ends.
 */
export async function openPath(call: FileCall, pathname: string): Promise<Content | 'folder' | undefined> {
  const { mount, exchange } = call
  const [root, key] = splitRootAndKey(call, pathname)
  const location = await mount.stores.locateRoot(root)
  if (!location) return undefined
  if (key === '') return 'folder'
  const context = { folderMarkers: true, reopens: true, log: exchange.reply.log }
  const content = await location.store.open(location.folder + key, context)
  if (content) exchange.scope.own(content)
  return content && originOf(content).folder ? 'folder' : content
}

/**
 * Returns whether `pathname` is a folder that can be listed. Unlike `openPath`, this function finds a folder only if
 * the path spells the folder's name exactly as on disk, including letter case.
 */
export async function isListable(call: FileCall, pathname: string): Promise<boolean> {
  const [root, key] = splitRootAndKey(call, pathname)
  const location = await call.mount.stores.locateRoot(root)
  const entries = await location?.store.browse(location.folder + asFolder(key))
  return entries !== undefined
}

/** Splits a path into a root folder and a key under it. Without a root, the file's own folder is the root. */
function splitRootAndKey({ root }: FileCall, pathname: string): [root: string, key: string] {
  if (!root) return [dirname(pathname), basename(pathname)]
  return [root, pathname.startsWith('/') ? pathname.slice(1) : pathname]
}

export interface FileExchange extends Exchange {
  readonly sender: FileSender
}

/** Creates the state of one response, with a sender that behaves like @fastify/static. */
export function beginFileExchange(reply: FastifyReply): FileExchange {
  const scope = new ResponseScope(reply)
  const tally = new OutcomeTally(reply, undefined)
  return { reply, scope, tally, sender: new FileSender(reply, scope, tally) }
}

/**
 * Sends the response so that hooks and error handlers see the same things as with @fastify/static. A 412 or 416 is
 * passed to the error handler, and an `onSend` hook receives a stream with the file's `path`.
 */
class FileSender extends Sender {
  #path: string | undefined

  /** Records the file's path. Call this only after it is certain that the file will be sent. */
  setSentPath(path: string): void {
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

/**
 * The maximum number of volumes (file system roots, such as `C:\`) that have an open store. Only Windows has more than
 * one volume.
 */
const MAX_VOLUMES = 32
/**
 * The options for every directory store created here. The stores allow dotfiles because each request can have its own
 * `dotfiles` option, so the code that handles the request must do that check.
 */
const UNRESTRICTED_OPTIONS = { dotfiles: 'allow', allowOutsideLinks: true } as const

/** The location of a root within a store. `folder` is empty or ends in a slash. */
interface RootInStore {
  store: DirectoryStore
  folder: string
}

/**
 * Finds or creates the directory store that serves a root folder. Each root in the plugin's options gets its own store,
 * which is not created until the folder exists. An app can also pass a root to `sendFile`, perhaps a different one for
 * each user. All such roots on one volume (`/` or a Windows drive) share one store, and therefore one set of cache
 * limits.
 */
export class RootStores {
  readonly #roots: Set<string>
  readonly #configuredStores = new Map<string, RootInStore>()
  readonly #volumeStores = new LRUCache<string, DirectoryStore>({
    max: MAX_VOLUMES,
    dispose: (store) => store.close().catch(ignore),
  })

  constructor(roots: string[]) {
    this.#roots = new Set(roots.map((root) => resolve(root)))
  }

  /**
   * Returns the store that serves `root`, and the path of `root` inside it. Returns `undefined` if `root` is missing.
   */
  locateRoot(root: string): RootInStore | Promise<RootInStore | undefined> {
    const path = this.#roots.has(root) ? root : resolve(root)
    return (
      this.#configuredStores.get(path) ??
      (this.#roots.has(path) ? this.#addConfiguredStore(path) : this.#locateOnVolume(path))
    )
  }

  async close(): Promise<void> {
    const configured = [...this.#configuredStores.values()].map(({ store }) => store)
    await Promise.all([...configured, ...this.#volumeStores.values()].map((store) => store.close()))
  }

  /** Creates the store of a configured root, if its folder exists by now. */
  async #addConfiguredStore(root: string): Promise<RootInStore | undefined> {
    const stats = await statPath(root)
    // Another request may have created the store in the meantime.
    if (stats?.isDirectory() && !this.#configuredStores.has(root)) {
      const store = directoryStore(root, { ...withDefaultLimits({}, this.#roots.size), ...UNRESTRICTED_OPTIONS })
      this.#configuredStores.set(root, { store, folder: '' })
    }
    return this.#configuredStores.get(root)
  }

  /**
   * Locates a root that was passed to `sendFile` or `download` and is not in the plugin's options. Such a root has no
   * store of its own. It is served as a subfolder of the store for its volume (`/` or a Windows drive).
   */
  async #locateOnVolume(root: string): Promise<RootInStore | undefined> {
    // Resolve the real path first, because a store accepts a name only as it is spelled on disk.
    const realRoot = await realPath(root)
    if (!realRoot) return undefined
    const volume = parse(realRoot).root
    const store = this.#volumeStores.get(volume) ?? directoryStore(volume, UNRESTRICTED_OPTIONS)
    this.#volumeStores.set(volume, store)
    return { store, folder: asFolder(realRoot.slice(volume.length).replaceAll(sep, '/')) }
  }
}

function asFolder(key: string): string {
  return key === '' || key.endsWith('/') ? key : `${key}/`
}

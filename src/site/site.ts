import { isPromise } from '../content/bytes.ts'
import { isHidden } from '../content/keys.ts'
import { shortcutsOf } from '../content/traits.ts'
import type { AnyContent } from '../content/types.ts'
import { Memos } from '../content/versions.ts'
import { Forbidden } from '../errors.ts'
import { preferredCodings } from '../http/negotiation.ts'
import type { Exchange } from '../response/exchange.ts'
import type { ServeContentOptions, Settings } from '../response/options.ts'
import type { Selection } from '../response/representation.ts'
import { addVary } from '../response/respond.ts'
import { adopt } from '../response/send-content.ts'
import { listFolder } from './listing.ts'
import { isNavigation, pathOf, saveAsFromQuery, withTrailingSlash } from './request-target.ts'
import { Shelf } from './shelf.ts'

/** In the order in which they are preferred at equal q-values. */
const SUFFIXES: Record<string, string> = { br: '.br', zstd: '.zst', gzip: '.gz' }

/** Decides what answers a path under the plugin's routes. */
export class Site {
  readonly shelves: Shelf[]
  readonly #options: ServeContentOptions
  readonly #settings: Settings
  readonly #indexes: string[]
  readonly #extensions: string[]
  readonly #isFolder: boolean
  readonly #memos = new Memos()

  constructor(options: ServeContentOptions, settings: Settings) {
    const { index = true, extensions } = options
    this.shelves = Shelf.all(options)
    this.#options = options
    this.#settings = settings
    this.#indexes = index === true ? ['index.html'] : [index || []].flat()
    this.#extensions = [extensions || []].flat().map((extension) => extension.replace(/^\.?/, '.'))
    this.#isFolder = this.shelves.some(({ root }) => root !== '')
  }

  /** `wildcard` is the path after the prefix, which the router has decoded once. */
  async select(exchange: Exchange, wildcard: string): Promise<Selection | 'answered' | undefined> {
    const { request } = exchange.reply
    const { dotfiles, list, preCompressed, redirect } = this.#options
    const path = pathOf(request.url)
    // No filename holds a slash, and an encoded one would slip past routes and hooks that guard a subfolder.
    if (this.#isFolder && /%2f/i.test(path)) return undefined
    // A router that ignores trailing slashes has dropped this one.
    const key = wildcard && path.endsWith('/') && !wildcard.endsWith('/') ? `${wildcard}/` : wildcard
    if (dotfiles === 'deny' && isHidden(key)) throw new Forbidden()
    exchange.context.dotfiles = dotfiles
    if (preCompressed) addVary(exchange.reply, 'Accept-Encoding')

    const namesFolder = key === '' || key.endsWith('/')
    const found = namesFolder
      ? await this.#selectFolder(exchange, key, { list, redirect: redirect && !path.endsWith('/') })
      : ((await this.#open(exchange, key)) ?? (await this.#selectAlias(exchange, key)))
    // In a store that is no folder, a key may end in a slash.
    return (
      found ?? (key && namesFolder ? await this.#open(exchange, key) : undefined) ?? this.#selectFallback(exchange, key)
    )
  }

  /** What a name that is not there may stand for. */
  async #selectAlias(exchange: Exchange, key: string): Promise<Selection | 'answered' | undefined> {
    const { sawFolder } = exchange.context
    const { list, redirect = sawFolder } = this.#options
    const extended = await this.#openFirst(exchange, key, this.#extensions)
    // Outside folders, looking for an index doubles the cost of every miss, and looking for entries may cost far more.
    if (extended || !(this.#isFolder || redirect)) return extended
    return this.#selectFolder(exchange, `${key}/`, { list: list && this.#isFolder, redirect })
  }

  async #selectFolder(
    exchange: Exchange,
    folder: string,
    { list, redirect }: Pick<ServeContentOptions, 'list' | 'redirect'>,
  ): Promise<Selection | 'answered' | undefined> {
    const { reply } = exchange
    const found =
      (await this.#openFirst(exchange, folder, this.#indexes)) ??
      (list ? await listFolder(exchange, this.shelves, folder, this.#settings) : undefined)
    // After a rewrite, the client's own URL may have the slash already.
    if (!found || !redirect || !exchange.open || pathOf(reply.request.originalUrl).endsWith('/')) return found
    reply.code(301).header('location', withTrailingSlash(reply.request)).header('x-content-type-options', 'nosniff')
    exchange.send()
    return 'answered'
  }

  async #selectFallback(exchange: Exchange, key: string): Promise<Selection | undefined> {
    const { reply } = exchange
    const { fallback, dotfiles } = this.#options
    if (!fallback || !exchange.open) return undefined
    for (const field of ['Accept', 'Sec-Fetch-Dest']) addVary(reply, field)
    if (!isNavigation(reply.request, key) || (dotfiles !== 'allow' && isHidden(key))) return undefined
    const allowed = await Promise.all(this.shelves.map((shelf) => shelf.allows(key, reply.request)))
    const page = allowed.includes(true) ? await this.#open(exchange, fallback.replace(/^\//, '')) : undefined
    // Any URL may get this page, including one that a file will have after the next deployment.
    return page && { ...page, options: { cacheControl: 'no-cache' } }
  }

  async #openFirst(exchange: Exchange, stem: string, endings: string[]): Promise<Selection | undefined> {
    if (endings.length === 0) return undefined
    const allowed = await Promise.all(this.shelves.map((shelf) => shelf.allows(stem, exchange.reply.request)))
    const shelves = this.shelves.filter((_, index) => allowed[index])
    for (const ending of endings) {
      const found = await this.#open(exchange, stem + ending, shelves)
      if (found) return found
    }
    return undefined
  }

  async #open(exchange: Exchange, key: string, shelves = this.shelves): Promise<Selection | undefined> {
    const { reply, context } = exchange
    const { request } = reply
    const { metadata, preCompressed, query, setHeaders } = this.#options
    const codings = preCompressed ? preferredCodings(request.headers['accept-encoding'], Object.keys(SUFFIXES)) : []
    for (const shelf of shelves) {
      const allowed = shelf.allows(key, request)
      if (!(isPromise(allowed) ? await allowed : allowed) || !exchange.open) continue
      // An original that held its connection while a copy waited for one could use them all up.
      context.tentative = codings.length > 0
      const original = adopt(exchange.belongings, await shelf.store.open(key, context))
      context.tentative = false
      const variant =
        codings.length > 0 && !original?.encoding ? await openVariant(exchange, shelf, key, codings) : undefined
      const content = original ?? variant?.content
      if (!content) continue
      return {
        content,
        settings: this.#settings,
        stored: metadata && (await metadata(key, request)),
        key,
        memo: shortcutsOf(content) ? undefined : this.#memos.of(shelf.pathOf(key), content),
        variant,
        saveAs: query ? saveAsFromQuery(request) : undefined,
        onHeaders: setHeaders && (() => setHeaders(reply, shelf.pathOf(key), statOf(variant?.content ?? content))),
      }
    }
    return undefined
  }
}

async function openVariant(
  exchange: Exchange,
  { store }: Shelf,
  key: string,
  codings: string[],
): Promise<Selection['variant']> {
  for (const coding of codings) {
    const content = adopt(exchange.belongings, await store.open(key + SUFFIXES[coding], exchange.context))
    if (content) return { content, coding }
  }
  return undefined
}

function statOf({ size, lastModified }: AnyContent): { size?: number; mtime?: Date; mtimeMs?: number } {
  return { size, mtime: lastModified, mtimeMs: lastModified?.getTime() }
}

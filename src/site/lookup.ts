// Opens one key of a site: in the first backend that allows and has it, with its precompressed copy and metadata.
import { isPromise } from '../content/bytes.ts'
import { fastPathOf } from '../content/fast-path.ts'
import type { AnyContent, Content, ReadHint } from '../content/types.ts'
import { preferredCodings } from '../http/negotiation.ts'
import type { Exchange } from '../response/exchange.ts'
import type { Selection } from '../response/representation.ts'
import { adopt } from '../response/send-content.ts'
import type { Backend } from './backend.ts'
import { RequestContext } from './request-context.ts'
import { saveAsFromQuery } from './request-target.ts'
import type { Site } from './site.ts'

/** In the order in which they are preferred at equal q-values. */
const SUFFIXES: Record<string, string> = { br: '.br', zstd: '.zst', gzip: '.gz' }
const NO_BODY: ReadHint = { offset: 0, length: 0 }

/** One request to one site. */
export interface Visit {
  site: Site
  exchange: Exchange
  /** Whether the URL wrote a slash of the key as `%2F`. */
  encodedSlash: boolean
}

export type Lookup = Selection | { kind: 'folder'; marker: Content['folderMarker'] } | { kind: 'not-found' }

export async function lookUp(visit: Visit, key: string, backends = visit.site.backends): Promise<Lookup> {
  const { site, exchange } = visit
  const { request } = exchange.reply
  const { metadata, preCompressed } = site.options
  const codings = preCompressed ? preferredCodings(request.headers['accept-encoding'], Object.keys(SUFFIXES)) : []
  let miss: Lookup = { kind: 'not-found' }
  for (const backend of backends) {
    const allowed = backend.allows(key, request)
    if (!(isPromise(allowed) ? await allowed : allowed) || !exchange.open) continue

    // An original that held its connection while a copy waited for one could use them all up.
    const context = contextOf(visit, codings.length > 0 ? NO_BODY : undefined)
    const found = adopt(exchange.disposables, await backend.store.open(key, context))
    if (found?.folderMarker) miss = { kind: 'folder', marker: found.folderMarker }
    const original = found?.folderMarker ? undefined : found

    const wantsCopy = codings.length > 0 && !original?.encoding
    const variant = wantsCopy ? await openCopy(visit, backend, key, codings) : undefined
    const content = original ?? variant?.content
    if (!content) continue

    const selection = select(visit, backend, key, content, variant)
    if (metadata) selection.stored = await metadata(key, request)
    return selection
  }
  return miss
}

function contextOf({ site, exchange, encodedSlash }: Visit, hint?: ReadHint): RequestContext {
  return new RequestContext(exchange, site.options.dotfiles, encodedSlash, hint)
}

async function openCopy(
  visit: Visit,
  { store }: Backend,
  key: string,
  codings: string[],
): Promise<Selection['variant']> {
  for (const coding of codings) {
    const content = adopt(visit.exchange.disposables, await store.open(key + SUFFIXES[coding], contextOf(visit)))
    if (content && !content.folderMarker) return { content, coding }
  }
  return undefined
}

function select(
  { site, exchange: { reply } }: Visit,
  backend: Backend,
  key: string,
  content: AnyContent,
  variant: Selection['variant'],
): Selection {
  const { query, setHeaders } = site.options
  return {
    kind: 'content',
    content,
    settings: site.settings,
    stored: undefined,
    key,
    sniffCache: fastPathOf(content) ? undefined : site.sniffCaches.of(backend.pathOf(key), content),
    variant,
    saveAs: query ? saveAsFromQuery(reply.request) : undefined,
    onHeaders: setHeaders && (() => setHeaders(reply, backend.pathOf(key), statOf(variant?.content ?? content))),
  }
}

function statOf({ size, lastModified }: AnyContent): { size?: number; mtime?: Date; mtimeMs?: number } {
  return { size, mtime: lastModified, mtimeMs: lastModified?.getTime() }
}

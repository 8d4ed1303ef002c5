import { readBytes } from '../../content/bytes.ts'
import { descriptionOf, foundFolder, isSeekable } from '../../content/description.ts'
import { nextTurn } from '../../content/next-turn.ts'
import type { AnyContent, Content, OpenContext, ReadHint, Span, Store } from '../../content/types.ts'
import { hasValidator, isSameVersion } from '../../content/versions.ts'
import { OriginChanged } from '../../errors.ts'
import { sharedLifetime } from '../../http/cache-control.ts'
import { toSpan } from '../../http/ranges.ts'
import { aCount, aPositiveCount, aStore, checkOption, checkOptions, type Rules } from '../../option-rules.ts'
import { blocksOf, firstGap, spanOf, toWholeBlocks } from './blocks.ts'
import { cachedContent } from './content.ts'
import { closeQuietly, Fill, type Reopen } from './fill.ts'
import { type Entry, Memory } from './memory.ts'
import { SharedCalls } from './shared-calls.ts'

export interface CachedStoreOptions {
  /** The memory that the cache may use, in bytes. Default 256 MiB. */
  cacheSize?: number
  /** For how many milliseconds content that states no lifetime is served without asking the store. Default 0. */
  ttl?: number
}

const RULES: Rules<CachedStoreOptions> = { cacheSize: aPositiveCount, ttl: aCount }
const LARGEST_WITHOUT_VALIDATOR = 1024 * 1024

/** What one question to the inner store yields for all who waited on it. */
type Lookup =
  | { entry: Entry; fill?: Fill }
  | { uncacheable: AnyContent | undefined }
  | { folder: Content['folderMarker'] }
  | undefined

/** A shared cache of metadata, types and 64 KiB blocks in front of `store`. */
export function cachedStore(store: Store, options: CachedStoreOptions = {}): Store {
  checkOption('store', store, aStore)
  checkOptions(options, RULES)
  const { cacheSize = 256 * 1024 * 1024, ttl = 0 } = options
  const memory = new Memory(cacheSize)
  const lookups = new SharedCalls<Lookup>(releaseLookup)

  function open(key: string, context?: OpenContext): Promise<AnyContent | undefined> {
    const id = entryId(key, context)
    const entry = memory.get(id)
    if (entry && Date.now() < entry.freshUntil) return nextTurn().then(() => contentOf(entry, true, context))
    const ask = (signal: AbortSignal): Promise<Lookup> => lookUp(key, entry, signal, context)
    return lookups.join(id, ask, context, (found) => {
      if (!found) return undefined
      if ('folder' in found) return foundFolder(found.folder, context)
      if ('entry' in found) return contentOf(found.entry, found.entry === entry, context, found.fill)
      // What may not be kept may not be shared either: the first waiter takes it, and the others ask for themselves.
      const taken = found.uncacheable
      found.uncacheable = undefined
      return taken ?? store.open(key, context)
    })
  }

  async function lookUp(
    key: string,
    stale: Entry | undefined,
    signal: AbortSignal,
    context?: OpenContext,
  ): Promise<Lookup> {
    const wanted = context?.hint ?? { offset: 0 }
    const revalidating = stale?.whole ? undefined : stale
    // A request for blocks that are missing anyway also shows whether the others still stand.
    const missing = revalidating && missingSpan(revalidating, wanted)
    const hint = missing ?? toWholeBlocks(wanted)
    const cached = missing ? undefined : revalidating?.metadata
    const { dotfiles, encodedSlash } = context ?? {}
    const content = await store.open(key, { signal, hint, cached, folderMarkers: true, dotfiles, encodedSlash })
    const lifetime = content && !content.folderMarker ? lifetimeOf(content, ttl) : undefined
    if (!content || !isSeekable(content) || lifetime === undefined || !isCacheable(content, lifetime)) {
      memory.remove(stale)
      if (content?.folderMarker) return { folder: content.folderMarker }
      return content && { uncacheable: content }
    }

    const facts = content.originResponse ?? { validatedAt: Date.now(), aged: false }
    const metadata = { ...descriptionOf(content), size: content.size, originResponse: facts }
    const freshUntil = facts.validatedAt + lifetime
    const whole = hasValidator(content) ? undefined : await readWhole(content, signal)
    const unchanged = stale && memory.get(stale.id) === stale && isSameVersion(stale.metadata, metadata)
    const entry: Entry = unchanged
      ? Object.assign(stale, { metadata, freshUntil })
      : { id: entryId(key, context), key, metadata, freshUntil, whole, blocks: new Map() }
    if (!unchanged) memory.add(entry)
    if (whole) return { entry }

    const span = toSpan(hint.offset < 0 ? wanted : hint, content.size)
    if (span && (missing || !unchanged)) return { entry, fill: new Fill(memory, entry, blocksOf(span), content).join() }
    closeQuietly(content)
    return { entry }
  }

  function isCacheable(content: Content, lifetime: number): boolean {
    return (
      hasValidator(content) || (lifetime > 0 && content.size <= Math.min(LARGEST_WITHOUT_VALIDATOR, memory.fairShare))
    )
  }

  function contentOf(entry: Entry, aged: boolean, context?: OpenContext, fill?: Fill): Content {
    const reopen: Reopen = async (hint, signal) => {
      const content = await store.open(entry.key, { signal, hint, dotfiles: context?.dotfiles })
      if (content && isSeekable(content) && isSameVersion(entry.metadata, content)) return content
      closeQuietly(content)
      memory.remove(entry)
      throw new OriginChanged({ cause: new Error(`${JSON.stringify(entry.key)} is no longer the cached version`) })
    }
    return cachedContent({ memory, entry, reopen }, aged, fill)
  }

  return {
    open,
    browse: store.browse?.bind(store),
    async close() {
      memory.clear()
      await store.close?.()
    },
  }
}

/** A store may refuse a key that came with an encoded slash, so what it said of the plain spelling does not count. */
function entryId(key: string, context: OpenContext | undefined): string {
  return `${context?.encodedSlash ? '%' : '/'}${key}`
}

function releaseLookup(lookup: Lookup): void {
  if (!lookup || 'folder' in lookup) return
  if ('entry' in lookup) lookup.fill?.leave()
  else closeQuietly(lookup.uncacheable)
}

function lifetimeOf(content: AnyContent, ttl: number): number | undefined {
  const facts = content.originResponse
  return facts?.unshareable ? undefined : sharedLifetime(content.cacheControl, facts?.expiresAfter ?? ttl)
}

function missingSpan({ blocks, metadata: { size } }: Entry, wanted: ReadHint): Span | undefined {
  const span = toSpan(wanted, size)
  const run = span && firstGap(blocks, blocksOf(span))
  return run && spanOf(run, size)
}

async function readWhole(content: Content, signal: AbortSignal): Promise<Buffer> {
  try {
    const bytes = await readBytes(content, { offset: 0, length: content.size }, { signal })
    const copy = Buffer.allocUnsafeSlow(bytes.length)
    bytes.copy(copy)
    return copy
  } finally {
    closeQuietly(content)
  }
}

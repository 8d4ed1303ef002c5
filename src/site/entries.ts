// The entries of a folder that one client may see. Listings and ZIPs both read a folder through this file, so each holds
// exactly what that client could fetch.
import { compareNames } from '../core/content/keys.ts'
import type { FolderEntry } from '../core/content/types.ts'
import { nextTurn } from '../util/waiting.ts'
import { isOverruled } from './follow-rule.ts'
import type { Backend, SiteRequest } from './site.ts'

/** Other requests get a turn after so many entries, since a store may give them all without waiting. */
const ENTRIES_PER_TURN = 512

export interface VisibleEntry extends FolderEntry {
  /** Set for a subfolder whose own URL is refused. Its name is not to be shown, but files in it may still be open. */
  isGuarded?: boolean
}

/** The entries of `folder` in one backend, or `undefined` if the client may not see the folder, or there is none. */
export async function visibleEntries(
  siteRequest: SiteRequest,
  backend: Backend,
  folder: string,
  after?: string,
): Promise<AsyncIterable<VisibleEntry> | undefined> {
  const { request, scope, site, encodedSlash, link, guards } = siteRequest
  if (link?.covers(folder) === false || !(await backend.allows(folder, request))) return undefined
  const context = { after, signal: scope.signal, dotfiles: site.options.dotfiles, encodedSlash, log: request.log }
  async function* allowed(all: AsyncIterable<FolderEntry>): AsyncGenerator<VisibleEntry> {
    let count = 0
    for await (const entry of all) {
      if (++count % ENTRIES_PER_TURN === 0) await nextTurn()
      context.signal.throwIfAborted()
      const key = folder + entry.name
      if (!(await backend.allows(key, request)) || isOverruled(siteRequest, key)) continue
      if (!guards || !(await guards.refusalOf(key))) yield entry
      else if (key.endsWith('/')) yield { ...entry, isGuarded: true }
    }
  }
  const entries = await backend.store.browse?.(folder, context)
  return entries && allowed(entries)
}

/** What a listing of `folder` shows of all backends together, in code point order, or `undefined` if none has it. */
export async function listedEntries(
  siteRequest: SiteRequest,
  folder: string,
  after: string | undefined,
): Promise<AsyncGenerator<FolderEntry, void> | undefined> {
  const ofEach = await Promise.all(
    siteRequest.backends.map((backend) => visibleEntries(siteRequest, backend, folder, after)),
  )
  const found = ofEach.filter((entries) => entries !== undefined)
  return found.length > 0 ? merged(found.map((entries) => entries[Symbol.asyncIterator]())) : undefined
}

/** Of several entries with one name, that of the earliest source stays, as it is the one that is served. */
async function* merged(sources: AsyncIterator<VisibleEntry>[]): AsyncGenerator<FolderEntry, void> {
  const nextOf = async (source: AsyncIterator<VisibleEntry>): Promise<VisibleEntry | undefined> =>
    (await source.next()).value
  try {
    const heads = await Promise.all(sources.map(nextOf))
    for (let first = earliest(heads); first; first = earliest(heads)) {
      if (!first.isGuarded) yield first
      for (const [index, source] of sources.entries()) {
        if (heads[index]?.name === first.name) heads[index] = await nextOf(source)
      }
    }
  } finally {
    await Promise.allSettled(sources.map((source) => source.return?.()))
  }
}

function earliest(entries: (VisibleEntry | undefined)[]): VisibleEntry | undefined {
  let first: VisibleEntry | undefined
  for (const entry of entries) if (entry && (!first || compareNames(entry.name, first.name) < 0)) first = entry
  return first
}

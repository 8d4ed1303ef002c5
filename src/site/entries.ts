// Reads a folder's entries, and keeps only the entries that one client may see. Listings and ZIPs both read folders
// through this file, so both contain exactly what that client could fetch.

import { compareNames } from '../core/content/keys.ts'
import type { FolderEntry } from '../core/content/types.ts'
import { nextTurn } from '../util/waiting.ts'
import { isShadowedByRule } from './follow-rule.ts'
import type { Backend, SiteRequest } from './site.ts'

/**
 * Listing a folder yields to the event loop after this many entries. A store may produce entries without any I/O, so a
 * large folder would otherwise block other requests.
 */
const ENTRIES_PER_TURN = 512

export interface VisibleEntry extends FolderEntry {
  /**
   * Whether the entry is a subfolder whose URL the site's access rules deny to this client. A listing must not show the
   * subfolder, but the client may still be allowed to fetch files inside it.
   */
  isGuarded?: boolean
}

/**
 * Lists `folder` in one backend, starting after the name `after`, and returns the entries that the client may see.
 * Returns `undefined` if the folder does not exist or the client may not see it.
 */
export async function visibleEntries(
  siteRequest: SiteRequest,
  backend: Backend,
  folder: string,
  after?: string,
): Promise<AsyncIterable<VisibleEntry> | undefined> {
  const { request, scope, site, encodedSlash, link, guards } = siteRequest
  if (link?.covers(folder) === false || !(await backend.allows(folder, request))) return undefined
  const context = { after, signal: scope.signal, dotfiles: site.options.dotfiles, encodedSlash, log: request.log }
  async function* filterVisible(all: AsyncIterable<FolderEntry>): AsyncGenerator<VisibleEntry> {
    let count = 0
    for await (const entry of all) {
      count++
      if (count % ENTRIES_PER_TURN === 0) await nextTurn()
      context.signal.throwIfAborted()
      const key = folder + entry.name
      if (!(await backend.allows(key, request)) || isShadowedByRule(siteRequest, key)) continue
      const refusal = guards && (await guards.refusalOf(key))
      if (!refusal) yield entry
      else if (key.endsWith('/') && refusal.kind !== 'excluded') yield { ...entry, isGuarded: true }
    }
  }
  const entries = await backend.browse(folder, context)
  return entries && filterVisible(entries)
}

/**
 * Returns the entries that a listing of `folder` shows, merged from all backends in code point order. Returns
 * `undefined` if no backend has the folder.
 */
export async function listedEntries(
  siteRequest: SiteRequest,
  folder: string,
  after: string | undefined,
): Promise<AsyncGenerator<FolderEntry, void> | undefined> {
  const entriesByBackend = await Promise.all(
    siteRequest.backends.map((backend) => visibleEntries(siteRequest, backend, folder, after)),
  )
  const found = entriesByBackend.filter((entries) => entries !== undefined)
  return found.length > 0 ? mergeSortedEntries(found.map((entries) => entries[Symbol.asyncIterator]())) : undefined
}

/**
 * Merges sorted sources into one sorted sequence, and leaves out the folders whose URL is refused to this client. If a
 * name occurs in several sources, the entry of the earliest source is kept, because that source serves the name.
 */
async function* mergeSortedEntries(sources: AsyncIterator<VisibleEntry>[]): AsyncGenerator<FolderEntry, void> {
  const nextOf = async (source: AsyncIterator<VisibleEntry>): Promise<VisibleEntry | undefined> =>
    (await source.next()).value
  try {
    const heads = await Promise.all(sources.map(nextOf))
    for (let first = firstByName(heads); first; first = firstByName(heads)) {
      if (!first.isGuarded) yield first
      for (const [index, source] of sources.entries()) {
        if (heads[index]?.name === first.name) heads[index] = await nextOf(source)
      }
    }
  } finally {
    await Promise.allSettled(sources.map((source) => source.return?.()))
  }
}

/** Returns the entry whose name sorts first. Among equal names, the earliest in the array wins. */
function firstByName(entries: (VisibleEntry | undefined)[]): VisibleEntry | undefined {
  let first: VisibleEntry | undefined
  for (const entry of entries) {
    if (entry && (!first || compareNames(entry.name, first.name) < 0)) first = entry
  }
  return first
}

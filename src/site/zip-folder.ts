// Implements the `zipFolders` option: walks a folder, and lays out a ZIP of everything that the client could fetch from
// it. The files are read one after another while the ZIP is sent.

import { createHash, randomUUID } from 'node:crypto'
import { setMaxListeners } from 'node:events'
import { posix } from 'node:path'
import { isSeekable, originOf } from '../core/content/description.ts'
import type { Content, FolderEntry, OpenContext, StoreContext } from '../core/content/types.ts'
import { InvalidSource } from '../core/errors.ts'
import { adopt } from '../core/response/adopt.ts'
import type { Selection } from '../core/response/representation.ts'
import { ignore, loadAhead, nextTurn } from '../util/waiting.ts'
import { ZipLayout } from '../zip/content.ts'
import type { ZipEntry } from '../zip/entries.ts'
import { FolderZipAllowance } from '../zip/layouts.ts'
import { distinctNames, isPlainName, parentFolderOf } from '../zip/names.ts'
import { visibleEntries } from './entries.ts'
import type { Backend, SiteRequest } from './site.ts'

/** How many folders are listed, or files opened, concurrently. */
const MAX_CONCURRENCY = 16
/** Long loops yield to the event loop after this many entries, so that other requests can proceed. */
const ENTRIES_PER_TURN = 1024

/** The settings that all the members of one ZIP share. */
interface Packing extends Pick<StoreContext, 'dotfiles' | 'log'> {
  /** The key of the packed folder. */
  rootKey: string
}

/**
 * A file or subfolder of the folder that is being packed. A member may outlive the request, so it keeps no reference to
 * the request.
 */
class FolderMember implements ZipEntry {
  /** The member's path, relative to the packed folder. */
  readonly name: string
  size: number
  etag: string | undefined
  readonly executable: boolean | undefined
  /** The time of modification is kept as a number, which takes a sixth of the memory of a Date. */
  #modifiedAtMs: number | undefined
  readonly #backend: Backend
  readonly #packing: Packing

  constructor(name: string, listed: FolderEntry, backend: Backend, packing: Packing) {
    this.name = name
    this.size = listed.size ?? Number.NaN
    // Use the listing's `fileEtag` only for the built-in directory store, which is the only store with a `file:` id. A
    // store that wraps it may return the same listing but serve different bytes, so the ETag would be wrong.
    this.etag = listed.etag ?? (backend.store.id?.startsWith?.('file:') ? listed.fileEtag : undefined)
    this.#modifiedAtMs = listed.lastModified?.getTime()
    this.executable = listed.executable
    this.#backend = backend
    this.#packing = packing
  }

  /** Whether the listing gave all the metadata that the ZIP needs, so that there is no need to open the file. */
  get isDescribed(): boolean {
    if (this.name.endsWith('/')) return true
    // A file with an unusual name must be opened to confirm that it can be served. A bucket lists keys such as `a/..`,
    // which its store refuses to open.
    return Boolean(this.etag) && !Number.isNaN(this.size) && isPlainName(this.name)
  }

  get lastModified(): Date | undefined {
    return this.#modifiedAtMs === undefined ? undefined : new Date(this.#modifiedAtMs)
  }

  /** Identifies the store and the key from which the member's bytes come. */
  get source(): string {
    return this.#backend.cacheKeyPrefix + this.#packing.rootKey + this.name
  }

  open({ signal, hint }: OpenContext): ReturnType<Backend['store']['open']> {
    const { rootKey, dotfiles, log } = this.#packing
    // Set `reopens`, so that the store skips its guard against a file that changes between `open` and the first read.
    // The guard would not help here, because any change after the file was listed fails the download.
    return this.#backend.store.open(rootKey + this.name, { signal, hint, dotfiles, log, reopens: true })
  }

  /**
   * Opens the file to fill in this member's size, ETag and date, and returns whether the file exists. The ETag is
   * needed even if the listing gave a date, because two versions of a file can have the same date.
   */
  async describe(signal: AbortSignal): Promise<boolean> {
    const content = adopt({ own: ignore }, await this.open({ signal, hint: { offset: 0, length: 0 } }))
    await content?.close?.()
    if (!content || originOf(content).folder) return false
    this.size = isSeekable(content) ? content.size : (content.streamSize ?? this.size)
    this.etag = content.etag
    this.#modifiedAtMs = content.lastModified?.getTime()
    if (!Number.isNaN(this.size)) return true
    throw new InvalidSource(`the store gives no size for ${JSON.stringify(this.name)}, which a ZIP needs`)
  }
}

/** Returns a ZIP of everything under `folder` that the client may see, or `undefined` if no backend has the folder. */
export function zipFolder(siteRequest: SiteRequest, folder: string): Promise<Selection | undefined> {
  const { site, scope, backends } = siteRequest
  const folderId = backends.map(({ cacheKeyPrefix }) => cacheKeyPrefix).join('') + folder
  return FolderZipAllowance.run(siteRequest.request, scope, folderId, async (allowance) => {
    const listed = await collectMembers(siteRequest, folder, allowance)
    if (!listed) return undefined
    const members = withoutNonEmptyFolders(await describeAll(listed, scope.signal))
    const { content, identity } = await layOutMembers(members, scope.signal)
    // Keep the ZIP out of shared caches. Different clients may get different members, and the cache lifetimes of the
    // members were not checked.
    const options = { download: `${posix.basename(folder) || 'files'}.zip`, cacheControl: 'private, no-cache' }
    return { kind: 'content', content: allowance.keep(content, identity), settings: site.settings, options }
  })
}

/**
 * Returns the files and subfolders under `rootKey` that the client may see, breadth first, or `undefined` if no backend
 * has that folder.
 */
async function collectMembers(
  siteRequest: SiteRequest,
  rootKey: string,
  allowance: FolderZipAllowance,
): Promise<FolderMember[] | undefined> {
  const { site, scope, backends } = siteRequest
  // Lift the listener limit. Each running listing adds a listener to the signal, and Node.js warns of a leak if there
  // are more than ten listeners.
  setMaxListeners(0, scope.signal)
  const packing = { rootKey, dotfiles: site.options.dotfiles, log: siteRequest.request.server.log }

  // The folders whose own URL this client is not allowed to request. Such a folder gets no entry in the ZIP. It is
  // still walked, because the client may be allowed to read the files in it.
  const guardedFolders = new Set<string>()
  // The IDs of the symbolic links that were found to form a cycle. The walk does not follow these links again at deeper
  // levels. Otherwise folders that link to each other would be walked in every possible order.
  const circularLinks = new Set<string | undefined>()
  const linkIds = new Map<string, string>()

  /** Lists one folder in all backends. If an entry's name occurs in several backends, the earliest backend wins. */
  async function listMembers(folder: string): Promise<[string, Map<string, FolderMember> | undefined]> {
    let members: Map<string, FolderMember> | undefined
    for (const backend of backends) {
      const entries = await visibleEntries(siteRequest, backend, rootKey + folder)
      if (!entries) continue
      members ??= new Map()
      for await (const entry of entries) {
        const pause = allowance.countEntry()
        if (pause) await pause
        if (entry.isCircular && entry.linkId) circularLinks.add(entry.linkId)
        if (entry.isCircular || members.has(entry.name)) continue
        if (entry.linkId) linkIds.set(folder + entry.name, entry.linkId)
        if (entry.isGuarded) guardedFolders.add(folder + entry.name)
        members.set(entry.name, new FolderMember(folder + entry.name, entry, backend, packing))
      }
    }
    return [folder, members]
  }

  const found: FolderMember[] = []
  // List one folder at a time at first, and more in parallel as the walk goes on. If the tree proves large, the walk
  // may be abandoned and restarted after a slot for large walks becomes free. The slow start means that little work is
  // lost.
  let listedFolders = 0
  const currentConcurrency = (): number => Math.min(listedFolders, MAX_CONCURRENCY)
  let level = ['']
  while (level.length > 0) {
    const folders = level.filter((folder) => !circularLinks.has(linkIds.get(folder)))
    level = []
    for await (const [folder, members] of loadAhead(folders, currentConcurrency, listMembers, scope.signal)) {
      if (!members && folder === '') return undefined
      if (!members) continue
      listedFolders++
      if (folder && !guardedFolders.has(folder)) {
        found.push(new FolderMember(folder, { name: folder, size: 0 }, backends[0] as Backend, packing))
      }
      for (const member of members.values()) {
        if (member.name.endsWith('/')) level.push(member.name)
        else found.push(member)
      }
    }
  }
  return found
}

/** Opens each member whose listing lacks metadata. Returns all members except the ones that could not be opened. */
async function describeAll(members: FolderMember[], signal: AbortSignal): Promise<FolderMember[]> {
  const absent = new Set<FolderMember>()
  const describe = async (member: FolderMember, memberSignal: AbortSignal): Promise<void> => {
    if (!(await member.describe(memberSignal))) absent.add(member)
  }
  const undescribed = members.filter(({ isDescribed }) => !isDescribed)
  let count = 0
  for await (const _ of loadAhead(undescribed, MAX_CONCURRENCY, describe, signal)) {
    count++
    if (count % ENTRIES_PER_TURN === 0) await nextTurn()
  }
  return members.filter((member) => !absent.has(member))
}

/** Removes the folders that have members. Only an empty folder needs its own entry in a ZIP. */
function withoutNonEmptyFolders(members: FolderMember[]): FolderMember[] {
  const parents = new Set(members.map(({ name }) => parentFolderOf(name)))
  return members.filter(({ name }) => !parents.has(name))
}

/**
 * Returns the store and key that a member's bytes come from. The ZIP layout keeps this function for the whole download.
 * It is therefore defined at module level: a closure inside `layOutMembers` would keep that function's arrays in memory
 * for just as long.
 */
function memberSourceOf({ source }: FolderMember): string {
  return source
}

/**
 * Returns the ZIP's content, and an `identity` string for recognizing an identical ZIP. Two ZIPs have the same
 * `identity` only if they pack the same versions of the same keys under the same names.
 */
async function layOutMembers(
  members: FolderMember[],
  signal: AbortSignal,
): Promise<{ content: Content; identity: string }> {
  const names = distinctNames(members.map(({ name }) => name))
  const layout = new ZipLayout(memberSourceOf)
  const sources = createHash('sha256')
  for (const [index, member] of members.entries()) {
    if (index % ENTRIES_PER_TURN === 0) await nextTurn()
    signal.throwIfAborted()
    const source = memberSourceOf(member)
    layout.add(member, names[index] as string)
    sources.update(`${source.length} ${source}`)
  }
  const content = layout.toContent()
  return { content, identity: content.etag ? content.etag + sources.digest('base64') : randomUUID() }
}

// The `zipFolders` option: packs what a client could fetch from a folder, one file after another.
import { createHash, randomUUID } from 'node:crypto'
import { setMaxListeners } from 'node:events'
import { posix } from 'node:path'
import { isSeekable, originOf } from '../core/content/description.ts'
import type { Content, FolderEntry, OpenContext, StoreContext } from '../core/content/types.ts'
import { InvalidSource } from '../core/errors.ts'
import { adopt } from '../core/response/adopt.ts'
import type { Selection } from '../core/response/representation.ts'
import { ignore, loadAhead, nextTurn } from '../util/waiting.ts'
import { Layout } from '../zip/content.ts'
import type { ZipEntry } from '../zip/entries.ts'
import { Allowance } from '../zip/layouts.ts'
import { distinctNames, isPlainName, parentOf } from '../zip/names.ts'
import { visibleEntries } from './entries.ts'
import type { Backend, SiteRequest } from './site.ts'

/** How many folders are listed, or files opened, side by side. */
const CONCURRENCY = 16
/** Other requests get a turn after so many entries have been laid out. */
const ENTRIES_PER_TURN = 1024

/** What all the members of one ZIP have in common. */
interface Packing extends Pick<StoreContext, 'dotfiles' | 'log'> {
  /** The key of the packed folder. */
  top: string
}

/** A file or a subfolder of the folder that is being packed. It holds nothing of the request, which it may outlive. */
class FolderMember implements ZipEntry {
  /** The path below the packed folder. */
  readonly name: string
  size: number
  etag: string | undefined
  readonly executable: boolean | undefined
  /** A number takes a sixth of the memory of a Date. */
  #modifiedAt: number | undefined
  readonly #backend: Backend
  readonly #packing: Packing

  constructor(name: string, listed: FolderEntry, backend: Backend, packing: Packing) {
    this.name = name
    this.size = listed.size ?? Number.NaN
    // Only a folder's own store has such an id. A wrapper may pass its listing on, and yet open other bytes.
    this.etag = listed.etag ?? (backend.store.id?.startsWith?.('file:') ? listed.fileEtag : undefined)
    this.#modifiedAt = listed.lastModified?.getTime()
    this.executable = listed.executable
    this.#backend = backend
    this.#packing = packing
  }

  /** Whether the listing has said all that opening the file would. */
  get isDescribed(): boolean {
    if (this.name.endsWith('/')) return true
    // A bucket lists keys such as `a/..`, which its store then refuses to open.
    return Boolean(this.etag) && !Number.isNaN(this.size) && isPlainName(this.name)
  }

  get lastModified(): Date | undefined {
    return this.#modifiedAt === undefined ? undefined : new Date(this.#modifiedAt)
  }

  /** Names the store and the key, and so the bytes. */
  get source(): string {
    return this.#backend.mark + this.#packing.top + this.name
  }

  open({ signal, hint }: OpenContext): ReturnType<Backend['store']['open']> {
    const { top, dotfiles, log } = this.#packing
    // A file that changes once it is listed fails the download in any case, so the store need not guard its first read.
    return this.#backend.store.open(top + this.name, { signal, hint, dotfiles, log, reopens: true })
  }

  /** Opens the file for its size and tag, since a date alone can stand for two versions. Says whether it is there. */
  async describe(signal: AbortSignal): Promise<boolean> {
    const content = adopt({ own: ignore }, await this.open({ signal, hint: { offset: 0, length: 0 } }))
    await content?.close?.()
    if (!content || originOf(content).folder) return false
    this.size = isSeekable(content) ? content.size : (content.streamSize ?? this.size)
    this.etag = content.etag
    this.#modifiedAt = content.lastModified?.getTime()
    if (!Number.isNaN(this.size)) return true
    throw new InvalidSource(`the store gives no size for ${JSON.stringify(this.name)}, which a ZIP needs`)
  }
}

/** All under `folder`, or `undefined` if no backend has that folder. */
export function zipFolder(siteRequest: SiteRequest, folder: string): Promise<Selection | undefined> {
  const { site, scope, backends } = siteRequest
  return Allowance.run(
    siteRequest.request,
    scope,
    backends.map(({ mark }) => mark).join('') + folder,
    async (allowance) => {
      const listed = await walk(siteRequest, folder, allowance)
      if (!listed) return undefined
      const members = withoutFullFolders(await describeAll(listed, scope.signal))
      const { content, identity } = await layOut(members, scope.signal)
      // What it holds may depend on who asks, and nobody has looked at the lifetimes of its files.
      const options = { download: `${posix.basename(folder) || 'files'}.zip`, cacheControl: 'private, no-cache' }
      return { kind: 'content', content: allowance.keep(content, identity), settings: site.settings, options }
    },
  )
}

/** The files and subfolders that the client may see under `top`, level by level. */
async function walk(siteRequest: SiteRequest, top: string, allowance: Allowance): Promise<FolderMember[] | undefined> {
  const { site, scope, backends } = siteRequest
  // Each folder that is being listed listens to the signal, and Node.js would warn of a leak from the eleventh on.
  setMaxListeners(0, scope.signal)
  const packing = { top, dotfiles: site.options.dotfiles, log: siteRequest.request.server.log }

  // A guard on a folder's own URL need not cover its files, so it is walked, but it gets no entry for itself.
  const guarded = new Set<string>()
  // A link that has led in a circle on one way is passed over on all longer ones. Otherwise folders that link to each
  // other would be walked in every possible order.
  const circularLinks = new Set<string | undefined>()
  const linkIds = new Map<string, string>()

  async function list(folder: string): Promise<[string, Map<string, FolderMember> | undefined]> {
    let members: Map<string, FolderMember> | undefined
    for (const backend of backends) {
      const entries = await visibleEntries(siteRequest, backend, top + folder)
      if (!entries) continue
      members ??= new Map()
      for await (const entry of entries) {
        const pause = allowance.countEntry()
        if (pause) await pause
        if (entry.isCircular && entry.linkId) circularLinks.add(entry.linkId)
        if (entry.isCircular || members.has(entry.name)) continue
        if (entry.linkId) linkIds.set(folder + entry.name, entry.linkId)
        if (entry.isGuarded) guarded.add(folder + entry.name)
        members.set(entry.name, new FolderMember(folder + entry.name, entry, backend, packing))
      }
    }
    return [folder, members]
  }

  const found: FolderMember[] = []
  // A walk starts with one folder at a time. One that proves large and has to wait has then done little in vain.
  let listedFolders = 0
  const width = (): number => Math.min(listedFolders, CONCURRENCY)
  for (let level = ['']; level.length > 0; ) {
    const folders = level.filter((folder) => !circularLinks.has(linkIds.get(folder)))
    level = []
    for await (const [folder, members] of loadAhead(folders, width, list, scope.signal)) {
      if (!members && folder === '') return undefined
      if (!members) continue
      listedFolders++
      if (folder && !guarded.has(folder)) {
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

/** Completes what the listings have said, and leaves out the files that their stores do not open. */
async function describeAll(members: FolderMember[], signal: AbortSignal): Promise<FolderMember[]> {
  const absent = new Set<FolderMember>()
  const describe = async (member: FolderMember, wanted: AbortSignal): Promise<void> => {
    if (!(await member.describe(wanted))) absent.add(member)
  }
  const undescribed = members.filter(({ isDescribed }) => !isDescribed)
  let count = 0
  for await (const _ of loadAhead(undescribed, CONCURRENCY, describe, signal)) {
    if (++count % ENTRIES_PER_TURN === 0) await nextTurn()
  }
  return members.filter((member) => !absent.has(member))
}

/** A folder needs an entry of its own only if nothing in it has one. */
function withoutFullFolders(members: FolderMember[]): FolderMember[] {
  const parents = new Set(members.map(({ name }) => parentOf(name)))
  return members.filter(({ name }) => !parents.has(name))
}

/** This is no closure of `layOut`, which would keep that function's lists for as long as the download lasts. */
function sourceOf({ source }: FolderMember): string {
  return source
}

/** Two layouts have the same `identity` only if they pack the same versions of the same keys under the same names. */
async function layOut(members: FolderMember[], signal: AbortSignal): Promise<{ content: Content; identity: string }> {
  const names = distinctNames(members.map(({ name }) => name))
  const layout = new Layout(sourceOf)
  const sources = createHash('sha256')
  for (const [index, member] of members.entries()) {
    if (index % ENTRIES_PER_TURN === 0) await nextTurn()
    signal.throwIfAborted()
    const source = sourceOf(member)
    layout.add(member, names[index] as string)
    sources.update(`${source.length} ${source}`)
  }
  const content = layout.toContent()
  return { content, identity: content.etag ? content.etag + sources.digest('base64') : randomUUID() }
}

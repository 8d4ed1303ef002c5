// The `zipFolders` option: packs what a client could fetch from a folder, one file after another.
import { posix } from 'node:path'
import { isSeekable, originOf } from '../content/description.ts'
import type { FolderEntry, OpenContext } from '../content/types.ts'
import { ignore, loadAhead, nextTurn } from '../content/waiting.ts'
import { TooManyEntries } from '../errors.ts'
import { adopt } from '../response/adopt.ts'
import type { Selection } from '../response/representation.ts'
import { Layout } from '../zip/content.ts'
import { isSafeName, type ZipEntry } from '../zip/entries.ts'
import { visibleEntries } from './entries.ts'
import type { Backend, Visit } from './site.ts'

/** Files and folders together. */
const MOST_ENTRIES = 200_000
const AT_ONCE = 16

type Found = FolderEntry & { backend: Backend }

/** All under `folder`, or `undefined` if no backend has that folder. */
export async function zipFolder(visit: Visit, folder: string): Promise<Selection | undefined> {
  const { site, exchange, backends } = visit
  const found = await walk(visit, folder)
  if (!found) return undefined
  const layout = new Layout(backends.map(({ mark }) => mark).join('') + folder)
  const entries = loadAhead(found, AT_ONCE, (each, signal) => toEntry(visit, folder, each, signal), exchange.signal)
  let count = 0
  for await (const entry of entries) {
    if (entry) layout.add(entry)
    if (++count % 1024 === 0) await nextTurn()
  }
  // What it holds may depend on who asks, and nobody has looked at the lifetimes of its files.
  const options = { download: `${posix.basename(folder) || 'files'}.zip`, cacheControl: 'private, no-cache' }
  return { kind: 'content', content: layout.toContent(), settings: site.settings, options }
}

/** The files and the empty folders, by names relative to `top`. */
async function walk(visit: Visit, top: string): Promise<Found[] | undefined> {
  let count = 0
  async function read(folder: string): Promise<[string, Found[] | undefined]> {
    let entries: Map<string, Found> | undefined
    for (const backend of visit.backends) {
      const listed = await visibleEntries(visit, backend, top + folder)
      if (listed) entries ??= new Map()
      for await (const entry of listed ?? []) {
        if (++count > MOST_ENTRIES) throw new TooManyEntries(MOST_ENTRIES)
        const name = folder + entry.name
        if (isSafeName(name) && !entries?.has(name)) entries?.set(name, { ...entry, name, backend })
      }
    }
    return [folder, entries && [...entries.values()]]
  }

  const found: Found[] = []
  for (let level = ['']; level.length > 0; ) {
    const folders = level
    level = []
    for await (const [folder, entries] of loadAhead(folders, AT_ONCE, read, visit.exchange.signal)) {
      if (!entries && folder === '') return undefined
      if (entries?.length === 0 && folder) found.push({ name: folder, backend: visit.backends[0] as Backend })
      for (const entry of entries ?? []) {
        if (entry.name.endsWith('/')) level.push(entry.name)
        else found.push(entry)
      }
    }
  }
  return found
}

/** A file whose listing has no tag is opened for one, since a date alone can stand for two versions. */
async function toEntry(visit: Visit, folder: string, found: Found, signal: AbortSignal): Promise<ZipEntry | undefined> {
  const { name, backend } = found
  const { log } = visit.exchange.reply.request
  const { dotfiles } = visit.site.options
  const open = (context: OpenContext) => backend.store.open(folder + name, { ...context, dotfiles, log })
  if (name.endsWith('/')) return { name, size: 0, open }
  if (found.etag && found.size !== undefined) return { ...found, size: found.size, open }
  const content = adopt({ own: ignore }, await open({ signal, hint: { offset: 0, length: 0 } }))
  await content?.close?.()
  if (!content || originOf(content).folder) return undefined
  const size = isSeekable(content) ? content.size : (content.streamSize ?? found.size)
  return size === undefined ? undefined : { name, size, etag: content.etag, lastModified: content.lastModified, open }
}

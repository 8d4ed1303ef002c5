// The `zipFolders` option: packs what a client could fetch from a folder, one file after another.
import { posix } from 'node:path'
import { isSeekable, originOf } from '../content/description.ts'
import type { FolderEntry, OpenContext } from '../content/types.ts'
import { ignore, loadAhead, nextTurn } from '../content/waiting.ts'
import { InvalidSource, TooManyEntries } from '../errors.ts'
import { adopt } from '../response/adopt.ts'
import type { Selection } from '../response/representation.ts'
import { Layout } from '../zip/content.ts'
import type { ZipEntry } from '../zip/entries.ts'
import { distinctNames, isPlainName } from '../zip/names.ts'
import { visibleEntries } from './entries.ts'
import type { Backend, Visit } from './site.ts'

/** Files and folders together. */
const MAX_ENTRIES = 200_000
/** How many folders are listed, or files opened, side by side. */
const CONCURRENCY = 16

/** A file or a subfolder as one backend lists it. Its name is relative to the folder that is being packed. */
type Found = FolderEntry & { backend: Backend }

/** All under `folder`, or `undefined` if no backend has that folder. */
export async function zipFolder(visit: Visit, folder: string): Promise<Selection | undefined> {
  const { site, exchange } = visit
  const found = await walk(visit, folder)
  if (!found) return undefined
  const entries: [ZipEntry, string][] = []
  const load = async (each: Found, signal: AbortSignal) => [await toEntry(visit, folder, each, signal), each] as const
  for await (const [entry, { backend, name }] of loadAhead(found, CONCURRENCY, load, exchange.signal)) {
    if (entry) entries.push([entry, backend.mark + folder + name])
  }
  const names = distinctNames(entries.map(([{ name }]) => name))
  const layout = new Layout()
  for (const [index, [entry, source]] of entries.entries()) {
    layout.add({ ...entry, name: names[index] as string }, source)
    if (index % 1024 === 1023) await nextTurn()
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
        if (++count > MAX_ENTRIES) throw new TooManyEntries(MAX_ENTRIES)
        const name = folder + entry.name
        if (!entries?.has(name)) entries?.set(name, { ...entry, name, backend })
      }
    }
    return [folder, entries && [...entries.values()]]
  }

  const found: Found[] = []
  for (let level = ['']; level.length > 0; ) {
    const folders = level
    level = []
    for await (const [folder, entries] of loadAhead(folders, CONCURRENCY, read, visit.exchange.signal)) {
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
  // A bucket lists keys such as `a/..`, which its store then refuses to open.
  if (found.etag && found.size !== undefined && isPlainName(name)) return { ...found, size: found.size, open }
  const content = adopt({ own: ignore }, await open({ signal, hint: { offset: 0, length: 0 } }))
  await content?.close?.()
  if (!content || originOf(content).folder) return undefined
  const size = isSeekable(content) ? content.size : (content.streamSize ?? found.size)
  if (size === undefined)
    throw new InvalidSource(`the store gives no size for ${JSON.stringify(name)}, which a ZIP needs`)
  return { name, size, etag: content.etag, lastModified: content.lastModified, open }
}

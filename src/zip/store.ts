// The members of a ZIP file as a store.
import { LRUCache } from 'lru-cache'
import { originOf, withOrigin } from '../core/content/description.ts'
import { entriesOf, folderMarker, hasFolder, isHidden, logNotFound } from '../core/content/keys.ts'
import type { BrowseContext, Content, FolderEntry, OpenContext, Store, StoreContext } from '../core/content/types.ts'
import { Forbidden, RulesUnreadable } from '../core/errors.ts'
import { aBoolean, aCount, checkOptions, type Rules } from '../util/option-rules.ts'
import { Archives, type Index, type ZipSource, type ZipStoreOptions } from './archives.ts'
import { aCodePage } from './code-pages.ts'
import type { Listed } from './directory.ts'
import { registerArchives } from './faults.ts'
import { DEFLATED, type Loaded, MemberReader, SMALL_MEMBER, unreadable } from './member.ts'

export interface ZipStore extends Store {
  open(key: string, context?: OpenContext): Promise<Content | undefined>
  browse(folder: string, context?: BrowseContext): Promise<AsyncIterable<FolderEntry> | undefined>
  close(): Promise<void>
}

const DEFAULT_CACHE_SIZE = 32 * 1024 * 1024

const RULES: Rules<ZipStoreOptions> = {
  root: ['the path of a folder inside the archive', (value) => typeof value === 'string'],
  encoding: aCodePage,
  cacheSize: aCount,
  inlineReads: aBoolean,
}

/** The members of a ZIP file. */
export function zipStore(source: ZipSource, options: ZipStoreOptions = {}): ZipStore {
  checkOptions(options, RULES)
  const archives = new Archives(source, options)
  const memory = new LRUCache<Listed, Loaded>({
    // The cache refuses a size of 0. No member fits into 1 byte either.
    maxSize: Math.max(options.cacheSize ?? DEFAULT_CACHE_SIZE, 1),
    sizeCalculation: ({ plain, gzip }) => plain.length + (gzip?.length ?? 0) + 512,
  })
  const hides = (key: string, context?: StoreContext): boolean => context?.dotfiles !== 'allow' && isHidden(key)
  const store: ZipStore = {
    async open(key, context = {}) {
      if (hides(key, context) && context.dotfiles === 'deny') throw new Forbidden()
      if (hides(key, context)) return logNotFound(key, 'it is hidden', context)
      const [archive, index] = await archives.open(context, key)
      const member = index.byName.get(key)
      if (member) return openMember(member, index, archive, new MemberReader(archive, member, memory), context)
      await archive.close?.()
      const skipped = context.holdsGuards && index.skipped.find(({ name }) => name === key)
      if (skipped) throw new RulesUnreadable(key, skipped.reason)
      const folder = hasFolder(index.members, `${key}/`) ? folderMarker('plain', context) : undefined
      return folder ?? logNotFound(key, 'the archive has no such member', context)
    },
    async browse(folder, context = {}) {
      const [archive, { members, byName }] = await archives.open(context)
      await archive.close?.()
      if (hides(folder, context) || !hasFolder(members, folder)) return undefined
      return (async function* () {
        for await (const entry of entriesOf(members, folder, context.after)) {
          if (hides(entry.name, context)) continue
          yield byName.get(folder + entry.name)?.isExecutable ? { ...entry, executable: true } : entry
        }
      })()
    },
    close() {
      memory.clear()
      return archives.close()
    },
  }
  registerArchives(store, archives)
  return store
}

async function openMember(
  member: Listed,
  index: Index,
  archive: Content,
  reader: MemberReader,
  context: OpenContext,
): Promise<Content> {
  try {
    const fault = await reader.findFault(context)
    if (fault) throw unreadable(member, fault)
    return contentOf(member, index, archive, reader)
  } catch (error) {
    await reader.close()
    throw error
  }
}

/** A member lives as long, and reaches as many people, as its archive. Its own date is often one that a build tool made up. */
function contentOf(member: Listed, { mark }: Index, archive: Content, reader: MemberReader): Content {
  const { 'content-md5': _md5, 'content-digest': _digest, ...headers } = originOf(archive).headers ?? {}
  const { validatedAt, date, aged, expiresAfter, longestLifetime, cacheStatus, untrusted } = originOf(archive)
  const content: Content = {
    size: member.size,
    name: member.name.slice(member.name.lastIndexOf('/') + 1),
    etag: `"${member.size.toString(16)}-${member.crc32.toString(16)}-${mark}"`,
    lastModified: archive.lastModified,
    cacheControl: archive.cacheControl,
    read: reader.toRead(),
    close: () => reader.close(),
  }
  const seeking = member.method === DEFLATED && member.size > SMALL_MEMBER ? 'forward' : undefined
  const lifetime = { validatedAt, date, aged, expiresAfter, longestLifetime }
  return archive.origin || seeking
    ? withOrigin(content, { ...lifetime, cacheStatus, untrusted, headers, seeking })
    : content
}

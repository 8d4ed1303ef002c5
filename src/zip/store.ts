// Implements `zipStore`, which serves the members of a ZIP file as a store.
import { LRUCache } from 'lru-cache'
import { originOf, withOrigin } from '../core/content/description.ts'
import { folderMarker, hasFolder, isHidden, listFolderEntries, logNotFound } from '../core/content/keys.ts'
import type { BrowseContext, Content, FolderEntry, OpenContext, Store, StoreContext } from '../core/content/types.ts'
import { Forbidden, RulesUnreadable } from '../core/errors.ts'
import { aBoolean, aCount, checkOptions, type Rules } from '../util/option-rules.ts'
import { type ArchiveIndex, Archives, type ZipSource, type ZipStoreOptions } from './archives.ts'
import { aCodePage } from './code-pages.ts'
import type { ZipMember } from './directory.ts'
import { registerArchives } from './faults.ts'
import { DEFLATED, type LoadedMember, MAX_SMALL_MEMBER_BYTES, MemberReader, unreadableMemberError } from './member.ts'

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

/** Returns a store whose keys are the names of the members of a ZIP file. */
export function zipStore(source: ZipSource, options: ZipStoreOptions = {}): ZipStore {
  checkOptions(options, RULES)
  const archives = new Archives(source, options)
  const memberCache = new LRUCache<ZipMember, LoadedMember>({
    // LRUCache rejects a `maxSize` of 0, so use 1 byte to disable the cache. No member fits into 1 byte.
    maxSize: Math.max(options.cacheSize ?? DEFAULT_CACHE_SIZE, 1),
    sizeCalculation: ({ plain, gzip }) => plain.length + (gzip?.length ?? 0) + 512,
  })
  const isKeyHidden = (key: string, context?: StoreContext): boolean => context?.dotfiles !== 'allow' && isHidden(key)
  const store: ZipStore = {
    async open(key, context = {}) {
      if (isKeyHidden(key, context) && context.dotfiles === 'deny') throw new Forbidden()
      if (isKeyHidden(key, context)) return logNotFound(key, 'it is hidden', context)
      const [archive, index] = await archives.open(context, key)
      const member = index.byName.get(key)
      if (member) return openMember(member, index, archive, new MemberReader(archive, member, memberCache), context)
      await archive.close?.()
      // Throw if a file of access rules, such as `_headers`, is in the archive but was skipped (for example because it
      // is a symbolic link). Reporting the file as absent would serve the content that its rules protect.
      const skipped = context.holdsGuards && index.skipped.find(({ name }) => name === key)
      if (skipped) throw new RulesUnreadable(key, skipped.reason)
      const folder = hasFolder(index.members, `${key}/`) ? folderMarker('plain', context) : undefined
      return folder ?? logNotFound(key, 'the archive has no such member', context)
    },
    async browse(folder, context = {}) {
      const [archive, { members, byName }] = await archives.open(context)
      await archive.close?.()
      if (isKeyHidden(folder, context) || !hasFolder(members, folder)) return undefined
      async function* visibleEntries(): AsyncGenerator<FolderEntry> {
        for await (const entry of listFolderEntries(members, folder, context.after)) {
          if (isKeyHidden(entry.name, context)) continue
          yield byName.get(folder + entry.name)?.isExecutable ? { ...entry, executable: true } : entry
        }
      }
      return visibleEntries()
    },
    close() {
      memberCache.clear()
      return archives.close()
    },
  }
  registerArchives(store, archives)
  return store
}

/** Returns the member as content. If the member cannot be served, closes the reader and throws. */
async function openMember(
  member: ZipMember,
  index: ArchiveIndex,
  archive: Content,
  reader: MemberReader,
  context: OpenContext,
): Promise<Content> {
  try {
    const fault = await reader.findFault(context)
    if (fault) throw unreadableMemberError(member, fault)
    return memberContent(member, index, archive, reader)
  } catch (error) {
    await reader.close()
    throw error
  }
}

/**
 * Describes a member as content. The member inherits the archive's lifetime and caching rules. It also inherits the
 * archive's Last-Modified date, because build tools often make up the dates of members.
 */
function memberContent(
  member: ZipMember,
  { versionHash }: ArchiveIndex,
  archive: Content,
  reader: MemberReader,
): Content {
  // The digests describe the archive's bytes, so they do not apply to a member.
  const { 'content-md5': _md5, 'content-digest': _digest, ...headers } = originOf(archive).headers ?? {}
  const { validatedAt, date, aged, expiresAfter, longestLifetime, cacheStatus, untrusted } = originOf(archive)
  const content: Content = {
    size: member.size,
    name: member.name.slice(member.name.lastIndexOf('/') + 1),
    etag: `"${member.size.toString(16)}-${member.crc32.toString(16)}-${versionHash}"`,
    lastModified: archive.lastModified,
    cacheControl: archive.cacheControl,
    read: reader.toRead(),
    close: () => reader.close(),
  }
  const seeking = member.method === DEFLATED && member.size > MAX_SMALL_MEMBER_BYTES ? 'forward' : undefined
  const lifetime = { validatedAt, date, aged, expiresAfter, longestLifetime }
  return archive.origin || seeking
    ? withOrigin(content, { ...lifetime, cacheStatus, untrusted, headers, seeking })
    : content
}

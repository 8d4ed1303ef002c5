// The members of a ZIP file as a store.
import { createHash } from 'node:crypto'
import { basename, dirname, resolve } from 'node:path'
import { LRUCache } from 'lru-cache'
import { hasStrongValidator, isSameVersion, isSeekable, originOf, withOrigin } from '../content/description.ts'
import { entriesOf, foundFolder, hasFolder, isHidden, notFound } from '../content/keys.ts'
import { SharedCalls } from '../content/shared-calls.ts'
import type {
  AnyContent,
  BrowseContext,
  Content,
  FolderEntry,
  OpenContext,
  ReadContext,
  ReadHint,
  Store,
  StoreContext,
} from '../content/types.ts'
import { ignore } from '../content/waiting.ts'
import { toPath } from '../disk/file.ts'
import { Forbidden, InvalidSource, ZipUnreadable } from '../errors.ts'
import { aPath } from '../option-rules.ts'
import { adopt } from '../response/adopt.ts'
import type { HeldSource } from '../response/options.ts'
import { directoryStore } from '../stores/directory/store.ts'
import { type Listed, Malformed, readDirectory, TAIL } from './directory.ts'
import { DEFLATED, type Loaded, MemberReader, SMALL_MEMBER, STORED } from './member.ts'

type Opener = (context: OpenContext & ReadContext) => HeldSource | PromiseLike<HeldSource>

/** A file, seekable content, or a function that opens the archive anew for each request. */
export type ZipSource = string | URL | Content | Uint8Array | Blob | Opener

export interface ZipStore extends Store {
  open(key: string, context?: OpenContext): Promise<Content | undefined>
  browse(folder: string, context?: BrowseContext): Promise<AsyncIterable<FolderEntry> | undefined>
  close(): Promise<void>
}

const MEMORY = 32 * 1024 * 1024
/** More than the name and the extra fields of a local header usually take. */
const HEADER_ROOM = 4096

/** The directory of one version of the archive. */
interface Index {
  /** The content that it was read from, of which only the description is still of use. */
  archive: Content
  /** Goes into the tag of every member. */
  mark: string
  members: Listed[]
  byName: Map<string, Listed>
}

/** The members of a ZIP file. */
export function zipStore(source: ZipSource): ZipStore {
  const archives = new Archives(source)
  const memory = new LRUCache<Listed, Loaded>({
    maxSize: MEMORY,
    sizeCalculation: ({ plain, gzip }) => plain.length + (gzip?.length ?? 0) + 512,
  })
  const hides = (key: string, context?: StoreContext): boolean => context?.dotfiles !== 'allow' && isHidden(key)
  return {
    async open(key, context = {}) {
      if (hides(key, context) && context.dotfiles === 'deny') throw new Forbidden()
      if (hides(key, context)) return notFound(key, 'it is hidden', context)
      const [archive, index] = await archives.open(context, key)
      const member = index.byName.get(key)
      const fault = member && faultOf(member)
      if (member && !fault) return contentOf(member, index, archive, new MemberReader(archive, member, memory))
      await archive.close?.()
      if (fault) throw new ZipUnreadable(`member ${JSON.stringify(key)}`, fault)
      const folder = hasFolder(index.members, `${key}/`) ? foundFolder('plain', context) : undefined
      return folder ?? notFound(key, 'the archive has no such member', context)
    },
    async browse(folder, context = {}) {
      const [archive, { members }] = await archives.open(context)
      await archive.close?.()
      if (hides(folder, context) || !hasFolder(members, folder)) return undefined
      return (async function* () {
        for await (const entry of entriesOf(members, folder, context.after))
          if (!hides(entry.name, context)) yield entry
      })()
    },
    close() {
      memory.clear()
      return archives.close()
    },
  }
}

function faultOf({ isEncrypted, method }: Listed): string | undefined {
  if (isEncrypted) return 'it is encrypted'
  return method === STORED || method === DEFLATED ? undefined : `its compression method (${method}) is not supported`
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

/** Opens the archive as it is now, and reads the directory of each version once. */
class Archives {
  readonly #open: (context: OpenContext) => HeldSource | PromiseLike<HeldSource>
  readonly #close: () => unknown
  readonly #reads = new SharedCalls<Index>({ patient: true })
  /** The name of a file. Its store says exactly which opens give the same bytes, so its tag is not asked. */
  readonly #file: string | undefined
  #latest: Index | undefined

  constructor(source: ZipSource) {
    if (aPath[1](source)) {
      const path = resolve(toPath(source as string | URL))
      const folder = directoryStore(dirname(path), { dotfiles: 'allow', allowOutsideLinks: true })
      this.#file = basename(path)
      this.#open = () => folder.open(basename(path))
      this.#close = folder.close
    } else if (typeof source === 'function') {
      this.#open = (context) => source({ ...context, signal: context.signal ?? new AbortController().signal })
      this.#close = ignore
    } else {
      const content = this.#seekable(adopt({ own: ignore }, source as HeldSource))
      const read = Object.assign(content.read.bind(content), { memo: {} }, content.read)
      this.#open = () => ({ ...content, size: content.size, read, close: undefined })
      this.#close = () => content.close?.()
    }
  }

  /** The caller closes the archive. `key` is the member that it is going to read. */
  async open(context: OpenContext, key = ''): Promise<[Content, Index]> {
    const { log, cachedOnly, noteCacheStatus, reopens } = context
    // The signal of a request is made when it is first read, which a file has no need of.
    const outer = { hint: this.#hintFor(key, context.hint), log, cachedOnly, noteCacheStatus, reopens }
    const found = adopt({ own: ignore }, await this.#open(this.#file ? outer : { ...outer, signal: context.signal }))
    try {
      const archive = this.#seekable(found)
      const latest = this.#latest
      return [archive, latest && this.#isSame(latest.archive, archive) ? latest : await this.#indexOf(archive)]
    } catch (error) {
      await found?.close?.()
      throw error
    }
  }

  async close(): Promise<void> {
    this.#latest = undefined
    await this.#close()
  }

  #hintFor(key: string, asked: ReadHint | undefined): ReadHint {
    if (!this.#latest) return { offset: -TAIL }
    const member = this.#latest.byName.get(key)
    if (!member || asked?.length === 0 || (asked?.offset && member.size > SMALL_MEMBER)) return { offset: 0, length: 0 }
    if (member.bytesAt !== undefined) return { offset: member.bytesAt, length: member.storedSize }
    return { offset: member.headerAt, length: HEADER_ROOM + member.storedSize }
  }

  #isSame(a: Content, b: Content): boolean {
    if (a.read.memo && a.read.memo === b.read.memo) return true
    return !this.#file && hasStrongValidator(a) && isSameVersion(a, b)
  }

  /** It has no signal, since its archive must stay open for as long as others wait for what it reads. */
  #indexOf(archive: Content): Promise<Index> {
    const { size, etag, lastModified } = archive
    const version = JSON.stringify([size, etag, lastModified])
    const read = async (signal: AbortSignal): Promise<Index> => {
      const members = await readDirectory(archive, { signal }).catch((error) => {
        throw error instanceof Malformed ? this.#unreadable(archive, error.message) : error
      })
      const files = members.filter(({ name }) => !name.endsWith('/'))
      const mark = createHash('sha256').update(version).digest('base64url').slice(0, 16)
      this.#latest = { archive, mark, members, byName: new Map(files.map((member) => [member.name, member])) }
      return this.#latest
    }
    if (!hasStrongValidator(archive) && !archive.read.memo) return read(new AbortController().signal)
    return this.#reads.join(version, read, undefined, (index) => index)
  }

  #seekable(content: AnyContent | undefined): Content {
    if (!content || originOf(content).folder) throw this.#unreadable(content, 'it is not there')
    if (!isSeekable(content)) throw new InvalidSource('a ZIP can be opened only from a file or from seekable content')
    return content
  }

  #unreadable(content: AnyContent | undefined, reason: string): Error {
    return new ZipUnreadable(`file ${this.#file ?? content?.name ?? ''}`.trim(), reason)
  }
}

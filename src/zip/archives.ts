// Opens the archive behind a ZIP store, and caches the central directory of its latest version.
import { createHash } from 'node:crypto'
import { lstatSync, realpathSync } from 'node:fs'
import { basename, dirname, join, resolve } from 'node:path'
import { hasStrongValidator, isSameVersion, isSeekable, originOf } from '../core/content/description.ts'
import type { AnyContent, Content, OpenContext, ReadContext, ReadHint } from '../core/content/types.ts'
import { InvalidSource, ZipUnreadable } from '../core/errors.ts'
import { adopt } from '../core/response/adopt.ts'
import type { HeldSource } from '../core/response/options.ts'
import { directoryStore } from '../stores/directory/store.ts'
import { toPath } from '../stores/shared/file.ts'
import { aPath } from '../util/option-rules.ts'
import { SingleFlight } from '../util/single-flight.ts'
import { ignore } from '../util/waiting.ts'
import {
  type Directory,
  MalformedArchive,
  type MemberNaming,
  readCentralDirectory,
  type ZipMember,
} from './directory.ts'
import { TAIL_BYTES } from './end.ts'
import { MAX_SMALL_MEMBER_BYTES } from './member.ts'

type Opener = (context: OpenContext & ReadContext) => HeldSource | PromiseLike<HeldSource>

/** A file, seekable content, or a function that opens the archive anew for each request. */
export type ZipSource = string | URL | Content | Uint8Array | Blob | Opener

export interface ZipStoreOptions {
  /** The folder to serve as the store's root, given as a path inside the archive. */
  root?: string
  /** The code page of names that are not UTF-8, such as `'shift_jis'` or `'gbk'`. The default is CP437. */
  encoding?: string
  /** How many bytes of small members are cached in memory. The default is 32 MiB, and 0 disables the cache. */
  cacheSize?: number
  /**
   * Whether an archive on a fast local disk is read on the event loop instead of in the thread pool. The default is
   * true.
   */
  inlineReads?: boolean
}

/**
 * A generous estimate of the size of a member's local header, including its name and extra fields. The estimate is used
 * to tell a remote source how many bytes to prefetch, before the real size is known.
 */
const LOCAL_HEADER_HINT_BYTES = 4096

/** The central directory of one version of the archive. */
export interface ArchiveIndex extends Directory {
  /** The archive as it was opened to read this central directory. It may be closed by now, so use only its metadata. */
  archive: Content
  /** A hash of the archive's version, which is part of every member's ETag. */
  versionHash: string
  /** The members that are files, by name. */
  byName: Map<string, ZipMember>
}

/**
 * Returns `path` with its filename in the letter case that it has on disk. Users on Windows and macOS may type any
 * case, but the directory store that opens the archive accepts only the exact one. A symbolic link is returned
 * unresolved, because a deployment may later point the link at another archive.
 */
function withNameOnDisk(path: string): string {
  try {
    return lstatSync(path).isSymbolicLink() ? path : join(dirname(path), basename(realpathSync.native(path)))
  } catch {
    // The archive may be created later. Until then, each request reports that it is missing.
    return path
  }
}

/** Opens the current version of the archive for each request, and reads the directory of each version only once. */
export class Archives {
  readonly #open: (context: OpenContext) => HeldSource | PromiseLike<HeldSource>
  readonly #close: () => unknown
  readonly #indexReads = new SingleFlight<ArchiveIndex>({ isSlowByNature: true })
  /**
   * The archive's filename, if the source is a local path. Changes to a local archive are not detected by its ETag.
   * Instead, the file counts as unchanged exactly when opening it again returns the same `read.memo` object.
   */
  readonly #filename: string | undefined
  readonly #naming: MemberNaming
  #latest: ArchiveIndex | undefined

  constructor(source: ZipSource, { root = '', encoding, cacheSize, inlineReads }: ZipStoreOptions) {
    const segments = root.split(/[/\\]/).filter((segment) => segment !== '' && segment !== '.')
    this.#naming = { root: segments.map((segment) => `${segment}/`).join(''), encoding }
    if (aPath[1](source)) {
      const path = withNameOnDisk(resolve(toPath(source as string | URL)))
      const limits = { cacheSize, inlineReads }
      const folder = directoryStore(dirname(path), { ...limits, dotfiles: 'allow', allowOutsideLinks: true })
      this.#filename = basename(path)
      this.#open = () => folder.open(basename(path))
      this.#close = folder.close
    } else if (typeof source === 'function') {
      this.#open = (context) => source({ ...context, signal: context.signal ?? new AbortController().signal })
      this.#close = ignore
    } else {
      const content = this.#requireSeekable(adopt({ own: ignore }, source as HeldSource))
      // This source never changes, so its central directory needs to be read only once. `#isSame` treats the archive as
      // unchanged if `read.memo` is the same object each time. So give `read` a `memo` if it has none.
      const read = Object.assign(content.read.bind(content), { memo: {} }, content.read)
      this.#open = () => ({ ...content, size: content.size, read, close: undefined })
      this.#close = () => content.close?.()
    }
  }

  /**
   * Opens the archive and returns it with its index. The caller must close the archive. `key` names the member to be
   * read.
   */
  async open(context: OpenContext, key = ''): Promise<[Content, ArchiveIndex]> {
    const { log, cachedOnly, noteCacheStatus, reopens } = context
    // Do not pass the abort signal when opening a local file, which does not need one. `context.signal` is created
    // lazily, so even reading the property has a cost.
    const sourceContext = { hint: this.#hintFor(key, context.hint), log, cachedOnly, noteCacheStatus, reopens }
    const source = await this.#open(this.#filename ? sourceContext : { ...sourceContext, signal: context.signal })
    const found = adopt({ own: ignore }, source)
    try {
      const archive = this.#requireSeekable(found)
      const latest = this.#latest
      const index = latest && this.#isSame(latest.archive, archive) ? latest : await this.#readIndex(archive, context)
      if (index.rootFault) throw this.#unreadableError(archive, index.rootFault)
      return [archive, index]
    } catch (error) {
      await found?.close?.()
      throw error
    }
  }

  async close(): Promise<void> {
    this.#latest = undefined
    await this.#close()
  }

  /**
   * Returns the range of the archive that is likely to be read first, so that a remote source can fetch that range
   * while opening the archive.
   */
  #hintFor(key: string, memberHint: ReadHint | undefined): ReadHint {
    if (!this.#latest) return { offset: -TAIL_BYTES }
    const member = this.#latest.byName.get(key)
    if (!member || memberHint?.length === 0 || (memberHint?.offset && member.size > MAX_SMALL_MEMBER_BYTES))
      return { offset: 0, length: 0 }
    if (member.dataAt !== undefined) return { offset: member.dataAt, length: member.storedSize }
    return { offset: member.headerAt, length: LOCAL_HEADER_HINT_BYTES + member.storedSize }
  }

  /** Returns whether two opens of the archive are known to have the same bytes. */
  #isSame(a: Content, b: Content): boolean {
    if (a.read.memo && a.read.memo === b.read.memo) return true
    return !this.#filename && hasStrongValidator(a) && isSameVersion(a, b)
  }

  /**
   * Reads and caches the archive's central directory.
   *
   * Concurrent requests share one read if the archive's version is known, from a strong validator or `read.memo`. The
   * shared read uses the `archive` that the first request opened. To keep that archive open, the first request waits
   * for the read even after an abort. If the version is unknown, each request makes its own read and can abort it.
   */
  #readIndex(archive: Content, context: OpenContext): Promise<ArchiveIndex> {
    const { size, etag, lastModified } = archive
    const version = JSON.stringify([size, etag, lastModified])
    const read = async (signal: AbortSignal): Promise<ArchiveIndex> => {
      const directory = await readCentralDirectory(archive, this.#naming, { signal }).catch((error) => {
        throw error instanceof MalformedArchive ? this.#unreadableError(archive, error.message) : error
      })
      const files = directory.members.filter(({ name }) => !name.endsWith('/'))
      const versionHash = createHash('sha256').update(version).digest('base64url').slice(0, 16)
      this.#latest = {
        ...directory,
        archive,
        versionHash,
        byName: new Map(files.map((member) => [member.name, member])),
      }
      return this.#latest
    }
    if (!hasStrongValidator(archive) && !archive.read.memo) return read(context.signal ?? new AbortController().signal)
    return this.#indexReads.join(version, read, undefined, (index) => index)
  }

  /** Returns `content` if it can be read as an archive, and otherwise throws. */
  #requireSeekable(content: AnyContent | undefined): Content {
    if (!content || originOf(content).folder) throw this.#unreadableError(content, 'it is not there')
    if (!isSeekable(content)) throw new InvalidSource('a ZIP can be opened only from a file or from seekable content')
    return content
  }

  #unreadableError(content: AnyContent | undefined, reason: string): Error {
    return new ZipUnreadable(`file ${this.#filename ?? content?.name ?? ''}`.trim(), reason)
  }
}

// Opens the archive behind a ZIP store, and keeps the directory of its latest version.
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
import { type Directory, type Listed, Malformed, type Naming, readDirectory } from './directory.ts'
import { TAIL } from './end.ts'
import { SMALL_MEMBER } from './member.ts'

type Opener = (context: OpenContext & ReadContext) => HeldSource | PromiseLike<HeldSource>

/** A file, seekable content, or a function that opens the archive anew for each request. */
export type ZipSource = string | URL | Content | Uint8Array | Blob | Opener

export interface ZipStoreOptions {
  /** The folder inside the archive that is served as its top. */
  root?: string
  /** The code page of names that are not UTF-8, such as `'shift_jis'` or `'gbk'`. Default CP437. */
  encoding?: string
  /** Bytes of small members kept in memory. Default 32 MiB; 0 keeps none. */
  cacheSize?: number
  /** Whether an archive on a quick local disk is read on the event loop, and not in the thread pool. Default true. */
  inlineReads?: boolean
}

/** More than the name and the extra fields of a local header usually take. */
const HEADER_ROOM = 4096

/** The directory of one version of the archive. */
export interface Index extends Directory {
  /** The content that it was read from, of which only the description is still of use. */
  archive: Content
  /** Goes into the tag of every member. */
  mark: string
  byName: Map<string, Listed>
}

/**
 * A folder's store takes a name only as the disk spells it, whereas a user on Windows or macOS may type any letter case.
 * A link keeps its name, since a deployment may point it at another archive.
 */
function withNameOnDisk(path: string): string {
  try {
    return lstatSync(path).isSymbolicLink() ? path : join(dirname(path), basename(realpathSync.native(path)))
  } catch {
    // The archive may come later. Until then, each request reports that it is missing.
    return path
  }
}

/** Opens the archive as it is now, and reads the directory of each version once. */
export class Archives {
  readonly #open: (context: OpenContext) => HeldSource | PromiseLike<HeldSource>
  readonly #close: () => unknown
  readonly #reads = new SingleFlight<Index>({ patient: true })
  /** The name of a file. Its store says exactly which opens give the same bytes, so its tag is not asked. */
  readonly #file: string | undefined
  readonly #naming: Naming
  #latest: Index | undefined

  constructor(source: ZipSource, { root = '', encoding, cacheSize, inlineReads }: ZipStoreOptions) {
    const steps = root.split(/[/\\]/).filter((step) => step !== '' && step !== '.')
    this.#naming = { root: steps.map((step) => `${step}/`).join(''), encoding }
    if (aPath[1](source)) {
      const path = withNameOnDisk(resolve(toPath(source as string | URL)))
      const limits = { cacheSize, inlineReads }
      const folder = directoryStore(dirname(path), { ...limits, dotfiles: 'allow', allowOutsideLinks: true })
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
      const index = latest && this.#isSame(latest.archive, archive) ? latest : await this.#indexOf(archive, context)
      if (index.rootFault) throw this.#unreadable(archive, index.rootFault)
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

  /**
   * The directory of a known version is read to its end even if its caller leaves, since every later request needs it, and
   * since the caller's archive must stay open for those who wait. Any other is read for one request, and stops with it.
   */
  #indexOf(archive: Content, context: OpenContext): Promise<Index> {
    const { size, etag, lastModified } = archive
    const version = JSON.stringify([size, etag, lastModified])
    const read = async (signal: AbortSignal): Promise<Index> => {
      const directory = await readDirectory(archive, this.#naming, { signal }).catch((error) => {
        throw error instanceof Malformed ? this.#unreadable(archive, error.message) : error
      })
      const files = directory.members.filter(({ name }) => !name.endsWith('/'))
      const mark = createHash('sha256').update(version).digest('base64url').slice(0, 16)
      this.#latest = { ...directory, archive, mark, byName: new Map(files.map((member) => [member.name, member])) }
      return this.#latest
    }
    if (!hasStrongValidator(archive) && !archive.read.memo) return read(context.signal ?? new AbortController().signal)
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

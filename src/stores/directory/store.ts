import { statSync } from 'node:fs'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { foundFolder, identified } from '../../content/description.ts'
import { isHidden } from '../../content/keys.ts'
import type { BrowseContext, Content, FolderEntry, OpenContext, Store, StoreContext } from '../../content/types.ts'
import { toPath } from '../../disk/file.ts'
import { FileCache } from '../../disk/file-cache.ts'
import { type FileLimits, LIMIT_RULES, withDefaultLimits } from '../../disk/file-limits.ts'
import { statPath } from '../../disk/open-file.ts'
import { Forbidden, InvalidOption } from '../../errors.ts'
import { aBoolean, aPath, checkOption, checkOptions, oneOf, type Rules } from '../../option-rules.ts'
import { isOpenUnder, isUnder, withSlash } from './confinement.ts'
import { directoryEntries } from './entries.ts'

export interface DirectoryStoreOptions extends Partial<FileLimits> {
  /** Names that start with a dot, except `.well-known`: served, refused with 403, or (the default) not found. */
  dotfiles?: 'allow' | 'deny' | 'ignore'
  /** Also follows symbolic links that lead out of the root. */
  allowOutsideLinks?: boolean
}

export interface DirectoryStore extends Store {
  /** `key` is a path under the root, already decoded, with forward slashes. */
  open(key: string, context?: OpenContext): Promise<Content | undefined>
  browse(folder: string, context?: BrowseContext): Promise<AsyncIterable<FolderEntry> | undefined>
  close(): Promise<void>
}

const RULES: Rules<DirectoryStoreOptions> = {
  dotfiles: oneOf('allow', 'deny', 'ignore'),
  allowOutsideLinks: aBoolean,
  ...LIMIT_RULES,
}

/** An empty or dot segment, or a NUL. Each file thus has one key, and a check on keys cannot be sidestepped. */
const NOT_A_PATH = /(?:^|\/)\.{0,2}(?:\/|$)|\0/
/** Separators, streams, short names, endings that Windows drops, and its devices. */
const NOT_A_WINDOWS_PATH = /[\\:]|~\d|[. ](?:\/|$)|(?:^|\/)(?:con|prn|aux|nul|com\d|lpt\d)(?:[./]|$)/i

/** The regular files under `root`. No key leads out of it. */
export function directoryStore(root: string | URL, options: DirectoryStoreOptions = {}): DirectoryStore {
  checkOption('root', root, aPath)
  checkOptions(options, RULES)
  const folder = resolve(toPath(root))
  if (!isFolder(folder)) throw new InvalidOption('root', `must be a folder, and ${folder} is none`)
  const base = withSlash(folder)
  const { allowOutsideLinks } = options
  const files = new FileCache(
    withDefaultLimits(options),
    allowOutsideLinks ? undefined : (path, file) => isOpenUnder(folder, path, file),
  )
  const dotfilesFor = (context?: StoreContext): string => options.dotfiles ?? context?.dotfiles ?? 'ignore'
  const shows = (key: string, context?: StoreContext): boolean =>
    isPath(key) && (!isHidden(key) || dotfilesFor(context) === 'allow')
  const followsLink = async (path: string): Promise<boolean> => allowOutsideLinks || isUnder(folder, path)

  return identified<DirectoryStore>(pathToFileURL(folder).href, {
    async open(key, context) {
      if (context?.encodedSlash || !isPath(key)) return undefined
      if (isHidden(key) && dotfilesFor(context) === 'deny') throw new Forbidden()
      if (!shows(key, context)) return undefined
      const found = await files.open(base + key)
      return found === 'folder' ? foundFolder('plain', context) : found
    },
    async browse(key, context) {
      if (context?.encodedSlash) return undefined
      if (key !== '' && !(key.endsWith('/') && shows(key.slice(0, -1), context))) return undefined
      const path = base + key
      if (!(await statPath(path))?.isDirectory() || !(await followsLink(path))) return undefined
      return directoryEntries(path, { showsName: (name) => shows(name, context), followsLink }, context?.after)
    },
    close: () => files.clear(),
  })
}

function isPath(key: unknown): boolean {
  return (
    typeof key === 'string' && !NOT_A_PATH.test(key) && !(process.platform === 'win32' && NOT_A_WINDOWS_PATH.test(key))
  )
}

function isFolder(path: string): boolean {
  try {
    return statSync(path).isDirectory()
  } catch {
    return false
  }
}

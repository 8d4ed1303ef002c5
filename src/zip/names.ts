// Decides which names are safe in a ZIP file, and finds others for those that are not.
import { posix } from 'node:path'

/** A drive, a NUL, or a segment that is empty or dots. Windows takes a backslash for a slash. */
const LEAVES_ITS_FOLDER = /^[a-z]:|\0|(^|[/\\])(\.{0,2}[/\\]|\.{1,2}$)/i
/** The length of a name is a 16-bit field. */
const MAX_NAME_BYTES = 0xffff
/** The common file systems refuse a longer filename. */
const MAX_SEGMENT_BYTES = 255
/** Whatever follows the last dot counts as an extension only up to this length. */
const MAX_EXTENSION_LENGTH = 16

/** Whether a program that unpacks `name` stays inside its target folder. */
export function isSafeName(name: string): boolean {
  return name !== '' && name.isWellFormed() && !LEAVES_ITS_FOLDER.test(name) && fits(name, MAX_NAME_BYTES)
}

/** Whether `name` is safe, and also comes out as the same path in every program that unpacks it. */
export function isPlainName(name: string): boolean {
  if (!isSafeName(name) || name.includes('\\')) return false
  return fits(name, MAX_SEGMENT_BYTES) || name.split('/').every((segment) => fits(segment, MAX_SEGMENT_BYTES))
}

export function withoutLeadingSlashes(name: string): string {
  return name.replace(/^(\.?\/)+/, '')
}

/**
 * Gives one name for each of `names`, such that all can be unpacked side by side. A plain name stays as it is, unless an
 * earlier entry or a folder has it. The others are made plain, and get a number if that is needed to tell them apart.
 */
export function distinctNames(names: readonly string[]): string[] {
  const folders = plainFoldersOf(names)
  const kept = new Set<string>()
  const stays = names.map((name) => {
    if (!isPlainName(name) || kept.has(name) || folders.has(`${name}/`)) return false
    kept.add(name)
    return true
  })
  if (kept.size === names.length) return [...names]
  const renamer = new Renamer(folders, kept)
  return names.map((name, index) => (stays[index] ? name : renamer.rename(name)))
}

/** Every folder that the way to one of `names` leads through, as far as that way is plain. Each ends in a slash. */
function plainFoldersOf(names: readonly string[]): Set<string> {
  const folders = new Set<string>()
  for (const name of names) {
    let folder = name.slice(0, name.lastIndexOf('/') + 1)
    for (; folder !== '' && !folders.has(folder); folder = parentOf(folder)) {
      if (isPlainName(folder)) folders.add(folder)
    }
  }
  return folders
}

/** Hands out names that nothing else has, not even on a file system that ignores letter case and Unicode forms. */
class Renamer {
  /** For each name that is in use, in its folded form, the number that the next one to want it tries first. */
  readonly #nextNumbers = new Map<string, number>()
  /** The new name of each folder by its old one, so that the files of a renamed folder stay together. */
  readonly #folders = new Map<string, string>([['', '']])
  readonly #folderEntries = new Set<string>()

  constructor(folders: Set<string>, kept: Set<string>) {
    for (const folder of folders) this.#folders.set(folder, folder)
    for (const name of [...folders, ...kept]) this.#nextNumbers.set(folded(name), 2)
    for (const name of kept) if (name.endsWith('/')) this.#folderEntries.add(name)
  }

  rename(given: string): string {
    const isFolder = given.endsWith('/')
    const name = withoutLeadingSlashes(given) || (isFolder ? '/' : '')
    if (!isFolder) return this.#claim(name)
    const folder = this.#folderOf(name)
    const unused = this.#folderEntries.has(folder) ? this.#claim(name) : folder
    this.#folderEntries.add(unused)
    return unused
  }

  #folderOf(name: string): string {
    const folder = this.#folders.get(name) ?? this.#claim(name)
    this.#folders.set(name, folder)
    return folder
  }

  /** Finds a free name for a file or a folder, within the folder that its parent has become. */
  #claim(name: string): string {
    const slash = name.endsWith('/') ? '/' : ''
    const oldParent = parentOf(name)
    const parent = this.#folderOf(oldParent)
    const segment = plainSegment(name.slice(oldParent.length, name.length - slash.length), parent === '')
    const ending = slash ? '' : extensionOf(segment)
    const stem = segment.slice(0, segment.length - ending.length)
    const withSuffix = (suffix: string): string =>
      parent + truncate(stem, MAX_SEGMENT_BYTES - Buffer.byteLength(suffix + ending)) + suffix + ending

    let candidate = withSuffix('')
    const wanted = folded(candidate)
    let number = this.#nextNumbers.get(wanted) ?? 2
    while (this.#nextNumbers.has(folded(candidate))) candidate = withSuffix(` (${number++})`)
    this.#nextNumbers.set(folded(candidate), 2).set(wanted, number)
    return candidate + slash
  }
}

/** Puts an underscore in the place of whatever makes one segment of a name unsafe. */
function plainSegment(segment: string, isFirst: boolean): string {
  if (/^\.{0,2}$/.test(segment)) return '_'.repeat(segment.length || 1)
  const plain = segment.toWellFormed().replace(/[\\\0]/g, '_')
  return isFirst ? plain.replace(/^([a-z]):/i, '$1_') : plain
}

/** The extension with its dot, or ''. Both parts of `.tar.gz` count, so that a number does not come between them. */
function extensionOf(segment: string): string {
  const extension = /(?<=.)\.tar\.\w+$/i.exec(segment)?.[0] ?? posix.extname(segment)
  return extension.length <= MAX_EXTENSION_LENGTH ? extension : ''
}

/** The folder that holds a file or a folder: '' or a name that ends in a slash. */
export function parentOf(name: string): string {
  return name.slice(0, name.slice(0, -1).lastIndexOf('/') + 1)
}

function folded(name: string): string {
  return name.replace(/\/$/, '').normalize('NFC').toLowerCase()
}

/** A UTF-16 code unit takes at most three bytes, which spares most names the counting. */
function fits(text: string, maxBytes: number): boolean {
  return text.length * 3 <= maxBytes || Buffer.byteLength(text) <= maxBytes
}

function truncate(text: string, maxBytes: number): string {
  if (fits(text, maxBytes)) return text
  return text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(maxBytes)).read)
}

// Decides which entry names are safe to unpack from a ZIP file, and generates replacements for unsafe or duplicate
// names.
import { posix } from 'node:path'

/**
 * Matches a drive letter, a NUL, or a segment that is empty, `.` or `..`. A backslash also separates segments, because
 * Windows treats it as a slash.
 */
const UNSAFE_PATH = /^[a-z]:|\0|(^|[/\\])(\.{0,2}[/\\]|\.{1,2}$)/i
/** ZIP stores the length of a name in a 16-bit field. */
const MAX_NAME_BYTES = 0xffff
/** The longest name of one file or folder that the common file systems accept. */
const MAX_SEGMENT_BYTES = 255
/** The text after the last dot counts as an extension only if it is no longer than this. */
const MAX_EXTENSION_LENGTH = 16

/** Returns whether `name` is valid in a ZIP file, and stays inside the target folder when it is unpacked. */
export function isSafeName(name: string): boolean {
  return name !== '' && name.isWellFormed() && !UNSAFE_PATH.test(name) && fitsInBytes(name, MAX_NAME_BYTES)
}

/** Returns whether `name` is plain: it is safe, and every program unpacks it to the same path. */
export function isPlainName(name: string): boolean {
  if (!isSafeName(name) || name.includes('\\')) return false
  return (
    fitsInBytes(name, MAX_SEGMENT_BYTES) || name.split('/').every((segment) => fitsInBytes(segment, MAX_SEGMENT_BYTES))
  )
}

/** Removes every leading `/` and `./` from `name`. */
export function withoutLeadingSlashes(name: string): string {
  return name.replace(/^(\.?\/)+/, '')
}

/**
 * Returns one name for each of `names`, such that all entries can be unpacked side by side. A name that is safe and
 * portable (see `isPlainName`) is kept, unless an earlier entry or a folder already has it. Every other name is made
 * safe and portable, and gets a number such as ` (2)` if it would collide.
 */
export function distinctNames(names: readonly string[]): string[] {
  const folders = plainFoldersOf(names)
  const kept = new Set<string>()
  const isKept = names.map((name) => {
    if (!isPlainName(name) || kept.has(name) || folders.has(`${name}/`)) return false
    kept.add(name)
    return true
  })
  if (kept.size === names.length) return [...names]
  const renamer = new Renamer(folders, kept)
  return names.map((name, index) => (isKept[index] ? name : renamer.rename(name)))
}

/**
 * Returns the paths of all folders that contain any of `names`, such as `a/` and `a/b/` for `a/b/c.txt`. A folder that
 * needs renaming (see `isPlainName`) is left out.
 */
function plainFoldersOf(names: readonly string[]): Set<string> {
  const folders = new Set<string>()
  for (const name of names) {
    let folder = name.slice(0, name.lastIndexOf('/') + 1)
    while (folder !== '' && !folders.has(folder)) {
      if (isPlainName(folder)) folders.add(folder)
      folder = parentFolderOf(folder)
    }
  }
  return folders
}

/**
 * Generates names that collide with no other name, even on a file system that ignores letter case and Unicode
 * normalization.
 */
class Renamer {
  /**
   * Maps each name in use to the first number to try for its next duplicate, such as the 2 in `a (2).txt`. The keys are
   * in lower case and NFC.
   */
  readonly #nextNumbers = new Map<string, number>()
  /** Maps the old name of each folder to its new name, so that the files of a renamed folder stay together. */
  readonly #folders = new Map<string, string>([['', '']])
  /**
   * The folders that already have an entry of their own in the archive. A second entry for such a folder needs a new
   * name.
   */
  readonly #folderEntries = new Set<string>()

  constructor(folders: Set<string>, kept: Set<string>) {
    for (const folder of folders) this.#folders.set(folder, folder)
    for (const name of [...folders, ...kept]) this.#nextNumbers.set(foldName(name), 2)
    for (const name of kept) if (name.endsWith('/')) this.#folderEntries.add(name)
  }

  /** Returns a name for a file or a folder entry that is safe to unpack and not yet in use. */
  rename(given: string): string {
    const isFolder = given.endsWith('/')
    const name = withoutLeadingSlashes(given) || (isFolder ? '/' : '')
    if (!isFolder) return this.#claim(name)
    const folder = this.#folderOf(name)
    const unused = this.#folderEntries.has(folder) ? this.#claim(name) : folder
    this.#folderEntries.add(unused)
    return unused
  }

  /** Returns the new name of a folder, and chooses that name on first use. */
  #folderOf(name: string): string {
    const folder = this.#folders.get(name) ?? this.#claim(name)
    this.#folders.set(name, folder)
    return folder
  }

  /**
   * Reserves and returns an unused path for a file or a folder. If its parent folder was renamed, the path lies in the
   * renamed folder.
   */
  #claim(name: string): string {
    const slash = name.endsWith('/') ? '/' : ''
    const oldParent = parentFolderOf(name)
    const parent = this.#folderOf(oldParent)
    const segment = plainSegment(name.slice(oldParent.length, name.length - slash.length), parent === '')
    const extension = slash ? '' : extensionToKeep(segment)
    const stem = segment.slice(0, segment.length - extension.length)
    const withSuffix = (suffix: string): string =>
      parent + truncateToBytes(stem, MAX_SEGMENT_BYTES - Buffer.byteLength(suffix + extension)) + suffix + extension

    let candidate = withSuffix('')
    const foldedName = foldName(candidate)
    let number = this.#nextNumbers.get(foldedName) ?? 2
    while (this.#nextNumbers.has(foldName(candidate))) {
      candidate = withSuffix(` (${number})`)
      number++
    }
    this.#nextNumbers.set(foldName(candidate), 2)
    this.#nextNumbers.set(foldedName, number)
    return candidate + slash
  }
}

/** Makes one segment of a name safe, by replacing its unsafe characters with underscores. */
function plainSegment(segment: string, isFirst: boolean): string {
  if (/^\.{0,2}$/.test(segment)) return '_'.repeat(segment.length || 1)
  const plain = segment.toWellFormed().replace(/[\\\0]/g, '_')
  return isFirst ? plain.replace(/^([a-z]):/i, '$1_') : plain
}

/**
 * Returns the extension with its dot, or ''. `.tar.gz` counts as one extension, so that no number is inserted between
 * its parts.
 */
function extensionToKeep(segment: string): string {
  const extension = /(?<=.)\.tar\.\w+$/i.exec(segment)?.[0] ?? posix.extname(segment)
  return extension.length <= MAX_EXTENSION_LENGTH ? extension : ''
}

/**
 * Returns the folder that holds a file or a folder. The result is '' at the top level, and otherwise ends in a slash.
 */
export function parentFolderOf(name: string): string {
  return name.slice(0, name.slice(0, -1).lastIndexOf('/') + 1)
}

/** Returns the form in which names are compared: NFC, in lower case and without a trailing slash. */
function foldName(name: string): string {
  return name.replace(/\/$/, '').normalize('NFC').toLowerCase()
}

/**
 * Returns whether `text` takes at most `maxBytes` in UTF-8. A UTF-16 code unit takes at most three bytes, so most names
 * need no counting.
 */
function fitsInBytes(text: string, maxBytes: number): boolean {
  return text.length * 3 <= maxBytes || Buffer.byteLength(text) <= maxBytes
}

/** Shortens `text` to at most `maxBytes` of UTF-8 without splitting a character. */
function truncateToBytes(text: string, maxBytes: number): string {
  if (fitsInBytes(text, maxBytes)) return text
  const { read } = new TextEncoder().encodeInto(text, new Uint8Array(maxBytes))
  return text.slice(0, read)
}

// Reads the central directory of a ZIP file. yauzl parses the headers, and this file fetches the bytes and decides
// which members are served.
import yauzl, { type Entry } from 'yauzl'
import { readBytes } from '../core/content/bytes.ts'
import { sortByName } from '../core/content/keys.ts'
import type { Content, Memo, ReadContext } from '../core/content/types.ts'
import { Budget } from '../util/budget.ts'
import type { SingleFlight } from '../util/single-flight.ts'
import { nextTurn } from '../util/waiting.ts'
import { isLegacyName, nameDecoder } from './code-pages.ts'
import { type EndRecord, readEndRecord, TAIL_BYTES } from './end.ts'
import { isSafeName, withoutLeadingSlashes } from './names.ts'

const MAX_ENTRIES = 500_000
const MAX_DIRECTORY_BYTES = 64 * 1024 * 1024
/**
 * The smallest reservation that reading a central directory makes in `directoryReadBudget`. It is an eighth of that
 * budget, so at most 8 directories that need a reservation are parsed at once.
 */
const MIN_CHARGED_BYTES = MAX_DIRECTORY_BYTES / 8
/** The error for a missing root names at most this many of the archive's top-level folders. */
const MAX_SUGGESTED_ROOTS = 5

const HEADER = { length: 46, signature: 0x02014b50 }
// These are bits of the Unix mode, which is the upper half of a member's external attributes.
const FILE_TYPE_MASK = 0o170000
const SYMBOLIC_LINK = 0o120000
const OWNER_EXECUTE = 0o100

/**
 * Limits the total size of the central directories that the whole process reads at once. A directory no larger than
 * `TAIL_BYTES` is exempt, because the search for the end record has already read that many bytes from the file's end.
 */
const directoryReadBudget = new Budget('ZIP files to open', MAX_DIRECTORY_BYTES)

/**
 * A member as the central directory lists it, plus what reads have learned about it. The name of a folder ends in a
 * slash.
 */
export interface ZipMember extends Memo {
  name: string
  size: number
  /** The compressed size, whereas `size` is the uncompressed size. */
  storedSize: number
  crc32: number
  /** The number of the compression method. */
  method: number
  isEncrypted: boolean
  isExecutable: boolean
  /** The modification time in epoch milliseconds. */
  modifiedAt: number
  /** The position of the local header in the file. */
  headerAt: number
  /** The position of the member's data, known only after the local header has been read. */
  dataAt?: number
  /**
   * The length of the deflate stream, known only after the stream has been inflated. Some tools store more bytes after
   * the stream.
   */
  deflatedSize?: number
  /**
   * Lets concurrent requests share the work of inflating the member to find `deflatedSize`. This object is created on
   * first use.
   */
  measuring?: SingleFlight<void>
  /** Whether the member has a stated size of 0 and has been verified to be empty. */
  isProvenEmpty: boolean
}

/** A member that is not served, and why. */
export interface Fault {
  name: string
  reason: string
}

export interface Directory {
  /** The members that may be served, sorted by name. */
  members: ZipMember[]
  /** The members that are not served, each with the reason. */
  skipped: Fault[]
  /** The reason to report if the archive lacks the configured root folder. */
  rootFault: string | undefined
}

/** The settings that turn the names of members into keys. */
export interface MemberNaming {
  /** The folder whose members are served, as '' or a path that ends in a slash. */
  root: string
  encoding: string | undefined
}

/** An error in the archive itself, as opposed to a failure of the source that it is read from. */
export class MalformedArchive extends Error {}

/** Reads and parses the central directory. Throws `MalformedArchive` if the archive is damaged or exceeds a limit. */
export async function readCentralDirectory(
  archive: Content,
  naming: MemberNaming,
  context: ReadContext,
): Promise<Directory> {
  const found = await readEndRecord(archive, context)
  if (!found) throw new MalformedArchive('it is no ZIP file, or has lost its end')
  const { tail, end } = found
  const { endAt, start, size } = end
  if (size > MAX_DIRECTORY_BYTES)
    throw new MalformedArchive(`its directory is over the limit of ${MAX_DIRECTORY_BYTES} bytes`)
  if (end.prefixLength < 0) throw new MalformedArchive('it is shorter than its directory says')
  const tailAt = archive.size - tail.length
  const lease =
    size > TAIL_BYTES ? await directoryReadBudget.take(Math.max(size, MIN_CHARGED_BYTES), context) : undefined
  try {
    const before = start < tailAt ? [await readBytes(archive, { offset: start, length: tailAt - start }, context)] : []
    // Hide the archive's comment from yauzl. Keep the end record only up to its comment-length field (20 bytes), and
    // append two zero bytes as the new comment length.
    const rest = tail.subarray(Math.max(start - tailAt, 0), endAt - tailAt + 20)
    const bytes = Buffer.concat([...before, rest, Buffer.alloc(2)])
    return await parseCentralDirectory(bytes, end, naming, context.signal).catch((error: Error) => {
      throw context.signal.aborted ? error : new MalformedArchive(error.message)
    })
  } finally {
    lease?.release()
  }
}

/**
 * Lets yauzl read a ZIP file of which only the end is in memory. `bytes` holds the file from position `start` onwards.
 * Earlier positions read as zeros instead of failing, because yauzl's search for the end record can begin before
 * `start`.
 */
class DirectoryBytesReader extends yauzl.RandomAccessReader {
  readonly #bytes: Buffer
  readonly #start: number

  constructor(bytes: Buffer, start: number) {
    super()
    this.#bytes = bytes
    this.#start = start
  }

  override read(
    buffer: Buffer,
    at: number,
    length: number,
    position: number,
    done: (error: Error | null) => void,
  ): void {
    const from = position - this.#start
    const isAvailable = from + length <= this.#bytes.length && from + length >= 0
    buffer.fill(0, at, at + length)
    if (isAvailable) this.#bytes.copy(buffer, at + Math.max(-from, 0), Math.max(from, 0), from + length)
    done(isAvailable ? null : new Error('its directory is cut short'))
  }
}

/** Lists the members in `bytes`, which hold the central directory and the end records without the comment. */
async function parseCentralDirectory(
  bytes: Buffer,
  { size, offset, prefixLength }: EndRecord,
  { root, encoding }: MemberNaming,
  signal: AbortSignal,
): Promise<Directory> {
  const reader = new DirectoryBytesReader(bytes, offset)
  const options = { decodeStrings: false, validateEntrySizes: false }
  const zip = await yauzl.fromRandomAccessReaderPromise(reader, offset + bytes.length, options)
  const { headerCount, hasLegacyNames } = scanDirectoryHeaders(bytes.subarray(0, size))
  // Use the number of headers found, because some tools let the end record's 16-bit count wrap around. If the end
  // record states a higher count, use that count, so that yauzl reports the missing header. A stated count of 0xffff is
  // ignored, because it is just the field's maximum value.
  const entryCount = Math.max(headerCount, zip.entryCount === 0xffff ? 0 : zip.entryCount)
  if (entryCount > MAX_ENTRIES) throw new Error(`it is over the limit of ${MAX_ENTRIES} entries`)
  Object.assign(zip, { entryCount })
  const decodeName = nameDecoder(encoding, hasLegacyNames)
  const members = new Map<string, ZipMember>()
  const skipped: Fault[] = []
  const topFolders = new Set<string>()
  let count = 0
  let hasRoot = root === ''
  for await (const entry of zip.eachEntry()) {
    count++
    if (count % 1024 === 0) await nextTurn()
    signal.throwIfAborted()
    const path = withoutLeadingSlashes(decodeName(entry))
    // macOS stores resource forks and other file metadata in this folder.
    if (path.startsWith('__MACOSX/')) continue
    if (!path.startsWith(root)) {
      if (path.includes('/') && topFolders.size < MAX_SUGGESTED_ROOTS) topFolders.add(path.slice(0, path.indexOf('/')))
      continue
    }
    hasRoot = true
    const name = path.slice(root.length)
    if (name === '') continue
    // If two members have the same name, the later member wins, because unpacking it would overwrite the earlier
    // member.
    const isDuplicate = members.delete(name)
    if (isDuplicate && !name.endsWith('/')) skipped.push({ name, reason: 'a later member has the same name' })
    const reason = whySkipped(entry, name)
    if (reason) skipped.push({ name, reason })
    else members.set(name, toZipMember(entry, name, prefixLength))
  }
  const rootFault = hasRoot ? undefined : describeMissingRoot(root, [...topFolders])
  return { members: await sortByName([...members.values()]), skipped, rootFault }
}

/**
 * Counts the headers in the central directory, and reports whether any member's name is not UTF-8. This is a separate
 * pass, because both results are needed before yauzl parses the first header.
 */
function scanDirectoryHeaders(directory: Buffer): { headerCount: number; hasLegacyNames: boolean } {
  let headerCount = 0
  let hasLegacyNames = false
  for (let at = 0; at + HEADER.length <= directory.length && directory.readUInt32LE(at) === HEADER.signature; ) {
    const nameEnd = at + HEADER.length + directory.readUInt16LE(at + 28)
    hasLegacyNames ||= isLegacyName(directory.readUInt16LE(at + 8), directory.subarray(at + HEADER.length, nameEnd))
    headerCount++
    // The extra fields and the comment follow the name.
    at = nameEnd + directory.readUInt16LE(at + 30) + directory.readUInt16LE(at + 32)
  }
  return { headerCount, hasLegacyNames }
}

function describeMissingRoot(root: string, topFolders: string[]): string {
  const others = topFolders.map((folder) => JSON.stringify(folder)).join(', ')
  return `it has no folder ${JSON.stringify(root.slice(0, -1))}${others && `; the folders at its top include ${others}`}`
}

/** Returns why a member must not be served, or `undefined` if it may be. */
function whySkipped({ externalFileAttributes }: Entry, name: string): string | undefined {
  if (((externalFileAttributes >>> 16) & FILE_TYPE_MASK) === SYMBOLIC_LINK) return 'it is a symbolic link'
  return isSafeName(name) ? undefined : 'its name has a drive, a NUL, or a segment that is empty or dots'
}

function toZipMember(entry: Entry, name: string, prefixLength: number): ZipMember {
  return {
    name,
    size: entry.uncompressedSize,
    storedSize: entry.compressedSize,
    crc32: entry.crc32,
    method: entry.compressionMethod,
    isEncrypted: entry.isEncrypted(),
    isExecutable: ((entry.externalFileAttributes >>> 16) & OWNER_EXECUTE) !== 0,
    modifiedAt: entry.getLastModDate({ timezone: 'UTC' }).getTime(),
    headerAt: entry.relativeOffsetOfLocalHeader + prefixLength,
    dataAt: undefined,
    deflatedSize: undefined,
    measuring: undefined,
    isProvenEmpty: false,
    findings: undefined,
  }
}

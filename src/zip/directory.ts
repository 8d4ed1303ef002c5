// Reads the directory of a ZIP file. yauzl parses it; what is here fetches it, and decides which names are served.
import yauzl, { type Entry } from 'yauzl'
import { readBytes } from '../core/content/bytes.ts'
import { sortByName } from '../core/content/keys.ts'
import type { Content, Memo, ReadContext } from '../core/content/types.ts'
import { Budget } from '../util/budget.ts'
import { nextTurn } from '../util/waiting.ts'
import { isLegacyName, nameDecoder } from './code-pages.ts'
import { type End, readEnd, TAIL } from './end.ts'
import { isSafeName, withoutLeadingSlashes } from './names.ts'

const MAX_ENTRIES = 500_000
const MAX_DIRECTORY_BYTES = 64 * 1024 * 1024
/** Each read counts as at least this much, so that no more than 8 parse at once. */
const MIN_READ_WEIGHT = MAX_DIRECTORY_BYTES / 8
/** So many of an archive's top folders are named when its root is not found. */
const MAX_SUGGESTED_ROOTS = 5

const HEADER = { length: 46, signature: 0x02014b50 }
const [FILE_TYPE, SYMBOLIC_LINK, OWNER_MAY_RUN] = [0o170000, 0o120000, 0o100]

/** For the directories that are too large to come with the archive's tail, by their bytes. */
const directoryReads = new Budget('ZIP files to open', MAX_DIRECTORY_BYTES)

/** A member as the directory lists it. The name of a folder ends in a slash. */
export interface Listed extends Memo {
  name: string
  size: number
  storedSize: number
  crc32: number
  method: number
  isEncrypted: boolean
  isExecutable: boolean
  modifiedAt: number
  /** Where its local header begins, and where its bytes do, once that header has been read. */
  headerAt: number
  bytesAt?: number
  /** The length of its deflate stream, once that has been inflated. Some tools store more bytes after the stream. */
  deflatedSize?: number
  /** Set once a member of size 0 has been found to hold no bytes indeed. */
  isProvenEmpty: boolean
}

/** A member that is not served, and why. */
export interface Fault {
  name: string
  reason: string
}

export interface Directory {
  /** The members that may be served, in the order of their names. */
  members: Listed[]
  /** The members that no key leads to. */
  skipped: Fault[]
  /** Says so if the archive has no such root as was asked for. */
  rootFault: string | undefined
}

/** How the names of members become keys. */
export interface Naming {
  /** The folder whose members are served: '' or a path that ends in a slash. */
  root: string
  encoding: string | undefined
}

/** The archive is at fault, and not the source that it is read from. */
export class Malformed extends Error {}

export async function readDirectory(archive: Content, naming: Naming, context: ReadContext): Promise<Directory> {
  const found = await readEnd(archive, context)
  if (!found) throw new Malformed('it is no ZIP file, or has lost its end')
  const { tail, end } = found
  const { endAt, start, size } = end
  if (size > MAX_DIRECTORY_BYTES) throw new Malformed(`its directory is over the limit of ${MAX_DIRECTORY_BYTES} bytes`)
  if (end.stub < 0) throw new Malformed('it is shorter than its directory says')
  const tailAt = archive.size - tail.length
  const lease = size > TAIL ? await directoryReads.take(Math.max(size, MIN_READ_WEIGHT), context) : undefined
  try {
    const before = start < tailAt ? [await readBytes(archive, { offset: start, length: tailAt - start }, context)] : []
    const rest = tail.subarray(Math.max(start - tailAt, 0), endAt - tailAt + 20)
    return await parse(Buffer.concat([...before, rest, Buffer.alloc(2)]), end, naming, context.signal).catch(
      (error: Error) => {
        throw context.signal.aborted ? error : new Malformed(error.message)
      },
    )
  } finally {
    lease?.release()
  }
}

/** `held` is the archive from its directory on, without the comment. The archive itself puts that at `offset`. */
async function parse(
  held: Buffer,
  { size, offset, stub }: End,
  { root, encoding }: Naming,
  signal: AbortSignal,
): Promise<Directory> {
  const reader = new (class extends yauzl.RandomAccessReader {
    override read(
      buffer: Buffer,
      at: number,
      length: number,
      position: number,
      done: (error: Error | null) => void,
    ): void {
      const from = position - offset
      const isHeld = from + length <= held.length && from + length >= 0
      buffer.fill(0, at, at + length)
      if (isHeld) held.copy(buffer, at + Math.max(-from, 0), Math.max(from, 0), from + length)
      done(isHeld ? null : new Error('its directory is cut short'))
    }
  })()
  const options = { decodeStrings: false, validateEntrySizes: false }
  const zip = await yauzl.fromRandomAccessReaderPromise(reader, offset + held.length, options)
  const { headerCount, hasLegacyNames } = survey(held.subarray(0, size))
  // Some tools let the 16-bit count wrap around, so the headers themselves are counted. A count that is too high stays,
  // unless it is merely the highest that fits, and yauzl then reports the header that is missing.
  const entryCount = Math.max(headerCount, zip.entryCount === 0xffff ? 0 : zip.entryCount)
  if (entryCount > MAX_ENTRIES) throw new Error(`it is over the limit of ${MAX_ENTRIES} entries`)
  Object.assign(zip, { entryCount })
  const decodeName = nameDecoder(encoding, hasLegacyNames)
  const members = new Map<string, Listed>()
  const skipped: Fault[] = []
  const topFolders = new Set<string>()
  let [count, hasRoot] = [0, root === '']
  for await (const entry of zip.eachEntry()) {
    if (++count % 1024 === 0) await nextTurn()
    signal.throwIfAborted()
    const path = withoutLeadingSlashes(decodeName(entry))
    // macOS puts its own notes on each file into that folder.
    if (path.startsWith('__MACOSX/')) continue
    if (!path.startsWith(root)) {
      if (path.includes('/') && topFolders.size < MAX_SUGGESTED_ROOTS) topFolders.add(path.slice(0, path.indexOf('/')))
      continue
    }
    hasRoot = true
    const name = path.slice(root.length)
    if (name === '') continue
    // Of two members with one name, the later would overwrite the earlier when unpacked.
    if (members.delete(name) && !name.endsWith('/')) skipped.push({ name, reason: 'a later member has the same name' })
    const reason = whySkipped(entry, name)
    if (reason) skipped.push({ name, reason })
    else members.set(name, listed(entry, name, stub))
  }
  const rootFault = hasRoot ? undefined : describeMissingRoot(root, [...topFolders])
  return { members: await sortByName([...members.values()]), skipped, rootFault }
}

/** Runs through the headers for what must be known of all of them before the first is parsed. */
function survey(directory: Buffer): { headerCount: number; hasLegacyNames: boolean } {
  let [headerCount, hasLegacyNames] = [0, false]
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

function whySkipped({ externalFileAttributes }: Entry, name: string): string | undefined {
  if (((externalFileAttributes >>> 16) & FILE_TYPE) === SYMBOLIC_LINK) return 'it is a symbolic link'
  return isSafeName(name) ? undefined : 'its name has a drive, a NUL, or a segment that is empty or dots'
}

function listed(entry: Entry, name: string, stub: number): Listed {
  return {
    name,
    size: entry.uncompressedSize,
    storedSize: entry.compressedSize,
    crc32: entry.crc32,
    method: entry.compressionMethod,
    isEncrypted: entry.isEncrypted(),
    isExecutable: ((entry.externalFileAttributes >>> 16) & OWNER_MAY_RUN) !== 0,
    modifiedAt: entry.getLastModDate({ timezone: 'UTC' }).getTime(),
    headerAt: entry.relativeOffsetOfLocalHeader + stub,
    bytesAt: undefined,
    deflatedSize: undefined,
    isProvenEmpty: false,
    findings: undefined,
  }
}

// Reads the directory of a ZIP file. yauzl parses it; what is here finds it, and decides which names are served.
import { isUtf8 } from 'node:buffer'
import yauzl, { type Entry } from 'yauzl'
import { Budget } from '../content/budget.ts'
import { readBytes } from '../content/bytes.ts'
import { sortByName } from '../content/keys.ts'
import type { Content, Memo, ReadContext } from '../content/types.ts'
import { nextTurn } from '../content/waiting.ts'
import { isSafeName } from './names.ts'

const MAX_ENTRIES = 500_000
const MAX_DIRECTORY_BYTES = 64 * 1024 * 1024
/** Each read counts as at least this much, so that no more than 8 parse at once. */
const MIN_READ_WEIGHT = MAX_DIRECTORY_BYTES / 8
/** The end records, the longest comment, and the padding that some tools put after it. */
export const TAIL = 80 * 1024

const END = Buffer.from('PK\x05\x06')
const ZIP64_END = Buffer.from('PK\x06\x06')
const ZIP64_LOCATOR = 0x07064b50
const HEADER = { length: 46, signature: 0x02014b50 }
const UTF8_NAME = 0x800
const [FILE_TYPE, SYMBOLIC_LINK] = [0o170000, 0o120000]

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
  modifiedAt: number
  /** Where its local header begins, and where its bytes do, once that header has been read. */
  headerAt: number
  bytesAt?: number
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
}

/** Where the directory lies. */
interface Place {
  size: number
  /** Its offset as the archive states it. */
  offset: number
  /** How many bytes stand in front of the archive, which none of its offsets count. */
  stub: number
}

/** The archive is at fault, and not the source that it is read from. */
export class Malformed extends Error {}

export async function readDirectory(archive: Content, context: ReadContext): Promise<Directory> {
  const tailAt = Math.max(archive.size - TAIL, 0)
  const tail = await readBytes(archive, { offset: tailAt, length: archive.size - tailAt }, context)
  const { end, directoryEnd, size, offset } = findEnd(tail)
  if (size > MAX_DIRECTORY_BYTES) throw new Malformed(`its directory is over the limit of ${MAX_DIRECTORY_BYTES} bytes`)
  const start = tailAt + directoryEnd - size
  // A program that unpacks the archive may stand in front of it, without counting in its offsets.
  const stub = start - offset
  if (stub < 0) throw new Malformed('it is shorter than its directory says')
  const lease = start < tailAt ? await directoryReads.take(Math.max(size, MIN_READ_WEIGHT), context) : undefined
  try {
    const before = start < tailAt ? [await readBytes(archive, { offset: start, length: tailAt - start }, context)] : []
    const held = Buffer.concat([...before, tail.subarray(Math.max(start - tailAt, 0), end + 20), Buffer.alloc(2)])
    return await parse(held, { size, offset, stub }, context.signal).catch((error: Error) => {
      throw context.signal.aborted ? error : new Malformed(error.message)
    })
  } finally {
    lease?.release()
  }
}

/** Where in `tail` the end record begins and the directory ends, and what the end records say of the directory. */
function findEnd(tail: Buffer): { end: number; directoryEnd: number; size: number; offset: number } {
  const candidates: number[] = []
  for (let at = tail.indexOf(END); at >= 0 && at + 22 <= tail.length; at = tail.indexOf(END, at + 1))
    candidates.push(at)
  // A comment, or a ZIP among the members, may have the same signature.
  const padding = (at: number): Buffer | undefined => {
    const after = at + 22 + tail.readUInt16LE(at + 20)
    return after <= tail.length ? tail.subarray(after) : undefined
  }
  const end = candidates.find((at) => padding(at)?.every((byte) => byte === 0 || byte === 10 || byte === 13))
  if (end === undefined) throw new Malformed('it is no ZIP file, or has lost its end')
  if (end < 76 || tail.readUInt32LE(end - 20) !== ZIP64_LOCATOR) {
    return { end, directoryEnd: end, size: tail.readUInt32LE(end + 12), offset: tail.readUInt32LE(end + 16) }
  }
  const directoryEnd = tail.lastIndexOf(ZIP64_END, end - 76)
  if (directoryEnd < 0) throw new Malformed('it has lost its ZIP64 end record')
  const field = (at: number): number => Number(tail.readBigUInt64LE(directoryEnd + at))
  return { end, directoryEnd, size: field(40), offset: field(48) }
}

/** `held` is the archive from its directory on, without the comment. The archive itself puts that at `offset`. */
async function parse(held: Buffer, { size, offset, stub }: Place, signal: AbortSignal): Promise<Directory> {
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
  // Some tools let the 16-bit count wrap around, so the headers themselves are counted. A count that is too high stays,
  // unless it is merely the highest that fits, and yauzl then reports the header that is missing.
  const entryCount = Math.max(countHeaders(held.subarray(0, size)), zip.entryCount === 0xffff ? 0 : zip.entryCount)
  if (entryCount > MAX_ENTRIES) throw new Error(`it is over the limit of ${MAX_ENTRIES} entries`)
  Object.assign(zip, { entryCount })
  const members = new Map<string, Listed>()
  const skipped: Fault[] = []
  let count = 0
  for await (const entry of zip.eachEntry()) {
    if (++count % 1024 === 0) await nextTurn()
    signal.throwIfAborted()
    const name = nameOf(entry)
    // macOS puts its own notes on each file into that folder.
    if (name === '' || name.startsWith('__MACOSX/')) continue
    // Of two members with one name, the later would overwrite the earlier when unpacked.
    if (members.delete(name) && !name.endsWith('/')) skipped.push({ name, reason: 'a later member has the same name' })
    const reason = whySkipped(entry, name)
    if (reason) skipped.push({ name, reason })
    else members.set(name, listed(entry, name, stub))
  }
  return { members: await sortByName([...members.values()]), skipped }
}

function countHeaders(directory: Buffer): number {
  let count = 0
  for (let at = 0; at + HEADER.length <= directory.length && directory.readUInt32LE(at) === HEADER.signature; count++) {
    // The name, the extra fields and the comment follow.
    at +=
      HEADER.length +
      directory.readUInt16LE(at + 28) +
      directory.readUInt16LE(at + 30) +
      directory.readUInt16LE(at + 32)
  }
  return count
}

function whySkipped({ externalFileAttributes }: Entry, name: string): string | undefined {
  if (((externalFileAttributes >>> 16) & FILE_TYPE) === SYMBOLIC_LINK) return 'it is a symbolic link'
  return isSafeName(name) ? undefined : 'its name has a drive, a NUL, or a segment that is empty or dots'
}

/** macOS and Linux write UTF-8 without saying so. A name that is not valid as that is CP437. */
function nameOf({ generalPurposeBitFlag, fileNameRaw, extraFields }: Entry): string {
  const flags = generalPurposeBitFlag | (isUtf8(fileNameRaw) ? UTF8_NAME : 0)
  return yauzl.getFileNameLowLevel(flags, fileNameRaw, extraFields, false).replace(/^(\.\/)+/, '')
}

function listed(entry: Entry, name: string, stub: number): Listed {
  return {
    name,
    size: entry.uncompressedSize,
    storedSize: entry.compressedSize,
    crc32: entry.crc32,
    method: entry.compressionMethod,
    isEncrypted: entry.isEncrypted(),
    modifiedAt: entry.getLastModDate({ timezone: 'UTC' }).getTime(),
    headerAt: entry.relativeOffsetOfLocalHeader + stub,
    bytesAt: undefined,
    isProvenEmpty: false,
    findings: undefined,
  }
}

// Finds the end records of a ZIP file, which say where its directory is. Other bytes may stand before and after the archive.
import { readBytes } from '../core/content/bytes.ts'
import type { Content, ReadContext } from '../core/content/types.ts'

/** The end records, the longest comment, and the padding that some tools put after it. */
export const TAIL = 80 * 1024
/** How much is searched if the end is not within the tail, since a signature or the like may have been appended. */
const LONG_TAIL = 1024 * 1024
/** So many would-be end records are looked at, from the last one back. */
const MAX_CANDIDATES = 64

const FIRST_MEMBER = Buffer.from('PK\x03\x04')
const END = Buffer.from('PK\x05\x06')
const ZIP64_END = Buffer.from('PK\x06\x06')
const ZIP64_LOCATOR = 0x07064b50

/** What the end records say, and where they were found. All places count from the start of the file. */
export interface End {
  /** Where the end record itself begins. */
  endAt: number
  /** Where the directory begins, and its length. */
  start: number
  size: number
  /** The directory's offset as the archive states it. */
  offset: number
  /** How many bytes stand in front of the archive, such as a program that unpacks it. None of its offsets count them. */
  stub: number
}

/** Reads the last bytes of the file, and finds the end of the archive in them. */
export async function readEnd(archive: Content, context: ReadContext): Promise<{ tail: Buffer; end: End } | undefined> {
  for (const wanted of archive.size > TAIL ? [TAIL, LONG_TAIL] : [TAIL]) {
    const tailAt = Math.max(archive.size - wanted, 0)
    const tail = await readBytes(archive, { offset: tailAt, length: archive.size - tailAt }, context)
    const end = await findEnd(tail, tailAt, () =>
      readBytes(archive, { offset: 0, length: FIRST_MEMBER.length }, context),
    )
    if (end) return { tail, end }
  }
  return undefined
}

/** A comment, or a ZIP among the members, may have the signature of an end record too. So each one is only a candidate. */
async function findEnd(tail: Buffer, tailAt: number, readStart: () => Promise<Buffer>): Promise<End | undefined> {
  const afterComment = (at: number): number => at + 22 + tail.readUInt16LE(at + 20)
  const candidates: number[] = []
  for (let at = tail.indexOf(END); at >= 0 && at + 22 <= tail.length; at = tail.indexOf(END, at + 1)) {
    if (afterComment(at) <= tail.length) candidates.push(at)
  }
  const paddingAt = tail.findLastIndex((byte) => byte !== 0 && byte !== 10 && byte !== 13) + 1
  const last = candidates.find((at) => afterComment(at) >= paddingAt)
  if (last !== undefined) return parseEnd(tail, tailAt, last)

  // Other bytes follow the archive. But so they follow a ZIP among the members of one that was cut short, and that must
  // not be served in its place. Such a ZIP seems to have a stub, and the stub begins as an archive does.
  const ends = candidates.slice(-MAX_CANDIDATES).flatMap((at) => parseEnd(tail, tailAt, at) ?? [])
  const unshifted = ends.findLast(({ stub }) => stub === 0)
  if (unshifted || ends.length === 0 || (await readStart()).equals(FIRST_MEMBER)) return unshifted
  return ends.findLast(({ stub, size }) => stub > 0 && size > 0)
}

/** Reads the end record at `at` in `tail`. Gives `undefined` if it points to a ZIP64 end record that is not there. */
function parseEnd(tail: Buffer, tailAt: number, at: number): End | undefined {
  const isZip64 = at >= 76 && tail.readUInt32LE(at - 20) === ZIP64_LOCATOR
  const directoryEnd = isZip64 ? tail.lastIndexOf(ZIP64_END, at - 76) : at
  if (directoryEnd < 0) return undefined
  const size = isZip64 ? Number(tail.readBigUInt64LE(directoryEnd + 40)) : tail.readUInt32LE(at + 12)
  const offset = isZip64 ? Number(tail.readBigUInt64LE(directoryEnd + 48)) : tail.readUInt32LE(at + 16)
  const start = tailAt + directoryEnd - size
  return { endAt: tailAt + at, start, size, offset, stub: start - offset }
}

// Finds a ZIP file's "end of central directory" record, which says where the directory is. The file may have other
// bytes before and after the archive.
import { readBytes } from '../core/content/bytes.ts'
import type { Content, ReadContext } from '../core/content/types.ts'

/**
 * How much of the file's end is read first. This covers the end records, the longest comment, and the padding that some
 * tools add.
 */
export const TAIL_BYTES = 80 * 1024
/**
 * How much of the file's end is searched if the first read finds no end record. A digital signature or other data may
 * have been appended to the archive.
 */
const MAX_TAIL_BYTES = 1024 * 1024
/** At most this many candidates for the end record are parsed. The candidates nearest to the file's end are chosen. */
const MAX_CANDIDATES = 64

const LOCAL_HEADER_SIGNATURE = Buffer.from('PK\x03\x04')
const END_SIGNATURE = Buffer.from('PK\x05\x06')
const ZIP64_END_SIGNATURE = Buffer.from('PK\x06\x06')
const ZIP64_LOCATOR_SIGNATURE = 0x07064b50

/** What the end records say, and where they were found. Positions count from the start of the file. */
export interface EndRecord {
  /** The position of the end record itself. */
  endAt: number
  /** The position of the central directory. */
  start: number
  /** The length of the central directory in bytes. */
  size: number
  /** The offset of the central directory as the archive states it. This offset does not include `prefixLength`. */
  offset: number
  /**
   * The number of bytes before the archive, such as a self-extractor. The offsets in the archive do not count these
   * bytes.
   */
  prefixLength: number
}

/** Returns the last bytes of the file and the end record found in them, or `undefined` if there is no such record. */
export async function readEndRecord(
  archive: Content,
  context: ReadContext,
): Promise<{ tail: Buffer; end: EndRecord } | undefined> {
  const tailLengths = archive.size > TAIL_BYTES ? [TAIL_BYTES, MAX_TAIL_BYTES] : [TAIL_BYTES]
  for (const tailLength of tailLengths) {
    const tailAt = Math.max(archive.size - tailLength, 0)
    const tail = await readBytes(archive, { offset: tailAt, length: archive.size - tailAt }, context)
    const end = await findEndRecord(tail, tailAt, () =>
      readBytes(archive, { offset: 0, length: LOCAL_HEADER_SIGNATURE.length }, context),
    )
    if (end) return { tail, end }
  }
  return undefined
}

/**
 * Picks the real end record in `tail`, which starts at `tailAt` in the file. The record's signature can also occur in a
 * comment or in a nested ZIP, so each occurrence is only a candidate. `readStart` reads the file's first four bytes.
 */
async function findEndRecord(
  tail: Buffer,
  tailAt: number,
  readStart: () => Promise<Buffer>,
): Promise<EndRecord | undefined> {
  const afterComment = (at: number): number => at + 22 + tail.readUInt16LE(at + 20)
  const candidates: number[] = []
  for (
    let at = tail.indexOf(END_SIGNATURE);
    at >= 0 && at + 22 <= tail.length;
    at = tail.indexOf(END_SIGNATURE, at + 1)
  ) {
    if (afterComment(at) <= tail.length) candidates.push(at)
  }
  // Normally the real record is the first candidate whose comment is followed by nothing but padding (NUL, CR or LF).
  const paddingAt = tail.findLastIndex((byte) => byte !== 0 && byte !== 10 && byte !== 13) + 1
  const recordAt = candidates.find((at) => afterComment(at) >= paddingAt)
  if (recordAt !== undefined) return parseEndRecord(tail, tailAt, recordAt)

  // Every candidate is followed by other data. There are two possible causes:
  // - Data was appended to the archive. The candidate is then valid.
  // - The archive is truncated, and the candidate belongs to a ZIP file nested in it, which must not be served.
  // In the second case, other bytes (a prefix) precede the candidate's ZIP, and the file starts with the outer
  // archive's first local header. So reject a candidate that has a prefix if the file starts with a local header.
  const ends = candidates.slice(-MAX_CANDIDATES).flatMap((at) => parseEndRecord(tail, tailAt, at) ?? [])
  const withoutPrefix = ends.findLast(({ prefixLength }) => prefixLength === 0)
  if (withoutPrefix || ends.length === 0) return withoutPrefix
  const fileStart = await readStart()
  if (fileStart.equals(LOCAL_HEADER_SIGNATURE)) return undefined
  return ends.findLast(({ prefixLength, size }) => prefixLength > 0 && size > 0)
}

/**
 * Parses the end record at index `at` of `tail`. Returns `undefined` if the record points to a ZIP64 end record that is
 * missing.
 */
function parseEndRecord(tail: Buffer, tailAt: number, at: number): EndRecord | undefined {
  const isZip64 = at >= 76 && tail.readUInt32LE(at - 20) === ZIP64_LOCATOR_SIGNATURE
  const directoryEnd = isZip64 ? tail.lastIndexOf(ZIP64_END_SIGNATURE, at - 76) : at
  if (directoryEnd < 0) return undefined
  const size = isZip64 ? Number(tail.readBigUInt64LE(directoryEnd + 40)) : tail.readUInt32LE(at + 12)
  const offset = isZip64 ? Number(tail.readBigUInt64LE(directoryEnd + 48)) : tail.readUInt32LE(at + 16)
  const start = tailAt + directoryEnd - size
  return { endAt: tailAt + at, start, size, offset, prefixLength: start - offset }
}

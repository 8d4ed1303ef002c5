// Encodes the headers and end records of a ZIP file whose members are stored uncompressed, as specified in PKWARE's
// APPNOTE.TXT.

/** The metadata of one member of a ZIP file, from which its headers are encoded. */
export interface PlacedMember {
  name: string
  size: number
  /** The modification time in epoch milliseconds. */
  modifiedAt: number | undefined
  /** The CRC, if it is known in advance. Otherwise it follows the member's data in a data descriptor. */
  givenCrc32: number | undefined
  isExecutable: boolean
  /** The offset of the member's local header. */
  offset: number
}

/** A little-endian number and its width in bytes. */
type Field = [width: 1 | 2 | 4 | 8, value: number]

/** In a four-byte field, this value means that the real value is in a ZIP64 field. */
export const ZIP64_MARKER = 0xffffffff
const UTF8_NAME_FLAG = 0x800
const DATA_DESCRIPTOR_FLAG = 0x8
const MADE_ON_UNIX = 0x300
/** The versions of the specification that a reader needs: 2.0 for ordinary members, and 4.5 for ZIP64. */
const BASIC_VERSION = 20
const ZIP64_VERSION = 45
const FILE_MODE = 0o100644
const EXECUTABLE_MODE = 0o100755
const FOLDER_MODE = 0o40755
// An MS-DOS date can only express the years 1980 to 2107.
const MIN_DATE_MS = Date.UTC(1980, 0)
const MAX_DATE_MS = Date.UTC(2107, 11, 31)

// These lengths exclude the name and the extra fields.
const LOCAL_HEADER_BYTES = 30
const DIRECTORY_HEADER_BYTES = 46

/** Returns the length of a member, including its local header and data descriptor. */
export function memberLength(member: PlacedMember): number {
  const headerLength = LOCAL_HEADER_BYTES + Buffer.byteLength(member.name) + widthOf(localExtra(member))
  return headerLength + member.size + widthOf(descriptorFields(member, 0))
}

export function directoryHeaderLength(member: PlacedMember): number {
  return DIRECTORY_HEADER_BYTES + Buffer.byteLength(member.name) + widthOf(directoryExtra(member))
}

export function localHeader(member: PlacedMember): Buffer {
  const extra = localExtra(member)
  return encodeRecord([[4, 0x04034b50], ...commonFields(member, member.givenCrc32 ?? 0, extra)], member.name, extra)
}

/** Returns the data descriptor that follows the member's data, or no bytes if the local header has the CRC. */
export function dataDescriptor(member: PlacedMember, crc32: number): Buffer {
  return encodeRecord(descriptorFields(member, crc32))
}

/** Returns the member's header in the central directory. */
export function directoryHeader(member: PlacedMember, crc32: number): Buffer {
  const { name, offset } = member
  const extra = directoryExtra(member)
  const mode = unixModeOf(member)
  const start: Field[] = [
    [4, 0x02014b50],
    [2, MADE_ON_UNIX + ZIP64_VERSION],
  ]
  // The comment length, the disk number and all attributes except the Unix mode are zero.
  const end: Field[] = [
    [4, 0],
    [4, 0],
    [2, mode],
    [4, Math.min(offset, ZIP64_MARKER)],
  ]
  return encodeRecord([...start, ...commonFields(member, crc32, extra), ...end], name, extra)
}

function unixModeOf({ name, isExecutable }: PlacedMember): number {
  if (name.endsWith('/')) return FOLDER_MODE
  return isExecutable ? EXECUTABLE_MODE : FILE_MODE
}

/**
 * Returns the records that follow the central directory. The directory lists `count` members, starts at `offset`, and
 * is `size` bytes long. The ZIP64 record and its locator are included only if a value is too large for the ordinary end
 * record.
 */
export function endRecords(count: number, offset: number, size: number): Buffer {
  const end = encodeRecord([
    [4, 0x06054b50],
    [4, 0],
    [2, Math.min(count, 0xffff)],
    [2, Math.min(count, 0xffff)],
    [4, Math.min(size, ZIP64_MARKER)],
    [4, Math.min(offset, ZIP64_MARKER)],
    [2, 0],
  ])
  if (count < 0xffff && offset + size < ZIP64_MARKER) return end
  const zip64End = encodeRecord([
    [4, 0x06064b50],
    [8, 44],
    [2, MADE_ON_UNIX + ZIP64_VERSION],
    [2, ZIP64_VERSION],
    [8, 0],
    [8, count],
    [8, count],
    [8, size],
    [8, offset],
  ])
  const locator = encodeRecord([
    [4, 0x07064b50],
    [4, 0],
    [8, offset + size],
    [4, 1],
  ])
  return Buffer.concat([zip64End, locator, end])
}

/**
 * Returns the fields that the local header and the central directory header share: the version needed, flags,
 * compression method, time, date, CRC, both sizes, and the lengths of the name and the extra fields.
 */
function commonFields(member: PlacedMember, crc32: number, extra: Field[]): Field[] {
  const { name, size, offset, modifiedAt = MIN_DATE_MS } = member
  // The format specifies local time. UTC is written instead, so that the bytes do not depend on the server's time zone.
  const date = new Date(Math.min(Math.max(modifiedAt, MIN_DATE_MS), MAX_DATE_MS))
  return [
    [2, Math.max(size, offset) >= ZIP64_MARKER ? ZIP64_VERSION : BASIC_VERSION],
    [2, UTF8_NAME_FLAG + (member.givenCrc32 === undefined ? DATA_DESCRIPTOR_FLAG : 0)],
    [2, 0],
    [2, (date.getUTCHours() << 11) + (date.getUTCMinutes() << 5) + (date.getUTCSeconds() >> 1)],
    [2, ((date.getUTCFullYear() - 1980) << 9) + ((date.getUTCMonth() + 1) << 5) + date.getUTCDate()],
    [4, crc32],
    [4, Math.min(size, ZIP64_MARKER)],
    [4, Math.min(size, ZIP64_MARKER)],
    [2, Buffer.byteLength(name)],
    [2, widthOf(extra)],
  ]
}

function descriptorFields({ size, givenCrc32 }: PlacedMember, crc32: number): Field[] {
  const sizeField: Field = [size >= ZIP64_MARKER ? 8 : 4, size]
  return givenCrc32 === undefined ? [[4, 0x08074b50], [4, crc32], sizeField, sizeField] : []
}

function localExtra(member: PlacedMember): Field[] {
  return extraFields(member, member.size >= ZIP64_MARKER ? [member.size, member.size] : [])
}

function directoryExtra(member: PlacedMember): Field[] {
  const zip64Values = [member.size, member.size, member.offset].filter((value) => value >= ZIP64_MARKER)
  return extraFields(member, zip64Values)
}

/**
 * Returns up to two extra fields. The ZIP64 field holds `zip64Values`, which are too large for their ordinary fields.
 * The extended timestamp is included because tools prefer it to the MS-DOS date.
 */
function extraFields({ modifiedAt = -1 }: PlacedMember, zip64Values: number[]): Field[] {
  const fields: Field[] = []
  if (zip64Values.length > 0)
    fields.push([2, 0x0001], [2, 8 * zip64Values.length], ...zip64Values.map((value): Field => [8, value]))
  const seconds = Math.floor(modifiedAt / 1000)
  if (seconds >= 0 && seconds < 2 ** 31) fields.push([2, 0x5455], [2, 5], [1, 1], [4, seconds])
  return fields
}

/** Encodes a record that consists of fixed fields, a name and extra fields. */
function encodeRecord(fields: Field[], name = '', extra: Field[] = []): Buffer {
  const bytes = Buffer.allocUnsafe(widthOf(fields) + Buffer.byteLength(name) + widthOf(extra))
  const write = (at: number, [width, value]: Field): number =>
    width === 8 ? bytes.writeBigUInt64LE(BigInt(value), at) : bytes.writeUIntLE(value, at, width)
  let position = 0
  for (const field of fields) position = write(position, field)
  position += bytes.write(name, position)
  for (const field of extra) position = write(position, field)
  return bytes
}

function widthOf(fields: Field[]): number {
  return fields.reduce((total, [width]) => total + width, 0)
}

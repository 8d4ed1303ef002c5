// The records of a ZIP file whose members are stored, as PKWARE's APPNOTE.TXT describes them.

/** What the records say of one member. */
export interface Placed {
  name: string
  size: number
  /** In epoch milliseconds. */
  modifiedAt: number | undefined
  /** Absent where it is known only after the bytes, and so follows them in a descriptor. */
  givenCrc32: number | undefined
  isExecutable: boolean
  /** Where its local header begins. */
  offset: number
}

/** A little-endian number of so many bytes. */
type Field = [width: 1 | 2 | 4 | 8, value: number]

/** In a field of four bytes, this says that the value is in a ZIP64 field. */
export const SEE_ZIP64 = 0xffffffff
const UTF8_NAME = 0x800
const HAS_DESCRIPTOR = 0x8
const MADE_ON_UNIX = 0x300
const [FILE_MODE, PROGRAM_MODE, FOLDER_MODE] = [0o100644, 0o100755, 0o40755]
const [FIRST_DATE, LAST_DATE] = [Date.UTC(1980, 0), Date.UTC(2107, 11, 31)]

/** The lengths of the two headers without their name and extra fields. */
const [LOCAL_HEADER, DIRECTORY_HEADER] = [30, 46]

/** The length of a member with its local header and its descriptor. */
export function memberLength(member: Placed): number {
  const headerLength = LOCAL_HEADER + Buffer.byteLength(member.name) + widthOf(localExtra(member))
  return headerLength + member.size + widthOf(descriptorFields(member, 0))
}

export function directoryHeaderLength(member: Placed): number {
  return DIRECTORY_HEADER + Buffer.byteLength(member.name) + widthOf(directoryExtra(member))
}

export function localHeader(member: Placed): Buffer {
  const extra = localExtra(member)
  return record([[4, 0x04034b50], ...commonFields(member, member.givenCrc32 ?? 0, extra)], member.name, extra)
}

export function descriptor(member: Placed, crc32: number): Buffer {
  return record(descriptorFields(member, crc32))
}

export function directoryHeader(member: Placed, crc32: number): Buffer {
  const { name, offset } = member
  const extra = directoryExtra(member)
  const mode = name.endsWith('/') ? FOLDER_MODE : member.isExecutable ? PROGRAM_MODE : FILE_MODE
  const start: Field[] = [
    [4, 0x02014b50],
    [2, MADE_ON_UNIX + 45],
  ]
  // No comment, the first disk, and no attributes but those of Unix.
  const end: Field[] = [
    [4, 0],
    [4, 0],
    [2, mode],
    [4, Math.min(offset, SEE_ZIP64)],
  ]
  return record([...start, ...commonFields(member, crc32, extra), ...end], name, extra)
}

/** What follows a directory of `count` members and `size` bytes, which begins at `offset`. */
export function endRecords(count: number, offset: number, size: number): Buffer {
  const end = record([
    [4, 0x06054b50],
    [4, 0],
    [2, Math.min(count, 0xffff)],
    [2, Math.min(count, 0xffff)],
    [4, Math.min(size, SEE_ZIP64)],
    [4, Math.min(offset, SEE_ZIP64)],
    [2, 0],
  ])
  if (count < 0xffff && offset + size < SEE_ZIP64) return end
  const zip64End = record([
    [4, 0x06064b50],
    [8, 44],
    [2, MADE_ON_UNIX + 45],
    [2, 45],
    [8, 0],
    [8, count],
    [8, count],
    [8, size],
    [8, offset],
  ])
  const locator = record([
    [4, 0x07064b50],
    [4, 0],
    [8, offset + size],
    [4, 1],
  ])
  return Buffer.concat([zip64End, locator, end])
}

/** The fields that the local header and the directory's have alike. */
function commonFields(member: Placed, crc32: number, extra: Field[]): Field[] {
  const { name, size, offset, modifiedAt = FIRST_DATE } = member
  // The format wants local time, which would make the bytes depend on the server's zone.
  const date = new Date(Math.min(Math.max(modifiedAt, FIRST_DATE), LAST_DATE))
  return [
    [2, Math.max(size, offset) >= SEE_ZIP64 ? 45 : 20],
    [2, UTF8_NAME + (member.givenCrc32 === undefined ? HAS_DESCRIPTOR : 0)],
    [2, 0],
    [2, (date.getUTCHours() << 11) + (date.getUTCMinutes() << 5) + (date.getUTCSeconds() >> 1)],
    [2, ((date.getUTCFullYear() - 1980) << 9) + ((date.getUTCMonth() + 1) << 5) + date.getUTCDate()],
    [4, crc32],
    [4, Math.min(size, SEE_ZIP64)],
    [4, Math.min(size, SEE_ZIP64)],
    [2, Buffer.byteLength(name)],
    [2, widthOf(extra)],
  ]
}

function descriptorFields({ size, givenCrc32 }: Placed, crc32: number): Field[] {
  const sizeField: Field = [size >= SEE_ZIP64 ? 8 : 4, size]
  return givenCrc32 === undefined ? [[4, 0x08074b50], [4, crc32], sizeField, sizeField] : []
}

function localExtra(member: Placed): Field[] {
  return extraFields(member, member.size >= SEE_ZIP64 ? [member.size, member.size] : [])
}

function directoryExtra(member: Placed): Field[] {
  const large = [member.size, member.size, member.offset].filter((value) => value >= SEE_ZIP64)
  return extraFields(member, large)
}

/** The values that are too `large` for their own fields, and the Unix time, which tools prefer to the date above. */
function extraFields({ modifiedAt = -1 }: Placed, large: number[]): Field[] {
  const fields: Field[] = []
  if (large.length > 0) fields.push([2, 0x0001], [2, 8 * large.length], ...large.map((value): Field => [8, value]))
  const seconds = Math.floor(modifiedAt / 1000)
  if (seconds >= 0 && seconds < 2 ** 31) fields.push([2, 0x5455], [2, 5], [1, 1], [4, seconds])
  return fields
}

function record(fields: Field[], name = '', extra: Field[] = []): Buffer {
  const bytes = Buffer.allocUnsafe(widthOf(fields) + Buffer.byteLength(name) + widthOf(extra))
  const write = (at: number, [width, value]: Field): number =>
    width === 8 ? bytes.writeBigUInt64LE(BigInt(value), at) : bytes.writeUIntLE(value, at, width)
  const nameAt = fields.reduce(write, 0)
  extra.reduce(write, nameAt + bytes.write(name, nameAt))
  return bytes
}

function widthOf(fields: Field[]): number {
  return fields.reduce((total, [width]) => total + width, 0)
}

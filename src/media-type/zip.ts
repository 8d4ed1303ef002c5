// Reads the entries of a ZIP, as far as the budget goes.
import { constants, inflateRawSync } from 'node:zlib'
import type { Probe } from './findings.ts'

const LOCAL_HEADER = Buffer.from('PK\x03\x04', 'latin1')
const DIRECTORY_ENTRY = 0x02014b50
const DIRECTORY_END = Buffer.from('PK\x05\x06', 'latin1')
const DIRECTORY_END_64 = Buffer.from('PK\x06\x06', 'latin1')
/** The end record with the longest comment, and the ZIP64 records before it. */
const LONGEST_TAIL = 22 + 0xffff + 76
const DIRECTORY_START = 56 * 1024
/** Of an entry, no more than this is read, its header included. */
const ENTRY_START = 4096
const LONGEST_INFLATED = 256 * 1024
const DEFLATED = 8

/** The offsets of local headers, by the names of their entries. */
export type Entries = Map<string, number>

/** The entries that start within the sample. */
export function localEntries(sample: Buffer): Entries {
  const entries: Entries = new Map()
  for (let at = sample.indexOf(LOCAL_HEADER); at >= 0 && startsEntry(sample.subarray(at)); ) {
    const nameEnd = at + 30 + sample.readUInt16LE(at + 26)
    const dataAt = nameEnd + sample.readUInt16LE(at + 28)
    entries.set(sample.toString('latin1', at + 30, nameEnd), at)
    // A streamed entry states its length only after its data. If it is deflated, no other archive shows inside it.
    const streamed = (sample.readUInt16LE(at + 6) & 8) !== 0
    if (!streamed) at = dataAt + sample.readUInt32LE(at + 18)
    else at = sample.readUInt16LE(at + 8) === DEFLATED ? sample.indexOf(LOCAL_HEADER, dataAt) : -1
  }
  return entries
}

function startsEntry(bytes: Buffer): boolean {
  return bytes.length >= 30 && bytes.subarray(0, 4).equals(LOCAL_HEADER)
}

/** The entries at the start and the end of the central directory; all of them where it is small. */
export async function directoryEntries({ size, readMore }: Probe): Promise<Entries> {
  const tailAt = Math.max(size - LONGEST_TAIL, 0)
  const tail = await readMore(tailAt, size - tailAt)
  const directoryAt = tail && directoryOffset(tail)
  if (!tail || directoryAt === undefined) return new Map()
  if (directoryAt >= tailAt) return entriesOf(tail.subarray(directoryAt - tailAt))
  const start = await readMore(directoryAt, Math.min(DIRECTORY_START, tailAt - directoryAt + 1024))
  const end = tail.subarray(Math.max(tail.indexOf('PK\x01\x02', 0, 'latin1'), 0))
  return new Map([...(start ? entriesOf(start) : []), ...entriesOf(end)])
}

function directoryOffset(tail: Buffer): number | undefined {
  const end = tail.lastIndexOf(DIRECTORY_END)
  if (end < 0 || end + 22 > tail.length) return undefined
  const offset = tail.readUInt32LE(end + 16)
  if (offset !== 0xffffffff) return offset
  const end64 = tail.lastIndexOf(DIRECTORY_END_64, end)
  return end64 < 0 || end64 + 56 > tail.length ? undefined : Number(tail.readBigUInt64LE(end64 + 48))
}

function entriesOf(directory: Buffer): Entries {
  const entries: Entries = new Map()
  for (let at = 0; at + 46 <= directory.length && directory.readUInt32LE(at) === DIRECTORY_ENTRY; ) {
    const nameEnd = at + 46 + directory.readUInt16LE(at + 28)
    entries.set(directory.toString('latin1', at + 46, nameEnd), directory.readUInt32LE(at + 42))
    at = nameEnd + directory.readUInt16LE(at + 30) + directory.readUInt16LE(at + 32)
  }
  return entries
}

/** The start of the entry whose header is at `offset`, as Latin-1; '' where it cannot be had. */
export async function readEntry({ sample, readMore }: Probe, offset: number): Promise<string> {
  const bytes = (await readMore(offset, ENTRY_START)) ?? sample.subarray(offset)
  if (!startsEntry(bytes)) return ''
  const data = bytes.subarray(30 + bytes.readUInt16LE(26) + bytes.readUInt16LE(28))
  if (bytes.readUInt16LE(8) !== DEFLATED) return data.toString('latin1', 0, bytes.readUInt32LE(18) || data.length)
  try {
    const options = { finishFlush: constants.Z_SYNC_FLUSH, maxOutputLength: LONGEST_INFLATED }
    return inflateRawSync(data, options).toString('latin1')
  } catch {
    return ''
  }
}

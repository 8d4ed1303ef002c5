// Identifies the format of a compound file (MS-CFB), such as a .doc, .xls or .msi, from the entries in its root
// storage.
import { matchType, type Probe, type ReadMore, type Row } from './findings.ts'

/**
 * The patterns are matched against a summary of the file. The summary's first line is the first eight hex digits of the
 * root storage's class ID, in braces. Each further line is the name of an entry in the root storage.
 */
const KINDS: Row[] = [
  // A password-protected docx, xlsx or pptx file does not reveal which of the three formats it has.
  ['application/x-cfb', /^EncryptedPackage$/m],
  ['application/msword', /^WordDocument$/im],
  ['application/vnd.ms-excel', /^(Work)?book$/im],
  ['application/vnd.ms-powerpoint', /^(PowerPoint Document|PP40)$/im],
  ['application/vnd.ms-outlook', /^__(substg1\.0_|\w+_version1\.0)/m],
  ['application/vnd.visio', /^VisioDocument$/m],
  ['application/x-mspublisher', /^Quill$/m],
  ['application/vnd.ms-project', /^( {3}1\d*|Props(9|12|14))$/m],
  ['application/vnd.ms-works', /^(MatOST|WksSSWorkBook)$/m],
  ['application/vnd.wordperfect', /^PerfectOffice_MAIN$/m],
  ['application/x-quattro-pro', /^NativeContent_MAIN$/m],
  ['application/x-hwp', /^\x05HwpSummaryInformation$/m],
  ['application/vnd.stardivision.writer', /^StarWriterDocument$/m],
  ['application/vnd.stardivision.calc', /^StarCalcDocument$/m],
  ['application/vnd.stardivision.math', /^StarMathDocument$/m],
  ['application/vnd.stardivision.impress', /^\{(565c7221|012d3cc0|af10aae0)\}/],
  ['application/vnd.stardivision.draw', /^StarDrawDocument3?$/m],
  ['application/x-msi', /^\{000c108[246]\}/],
  ['image/vnd.fpx', /^\{56616700\}/],
  // These rows go by the class ID alone, for files whose entries could not be read within the read budget.
  ['application/msword', /^\{0002090[06]\}/],
  ['application/vnd.ms-excel', /^\{000208[12]0\}/],
  ['application/vnd.ms-powerpoint', /^\{64818d1[01]\}/],
  ['application/vnd.ms-outlook', /^\{00020d0b\}/],
  ['application/vnd.ms-works', /^\{0ea45ab2\}/],
]

/** The types that the table above recognizes. */
export const CFB_TYPES = KINDS.map(([type]) => type)

const HEADER_BYTES = 512
const ENTRY_BYTES = 128
/**
 * The number of sectors of the file allocation table (FAT) whose locations are listed in the file's header. Those
 * sectors describe at least the first 7 MB of the file.
 */
const FAT_SECTORS_IN_HEADER = 109
/** The highest regular sector number. Higher values are markers, such as the end of a chain. */
const MAX_REGULAR_SECTOR = 0xfffffffa
/** The size of each read. A sniffer may read 128 KiB beyond its initial sample, which allows four such reads. */
const BLOCK_BYTES = 32 * 1024
const MAX_ENTRIES = 128
const MAX_DIRECTORY_SECTORS = 1024

/** Returns the type of a compound file, or the generic `application/x-cfb` if its format is not recognized. */
export async function sniffCfb(probe: Probe): Promise<string> {
  const readEntry = createEntryReader(probe)
  const root = await readEntry?.(0)
  if (!readEntry || !root) return 'application/x-cfb'
  const lines = [`{${root.readUInt32LE(80).toString(16).padStart(8, '0')}}`]
  // Collect the names of the root storage's entries, which form a tree linked by left and right sibling IDs. Child
  // links are not followed, because they lead into embedded documents. `ids` serves as the work queue: a `for…of` loop
  // over a Set also visits the values that are added during the loop.
  const ids = new Set([root.readUInt32LE(76)])
  for (const id of ids) {
    if (lines.length > MAX_ENTRIES) break
    const entry = await readEntry(id)
    if (!entry) continue
    lines.push(entry.toString('utf16le', 0, Math.min(entry.readUInt16LE(64), 64) - 2))
    ids.add(entry.readUInt32LE(68))
    ids.add(entry.readUInt32LE(72))
  }
  return matchType(KINDS, lines.join('\n')) ?? 'application/x-cfb'
}

/** Returns a function that reads a directory entry by its ID. Returns `undefined` if the file's header is invalid. */
function createEntryReader(probe: Probe): ((id: number) => Promise<Buffer | undefined>) | undefined {
  const { sample: header } = probe
  const sectorSize = header.length < HEADER_BYTES ? 0 : 2 ** header.readUInt16LE(30)
  if (sectorSize !== 512 && sectorSize !== 4096) return undefined
  const read = createBlockReader(probe)
  const offsetOf = (sector: number): number => (sector + 1) * sectorSize
  // This array holds the directory's sector numbers in order, and grows as later entries are needed.
  const chain = [header.readUInt32LE(48)]

  /**
   * Returns the sector that follows `sector` in its chain. If the FAT cannot be read, the adjacent sector is the best
   * guess.
   */
  async function nextSector(sector: number): Promise<number> {
    const fatIndex = Math.floor((sector * 4) / sectorSize)
    if (fatIndex >= FAT_SECTORS_IN_HEADER) return sector + 1
    const link = await read(offsetOf(header.readUInt32LE(76 + fatIndex * 4)) + ((sector * 4) % sectorSize), 4)
    return link?.readUInt32LE(0) ?? sector + 1
  }

  return async (id) => {
    const index = Math.floor((id * ENTRY_BYTES) / sectorSize)
    if (index >= MAX_DIRECTORY_SECTORS) return undefined
    let last = chain.at(-1) as number
    while (chain.length <= index && last <= MAX_REGULAR_SECTOR) {
      last = await nextSector(last)
      chain.push(last)
    }
    const sector = chain[index]
    return sector === undefined ? undefined : read(offsetOf(sector) + ((id * ENTRY_BYTES) % sectorSize), ENTRY_BYTES)
  }
}

/**
 * Returns a reader that serves small reads from a few large blocks, because the needed sectors are usually close
 * together.
 */
function createBlockReader({ sample, size, readMore }: Probe): ReadMore {
  const blocks = [{ at: 0, bytes: sample }]
  return async (offset, length) => {
    if (offset + length > size) return undefined
    const coversRange = ({ at, bytes }: (typeof blocks)[number]): boolean =>
      at <= offset && offset + length <= at + bytes.length
    if (!blocks.some(coversRange)) {
      const at = Math.max(Math.min(offset - BLOCK_BYTES / 4, size - BLOCK_BYTES), 0)
      const bytes = await readMore(at, BLOCK_BYTES)
      if (bytes) blocks.push({ at, bytes })
    }
    const block = blocks.find(coversRange)
    return block?.bytes.subarray(offset - block.at, offset - block.at + length)
  }
}

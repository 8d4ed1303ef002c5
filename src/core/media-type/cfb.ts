// Tells the kinds of compound file (MS-CFB) apart by what lies in their root folder.
import { lookUp, type Probe, type ReadMore, type Row } from './findings.ts'

/** Patterns see the root's class ID in braces, and then the name of each of its entries, one a line. */
const KINDS: Row[] = [
  // A docx, xlsx or pptx with a password does not show which it is.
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
  // Only a class ID is left where the entries lie beyond the budget.
  ['application/msword', /^\{0002090[06]\}/],
  ['application/vnd.ms-excel', /^\{000208[12]0\}/],
  ['application/vnd.ms-powerpoint', /^\{64818d1[01]\}/],
  ['application/vnd.ms-outlook', /^\{00020d0b\}/],
  ['application/vnd.ms-works', /^\{0ea45ab2\}/],
]

const HEADER = 512
const ENTRY = 128
/** The header lists this many sectors of the allocation table, which cover the first 7 MB or more. */
const LISTED_TABLES = 109
const LAST_SECTOR = 0xfffffffa
/** A quarter of the budget. */
const BLOCK = 32 * 1024
const MOST_ENTRIES = 128
const MOST_DIRECTORY_SECTORS = 1024

export async function sniffCfb(probe: Probe): Promise<string> {
  const entryAt = directoryOf(probe)
  const root = await entryAt?.(0)
  if (!entryAt || !root) return 'application/x-cfb'
  const lines = [`{${root.readUInt32LE(80).toString(16).padStart(8, '0')}}`]
  // A folder's entries form a tree of siblings. Their own children are embedded documents, and do not count.
  const ids = new Set([root.readUInt32LE(76)])
  for (const id of ids) {
    const entry = lines.length <= MOST_ENTRIES && (await entryAt(id))
    if (!entry) continue
    lines.push(entry.toString('utf16le', 0, Math.min(entry.readUInt16LE(64), 64) - 2))
    ids.add(entry.readUInt32LE(68)).add(entry.readUInt32LE(72))
  }
  return lookUp(KINDS, lines.join('\n')) ?? 'application/x-cfb'
}

/** Gives a function that reads a directory entry by its ID. */
function directoryOf(probe: Probe): ((id: number) => Promise<Buffer | undefined>) | undefined {
  const { sample: header } = probe
  const sectorSize = header.length < HEADER ? 0 : 2 ** header.readUInt16LE(30)
  if (sectorSize !== 512 && sectorSize !== 4096) return undefined
  const read = inBlocks(probe)
  const offsetOf = (sector: number): number => (sector + 1) * sectorSize
  const chain = [header.readUInt32LE(48)]

  /** Where the table is out of reach, the next sector is the best guess. */
  async function following(sector: number): Promise<number> {
    const table = Math.floor((sector * 4) / sectorSize)
    if (table >= LISTED_TABLES) return sector + 1
    const link = await read(offsetOf(header.readUInt32LE(76 + table * 4)) + ((sector * 4) % sectorSize), 4)
    return link?.readUInt32LE(0) ?? sector + 1
  }

  return async (id) => {
    const index = Math.floor((id * ENTRY) / sectorSize)
    if (index >= MOST_DIRECTORY_SECTORS) return undefined
    for (let last = chain.at(-1) as number; chain.length <= index && last <= LAST_SECTOR; chain.push(last)) {
      last = await following(last)
    }
    const sector = chain[index]
    return sector === undefined ? undefined : read(offsetOf(sector) + ((id * ENTRY) % sectorSize), ENTRY)
  }
}

/** Serves small reads out of a few large ones, since the sectors that are wanted mostly lie close together. */
function inBlocks({ sample, size, readMore }: Probe): ReadMore {
  const blocks = [{ at: 0, bytes: sample }]
  return async (offset, length) => {
    if (offset + length > size) return undefined
    const holds = ({ at, bytes }: (typeof blocks)[number]): boolean =>
      at <= offset && offset + length <= at + bytes.length
    if (!blocks.some(holds)) {
      const at = Math.max(Math.min(offset - BLOCK / 4, size - BLOCK), 0)
      const bytes = await readMore(at, BLOCK)
      if (bytes) blocks.push({ at, bytes })
    }
    const block = blocks.find(holds)
    return block?.bytes.subarray(offset - block.at, offset - block.at + length)
  }
}

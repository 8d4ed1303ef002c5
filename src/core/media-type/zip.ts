// Tells the kinds of ZIP apart: by the one entry that states the kind, or else by the names of all.

import { constants, inflateRawSync } from 'node:zlib'
import { lookUp, type Probe, type Row } from './findings.ts'
import { spell, ZIP } from './kinds.ts'

const OFFICE = 'application/vnd.openxmlformats-officedocument'
const PACKAGE = /^(\[Content_Types\]\.xml|_rels\/\.rels)$/m
const IWORK = /^Index\/Document\.iwa$/m
const JAR = 'application/java-archive'

/** Patterns see the names of the entries, one a line. */
const KINDS: Row[] = [
  [`${OFFICE}.wordprocessingml.document`, PACKAGE, /^word\//m],
  ['application/vnd.ms-excel.sheet.binary.macroenabled.12', PACKAGE, /^xl\/workbook\.bin$/m],
  [`${OFFICE}.spreadsheetml.sheet`, PACKAGE, /^xl\//m],
  [`${OFFICE}.presentationml.presentation`, PACKAGE, /^ppt\//m],
  ['application/vnd.visio', PACKAGE, /^visio\//m],
  ['application/vnd.ms-officetheme', PACKAGE, /^theme\/theme\//m],
  ['model/3mf', PACKAGE, /^3D\/.*\.model$/m],
  ['model/vnd.dwfx+xps', PACKAGE, /\.dwfseq$/m],
  ['application/vnd.ms-xpsdocument', /\.(fdseq|fpage)(\/\[0\]\.(last\.)?piece)?$/m],
  ['application/appx', /^AppxManifest\.xml$/m, /^AppxBlockMap\.xml$/m],
  ['application/vnd.apple.keynote', IWORK, /^Index\/(Master|Template)?Slide/m],
  ['application/vnd.apple.numbers', IWORK, /^Index\/Tables\//m],
  ['application/vnd.apple.pages', IWORK],
  ['application/vnd.apple.keynote', /^index\.apxl$/m],
  ['application/vnd.apple.pkpass', /^pass\.json$/m, /^manifest\.json$/m],
  ['application/vnd.google-earth.kmz', /^doc\.kml$/m],
  ['model/vnd.usdz+zip', /^[^\n]*\.usd[ac]?(\n|$)/],
  ['application/vnd.android.package-archive', /^AndroidManifest\.xml$/m, /^(classes\d*\.dex|resources\.arsc)$/m],
  ['application/x-xpinstall', /^META-INF\/mozilla\.rsa$/m],
  ['application/epub+zip', /^mimetype$/m, /^META-INF\/container\.xml$/m, /\.opf$/m],
  [JAR, /^(META-INF\/MANIFEST\.MF|WEB-INF\/web\.xml)$/m],
]

/** By the type of the main part. */
const OFFICE_VARIANTS: Row[] = [
  [`${OFFICE}.wordprocessingml.document`, /wordprocessingml\.document\.main/],
  [`${OFFICE}.wordprocessingml.template`, /wordprocessingml\.template\.main/],
  ['application/vnd.ms-word.document.macroenabled.12', /word\.document\.macroEnabled\.main/],
  ['application/vnd.ms-word.template.macroenabled.12', /word\.template\.macroEnabledTemplate\.main/],
  [`${OFFICE}.spreadsheetml.sheet`, /spreadsheetml\.sheet\.main/],
  [`${OFFICE}.spreadsheetml.template`, /spreadsheetml\.template\.main/],
  ['application/vnd.ms-excel.sheet.macroenabled.12', /excel\.sheet\.macroEnabled\.main/],
  ['application/vnd.ms-excel.template.macroenabled.12', /excel\.template\.macroEnabled\.main/],
  ['application/vnd.ms-excel.addin.macroenabled.12', /excel\.addin\.macroEnabled\.main/],
  [`${OFFICE}.presentationml.presentation`, /presentationml\.presentation\.main/],
  [`${OFFICE}.presentationml.slideshow`, /presentationml\.slideshow\.main/],
  [`${OFFICE}.presentationml.template`, /presentationml\.template\.main/],
  ['application/vnd.ms-powerpoint.presentation.macroenabled.12', /powerpoint\.presentation\.macroEnabled\.main/],
  ['application/vnd.ms-powerpoint.slideshow.macroenabled.12', /powerpoint\.slideshow\.macroEnabled\.main/],
  ['application/vnd.ms-powerpoint.template.macroenabled.12', /powerpoint\.template\.macroEnabled\.main/],
  ['application/vnd.ms-powerpoint.addin.macroenabled.12', /powerpoint\.addin\.macroEnabled\.main/],
  // Last, since it is also the default for any part named .bin.
  ['application/vnd.ms-excel.sheet.binary.macroenabled.12', /excel\.sheet\.binary\.macroEnabled\.main/],
]

/** A Pages document starts with an archive of type 10000, whether or not it holds tables. */
const IWORK_ARCHIVES: Row[] = [['application/vnd.apple.pages', /^.{4,16}\x08\x90N/s]]

const OLD_IWORK_ROOTS: Row[] = [
  ['application/vnd.apple.pages', /<sl:document\s/],
  ['application/vnd.apple.numbers', /<ls:document\s/],
]

/** Only these are believed of a `mimetype` entry: any other could be `text/html`. */
const STATED_TYPES = [
  /^application\/(epub|vnd\.etsi\.asic-[es])\+zip/,
  /^application\/vnd\.oasis\.opendocument\.[a-z]+(-[a-z]+)*/,
  /^application\/vnd\.sun\.xml(\.[a-z]+)+/,
  /^application\/vnd\.adobe\.(air-application-installer|indesign-idml)-package(\+zip)?/,
  /^(application\/(x-krita|vnd\.recordare\.musicxml)|image\/openraster)/,
]

/** The entries that state a kind, and how to read it from their start. */
const STATEMENTS = new Map<string, (start: string) => string | undefined>([
  ['mimetype', (start) => STATED_TYPES.map((type) => type.exec(start.slice(0, 80).trim())?.[0]).find(Boolean)],
  ['[Content_Types].xml', (start) => lookUp(OFFICE_VARIANTS, start)],
  ['_rels/.rels', (start) => (start.includes('schemas.openxps.org') ? 'application/oxps' : undefined)],
  ['Index/Document.iwa', (start) => lookUp(IWORK_ARCHIVES, start)],
  ['index.xml', (start) => lookUp(OLD_IWORK_ROOTS, start)],
])

export async function sniffZip(probe: Probe): Promise<string> {
  const early = localEntries(probe.sample)
  const stated = await statedKind(early, { ...probe, readMore: async () => undefined })
  if (stated) return stated
  const entries = new Map([...(await directoryEntries(probe)), ...early])
  return (await statedKind(entries, probe)) ?? lookUp(KINDS, [...entries.keys()].join('\n')) ?? ZIP
}

async function statedKind(entries: Entries, probe: Probe): Promise<string | undefined> {
  for (const [name, kindIn] of STATEMENTS) {
    const offset = entries.get(name)
    const kind = offset !== undefined && kindIn(await readEntry(probe, offset))
    if (kind) return spell(kind)
  }
  return undefined
}

// Reads the entries of a ZIP, as far as the budget goes.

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
function localEntries(sample: Buffer): Entries {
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
async function directoryEntries({ size, readMore }: Probe): Promise<Entries> {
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
async function readEntry({ sample, readMore }: Probe, offset: number): Promise<string> {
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

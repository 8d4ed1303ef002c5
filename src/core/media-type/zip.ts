// Identifies formats built on ZIP, such as DOCX, EPUB and JAR. If an entry states the format, that statement is used.
// Otherwise the format is inferred from the names of the entries.
import { constants, inflateRawSync } from 'node:zlib'
import { matchType, type Probe, type Row } from './findings.ts'
import { canonicalType, ZIP } from './kinds.ts'

const OFFICE = 'application/vnd.openxmlformats-officedocument'
const PACKAGE = /^(\[Content_Types\]\.xml|_rels\/\.rels)$/m
const IWORK = /^Index\/Document\.iwa$/m
const JAR = 'application/java-archive'

/**
 * Infers the format from the names of the archive's entries. Each row holds a media type and the patterns that must all
 * match. The patterns are tested against a list of the names, with one name per line.
 */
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

/**
 * Tells Office formats apart, such as a document and a template. Each row holds a media type and a pattern to find in
 * the archive's `[Content_Types].xml`. That entry gives the content type of the document's main part.
 */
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
  // Keep this row last, because the first matching row wins. Other Office files may list the same content type as the
  // default for their `.bin` parts, and would be mistaken for binary Excel workbooks.
  ['application/vnd.ms-excel.sheet.binary.macroenabled.12', /excel\.sheet\.binary\.macroEnabled\.main/],
]

/** The types that the tables above recognize. */
export const ZIP_TYPES = [...KINDS, ...OFFICE_VARIANTS].map(([type]) => type)

/**
 * Recognizes a Pages document, whose `Index/Document.iwa` entry starts with a record of type 10000. The entry names
 * alone are not enough, because a Pages document with tables would be taken for a Numbers file.
 */
const IWORK_ARCHIVES: Row[] = [['application/vnd.apple.pages', /^.{4,16}\x08\x90N/s]]

const OLD_IWORK_ROOTS: Row[] = [
  ['application/vnd.apple.pages', /<sl:document\s/],
  ['application/vnd.apple.numbers', /<ls:document\s/],
]

/** A `mimetype` entry is trusted only for these types. Otherwise an archive could declare itself to be `text/html`. */
const STATED_TYPES = [
  /^application\/(epub|vnd\.etsi\.asic-[es])\+zip/,
  /^application\/vnd\.oasis\.opendocument\.[a-z]+(-[a-z]+)*/,
  /^application\/vnd\.sun\.xml(\.[a-z]+)+/,
  /^application\/vnd\.adobe\.(air-application-installer|indesign-idml)-package(\+zip)?/,
  /^(application\/(x-krita|vnd\.recordare\.musicxml)|image\/openraster)/,
]

/**
 * Lists, by name, the ZIP entries whose contents can reveal the archive's format. Each function takes the first bytes
 * of its entry, and returns the media type if it recognizes one.
 */
const STATEMENTS = new Map<string, (start: string) => string | undefined>([
  ['mimetype', trustedMimetype],
  ['[Content_Types].xml', (start) => matchType(OFFICE_VARIANTS, start)],
  ['_rels/.rels', (start) => (start.includes('schemas.openxps.org') ? 'application/oxps' : undefined)],
  ['Index/Document.iwa', (start) => matchType(IWORK_ARCHIVES, start)],
  ['index.xml', (start) => matchType(OLD_IWORK_ROOTS, start)],
])

/** Returns the type that a `mimetype` entry states, if that type is in `STATED_TYPES`. */
function trustedMimetype(start: string): string | undefined {
  const stated = start.slice(0, 80).trim()
  for (const pattern of STATED_TYPES) {
    const match = pattern.exec(stated)
    if (match) return match[0]
  }
  return undefined
}

/** Returns the type of a ZIP file. The central directory is read only if the sample does not state the format. */
export async function sniffZip(probe: Probe): Promise<string> {
  const sampleEntries = localEntries(probe.sample)
  const stated = await statedKind(sampleEntries, { ...probe, readMore: async () => undefined })
  if (stated) return stated
  const entries = new Map([...(await directoryEntries(probe)), ...sampleEntries])
  return (await statedKind(entries, probe)) ?? matchType(KINDS, [...entries.keys()].join('\n')) ?? ZIP
}

/** Returns the type that one of `entries` states, or `undefined` if none does. */
async function statedKind(entries: Entries, probe: Probe): Promise<string | undefined> {
  for (const [name, kindIn] of STATEMENTS) {
    const offset = entries.get(name)
    if (offset === undefined) continue
    const kind = kindIn(await readEntryStart(probe, offset))
    if (kind) return canonicalType(kind)
  }
  return undefined
}

// The rest of this file reads the entries of a ZIP file, as far as the sniffer's read budget allows.

const LOCAL_HEADER = Buffer.from('PK\x03\x04', 'latin1')
const DIRECTORY_ENTRY = 0x02014b50
const DIRECTORY_END = Buffer.from('PK\x05\x06', 'latin1')
const DIRECTORY_END_64 = Buffer.from('PK\x06\x06', 'latin1')
/** The size of the end of central directory record with the longest comment, plus the ZIP64 records before it. */
const MAX_TAIL_BYTES = 22 + 0xffff + 76
const MAX_DIRECTORY_READ_BYTES = 56 * 1024
/** At most this many bytes of an entry are read, including its local header. */
const MAX_ENTRY_READ_BYTES = 4096
const MAX_INFLATED_BYTES = 256 * 1024
const DEFLATED = 8

/** Maps the name of each entry to the offset of its local header. */
export type Entries = Map<string, number>

/** Returns the entries whose local headers lie within the sample. */
function localEntries(sample: Buffer): Entries {
  const entries: Entries = new Map()
  for (let at = sample.indexOf(LOCAL_HEADER); at >= 0 && startsEntry(sample.subarray(at)); ) {
    const nameEnd = at + 30 + sample.readUInt16LE(at + 26)
    const dataAt = nameEnd + sample.readUInt16LE(at + 28)
    entries.set(sample.toString('latin1', at + 30, nameEnd), at)
    // A streamed entry gives its length only after its data, so search for the next header's signature instead. Search
    // only if the data is deflated. Uncompressed data could hold a nested ZIP, whose headers would be mistaken for
    // ours.
    const isStreamed = (sample.readUInt16LE(at + 6) & 8) !== 0
    if (!isStreamed) at = dataAt + sample.readUInt32LE(at + 18)
    else at = sample.readUInt16LE(at + 8) === DEFLATED ? sample.indexOf(LOCAL_HEADER, dataAt) : -1
  }
  return entries
}

function startsEntry(bytes: Buffer): boolean {
  return bytes.length >= 30 && bytes.subarray(0, 4).equals(LOCAL_HEADER)
}

/**
 * Returns the entries that the central directory lists. If the directory is large, only its start and its end are read,
 * so the entries in the middle are missing.
 */
async function directoryEntries({ size, readMore }: Probe): Promise<Entries> {
  const tailAt = Math.max(size - MAX_TAIL_BYTES, 0)
  const tail = await readMore(tailAt, size - tailAt)
  const directoryAt = tail && directoryOffset(tail)
  if (!tail || directoryAt === undefined) return new Map()
  if (directoryAt >= tailAt) return parseDirectoryEntries(tail.subarray(directoryAt - tailAt))
  const start = await readMore(directoryAt, Math.min(MAX_DIRECTORY_READ_BYTES, tailAt - directoryAt + 1024))
  const end = tail.subarray(Math.max(tail.indexOf('PK\x01\x02', 0, 'latin1'), 0))
  return new Map([...(start ? parseDirectoryEntries(start) : []), ...parseDirectoryEntries(end)])
}

/** Returns the offset of the central directory, as the end records in `tail` state it. */
function directoryOffset(tail: Buffer): number | undefined {
  const end = tail.lastIndexOf(DIRECTORY_END)
  if (end < 0 || end + 22 > tail.length) return undefined
  const offset = tail.readUInt32LE(end + 16)
  if (offset !== 0xffffffff) return offset
  const end64 = tail.lastIndexOf(DIRECTORY_END_64, end)
  return end64 < 0 || end64 + 56 > tail.length ? undefined : Number(tail.readBigUInt64LE(end64 + 48))
}

function parseDirectoryEntries(directory: Buffer): Entries {
  const entries: Entries = new Map()
  for (let at = 0; at + 46 <= directory.length && directory.readUInt32LE(at) === DIRECTORY_ENTRY; ) {
    const nameEnd = at + 46 + directory.readUInt16LE(at + 28)
    entries.set(directory.toString('latin1', at + 46, nameEnd), directory.readUInt32LE(at + 42))
    at = nameEnd + directory.readUInt16LE(at + 30) + directory.readUInt16LE(at + 32)
  }
  return entries
}

/** Returns the start of the entry whose local header is at `offset`, as Latin-1, or '' if it cannot be read. */
async function readEntryStart({ sample, readMore }: Probe, offset: number): Promise<string> {
  const bytes = (await readMore(offset, MAX_ENTRY_READ_BYTES)) ?? sample.subarray(offset)
  if (!startsEntry(bytes)) return ''
  const data = bytes.subarray(30 + bytes.readUInt16LE(26) + bytes.readUInt16LE(28))
  if (bytes.readUInt16LE(8) !== DEFLATED) return data.toString('latin1', 0, bytes.readUInt32LE(18) || data.length)
  try {
    const options = { finishFlush: constants.Z_SYNC_FLUSH, maxOutputLength: MAX_INFLATED_BYTES }
    return inflateRawSync(data, options).toString('latin1')
  } catch {
    return ''
  }
}

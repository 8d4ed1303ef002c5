// Tells the kinds of ZIP apart by the names of their entries. Nothing is inflated.
import type { Probe } from './findings.ts'
import { ZIP } from './kinds.ts'

const LOCAL_HEADER = Buffer.from('PK\x03\x04', 'latin1')
const DIRECTORY_ENTRY = 0x02014b50
const DIRECTORY_END = Buffer.from('PK\x05\x06', 'latin1')
const DIRECTORY_END_64 = Buffer.from('PK\x06\x06', 'latin1')
/** The end record with the longest comment, and the ZIP64 records before it. */
const LONGEST_TAIL = 22 + 0xffff + 76
const DIRECTORY_START = 60 * 1024

const OFFICE = 'application/vnd.openxmlformats-officedocument'
const PACKAGE = /^(\[Content_Types\]\.xml|_rels\/\.rels)$/
const JAR = 'application/java-archive'

/** A kind, and the entries that must all be there. The first that fits counts. */
const KINDS: [string, ...RegExp[]][] = [
  [`${OFFICE}.wordprocessingml.document`, PACKAGE, /^word\//],
  [`${OFFICE}.spreadsheetml.sheet`, PACKAGE, /^xl\//],
  [`${OFFICE}.presentationml.presentation`, PACKAGE, /^ppt\//],
  ['application/vnd.visio', PACKAGE, /^visio\//],
  ['model/3mf', PACKAGE, /^3D\/.*\.model$/],
  ['application/vnd.android.package-archive', /^AndroidManifest\.xml$/, /^(classes\d*\.dex|resources\.arsc)$/],
  ['application/x-xpinstall', /^META-INF\/mozilla\.rsa$/],
  ['application/epub+zip', /^mimetype$/, /^META-INF\/container\.xml$/, /\.opf$/],
  [JAR, /^META-INF\/MANIFEST\.MF$/],
]

/** EPUB and OpenDocument state their type in a first entry. Only these are believed: any other could be `text/html`. */
const STATED_TYPE = /^application\/(epub\+zip|vnd\.oasis\.opendocument\.[a-z]+(-[a-z]+)*)/

export function isZip(sample: Buffer): boolean {
  return sample.subarray(0, 4).equals(LOCAL_HEADER)
}

export async function sniffZip(probe: Probe): Promise<string> {
  const { names, statedType } = localEntries(probe.sample)
  if (statedType) return statedType
  const early = kindOf(names)
  // A Java manifest also leads Android packages and browser add-ons.
  if (early && early !== JAR) return early
  return kindOf(await directoryNames(probe)) ?? early ?? ZIP
}

function kindOf(names: string[]): string | undefined {
  return KINDS.find(([, ...entries]) => entries.every((entry) => names.some((name) => entry.test(name))))?.[0]
}

function localEntries(sample: Buffer): { names: string[]; statedType?: string } {
  const names: string[] = []
  for (let at = 0; at >= 0 && at + 30 <= sample.length && isZip(sample.subarray(at)); ) {
    const nameEnd = at + 30 + sample.readUInt16LE(at + 26)
    const dataAt = nameEnd + sample.readUInt16LE(at + 28)
    const name = sample.toString('latin1', at + 30, nameEnd)
    const statedType = name === 'mimetype' && STATED_TYPE.exec(sample.toString('latin1', dataAt, dataAt + 80))?.[0]
    if (statedType) return { names, statedType }
    names.push(name)
    // A streamed entry states its length only after its data. If it is deflated, no other archive shows inside it.
    const streamed = (sample.readUInt16LE(at + 6) & 8) !== 0
    const deflated = sample.readUInt16LE(at + 8) === 8
    if (!streamed) at = dataAt + sample.readUInt32LE(at + 18)
    else at = deflated ? sample.indexOf(LOCAL_HEADER, dataAt) : -1
  }
  return { names }
}

/** The names at the start and the end of the central directory; all of them where it is small. */
async function directoryNames({ size, readMore }: Probe): Promise<string[]> {
  const tailAt = Math.max(size - LONGEST_TAIL, 0)
  const tail = await readMore(tailAt, size - tailAt)
  const directoryAt = tail && directoryOffset(tail)
  if (!tail || directoryAt === undefined) return []
  if (directoryAt >= tailAt) return entryNames(tail.subarray(directoryAt - tailAt))
  const start = await readMore(directoryAt, Math.min(DIRECTORY_START, tailAt - directoryAt + 1024))
  const end = tail.subarray(Math.max(tail.indexOf('PK\x01\x02', 0, 'latin1'), 0))
  return [...(start ? entryNames(start) : []), ...entryNames(end)]
}

function directoryOffset(tail: Buffer): number | undefined {
  const end = tail.lastIndexOf(DIRECTORY_END)
  if (end < 0 || end + 22 > tail.length) return undefined
  const offset = tail.readUInt32LE(end + 16)
  if (offset !== 0xffffffff) return offset
  const end64 = tail.lastIndexOf(DIRECTORY_END_64, end)
  return end64 < 0 || end64 + 56 > tail.length ? undefined : Number(tail.readBigUInt64LE(end64 + 48))
}

function entryNames(directory: Buffer): string[] {
  const names: string[] = []
  for (let at = 0; at + 46 <= directory.length && directory.readUInt32LE(at) === DIRECTORY_ENTRY; ) {
    const nameEnd = at + 46 + directory.readUInt16LE(at + 28)
    names.push(directory.toString('latin1', at + 46, nameEnd))
    at = nameEnd + directory.readUInt16LE(at + 30) + directory.readUInt16LE(at + 32)
  }
  return names
}

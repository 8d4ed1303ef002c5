// Tells the kinds of ZIP apart: by the one entry that states the kind, or else by the names of all.
import { lookUp, type Probe, type Row } from './findings.ts'
import { spell, ZIP } from './kinds.ts'
import { directoryEntries, type Entries, localEntries, readEntry } from './zip.ts'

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

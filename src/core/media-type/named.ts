// What a name says of the type, and what it promises of the bytes.
import mime from 'mime-types'
import { isKnownToFileType } from './binary-formats.ts'
import type { Form } from './findings.ts'
import { isText, isXml, spell } from './kinds.ts'

/** The user's types, by lower-case extension without the dot. */
export type CustomTypes = ReadonlyMap<string, NamedType>

export interface NamedType {
  type: string
  /** From the `types` option, which is trusted and sent as given. */
  custom: boolean
  /** The forms that content of this name may take, where they are not those of its type. */
  forms?: readonly Form[]
  /** Gzip under this name is a coding of the type. */
  mayBeGzipped?: boolean
}

/** Extensions that mime-types lacks or gives to a forgotten format, spelled as their bytes would be. */
const EXTRA_TYPES = new Map([
  ['ac3', 'audio/vnd.dolby.dd-raw'],
  ['arw', 'image/x-sony-arw'],
  ['astro', 'text/plain'],
  ['cr2', 'image/x-canon-cr2'],
  ['cur', 'image/vnd.microsoft.icon'],
  ['diff', 'text/plain'],
  ['jsonl', 'application/x-ndjson'],
  ['mpc', 'audio/x-musepack'],
  ['msi', 'application/x-msi'],
  ['ndjson', 'application/x-ndjson'],
  ['nef', 'image/x-nikon-nef'],
  ['parquet', 'application/vnd.apache.parquet'],
  ['patch', 'text/plain'],
  ['pef', 'image/x-pentax-pef'],
  ['skp', 'application/vnd.sketchup.skp'],
  ['sqlite', 'application/vnd.sqlite3'],
  ['srw', 'image/x-samsung-srw'],
  ['svelte', 'text/plain'],
  ['tgz', 'application/gzip'],
  ['vue', 'text/plain'],
  ['zst', 'application/zstd'],
])

const MARKUP: readonly Form[] = ['text', 'html', 'xml']

/** Extensions whose files take other forms than the rest of their type. */
const OWN_FORMS = new Map<string, readonly Form[]>([
  ['astro', MARKUP],
  ['bat', ['text']],
  // As text it is Graphviz.
  ['dot', ['cfb']],
  ['svelte', MARKUP],
  ['vue', MARKUP],
  ['x3dz', ['gzip', 'html', 'xml']],
])

export function toCustomTypes(types: Record<string, string>): CustomTypes {
  return new Map(
    Object.entries(types).map(([extension, type]) => [
      extension.replace(/^\./, '').toLowerCase(),
      { type: type.trim(), custom: true },
    ]),
  )
}

/** In lower case. Neither `html` nor `.html` has one. */
function extensionOf(name: string): string | undefined {
  const dot = name.lastIndexOf('.')
  return dot > name.lastIndexOf('/') + 1 ? name.slice(dot + 1).toLowerCase() : undefined
}

/** The type that the first of `names` with a known extension declares. */
export function namedType(names: readonly (string | undefined)[], custom?: CustomTypes): NamedType | undefined {
  for (const name of names) {
    const extension = name && extensionOf(name)
    if (!extension) continue
    const named = custom?.get(extension) ?? knownType(extension)
    if (named) return named
  }
  return undefined
}

/** No more than the extensions that are known. */
const knownTypes = new Map<string, NamedType>()

/** The same object each time, so that what follows from it can be remembered. */
function knownType(extension: string): NamedType | undefined {
  if (knownTypes.has(extension)) return knownTypes.get(extension)
  const listed = EXTRA_TYPES.get(extension) ?? mime.types[extension]
  if (!listed) return undefined
  const type = spell(listed)
  const forms = OWN_FORMS.get(extension)
  const named = { type, custom: false, forms, mayBeGzipped: extension === 'svgz' }
  knownTypes.set(extension, named)
  return named
}

// What a name promises of its bytes.

/** Of a format that no row knows, only a page is a contradiction. */
const UNKNOWN: readonly Form[] = ['text', 'xml', 'zip', 'cfb', 'gzip']

/** Types, and the forms that they may take besides a binary one of their own. The first row that fits counts. */
const FORMS: [RegExp, readonly Form[]][] = [
  [/^text\/(html|sgml|x-component|x-handlebars-template)$/, MARKUP],
  [/^text\/(markdown|x-markdown|mdx|jsx)$/, MARKUP],
  [/^application\/xml-dtd$/, MARKUP],
  [/^text\/(x-suse-ymp|vnd\.in3d\.3dml)$/, ['text', 'xml']],
  [/^message\/|^application\/mbox$|mpegurl$/, ['text']],
  // Many programs export tables and letters as text or markup, under these names.
  [/^application\/(msword|vnd\.ms-excel)$/, ['cfb', ...MARKUP]],
  // A password turns these into CFB files.
  [/openxmlformats-officedocument|macroenabled|ms-officetheme/, ['zip', 'cfb']],
  [/^application\/vnd\.visio$/, ['cfb', 'zip', 'xml']],
  [/vnd\.ms-(powerpoint|outlook|project|works)$/, ['cfb']],
  [/x-(mspublisher|msi)$|^image\/vnd\.(net-)?fpx$/, ['cfb']],
  [/[/+]zip$|oasis\.opendocument|vnd\.sun\.xml|openofficeorg/, ['zip']],
  [/java-archive$|android\.package|x-xpinstall|x-chrome-extension/, ['zip']],
  [/vnd\.apple\.(keynote|numbers|pages|pkpass)$/, ['zip']],
  [/xpsdocument$|\/(oxps|appx|msix|3mf|x-cbr)$|\.kmz$/, ['zip']],
  [/sketchup\.skp$/, ['zip']],
  [/^application\/(gzip|x-blender)$/, ['gzip']],
  [/\/(stl|pgp-encrypted|postscript|vnd\.autodesk\.fbx)$/, ['text']],
  [/^image\/(cgm|fits|vnd\.dxf|x-portable-.*|x-x(bit|pix)map)$/, ['text']],
  // Playlists that point to media.
  [/x-pn-realaudio|x-ms-(asf|wax|wmx|wvx)$/, ['text', 'xml']],
  // Old binary formats whose extensions (.org, .sc and the like) now mostly name source code.
  [/lotus-organizer|ibm\.secure-container|x-msmediaview/, ['cfb', 'zip']],
  [/x-msaccess|x-iso9660-image/, []],
]

const MEDIA = /^(image|audio|video|font)\//
/** file-type knows these, but they may start with anything. */
const OFTEN_UNSIGNED = /^(model\/stl|application\/(x-apple-diskimage|pgp-encrypted))$/

export function formsOf(type: string): readonly Form[] {
  if (isXml(type)) return ['html', 'xml']
  const listed = FORMS.find(([types]) => types.test(type))
  if (listed) return listed[1]
  if (isText(type)) return ['text']
  return MEDIA.test(type) || isKnownToFileType(type) ? [] : UNKNOWN
}

/** Whether sniffing would have found content of this type. */
export function hasSignature(type: string): boolean {
  return isKnownToFileType(type) && !OFTEN_UNSIGNED.test(type)
}

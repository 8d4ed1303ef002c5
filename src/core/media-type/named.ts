// Maps file extensions to media types, and says which generic forms (text, XML, ZIP and so on) the bytes of each type
// may take. `choose.ts` uses the forms to tell whether the bytes contradict the type that the extension implies.
import mime from 'mime-types'
import { isKnownToFileType } from './binary-formats.ts'
import type { Form } from './findings.ts'
import { canonicalType, isText, isXml } from './kinds.ts'

/** The types of the `types` option, keyed by lower-case extension without the dot. */
export type CustomTypes = ReadonlyMap<string, NamedType>

/** The type that a file extension stands for. */
export interface NamedType {
  type: string
  /** Whether the type comes from the `types` option. Such a type is trusted and sent as given. */
  isCustom: boolean
  /**
   * The generic forms (text, XML, ZIP and so on) that files with this extension may take. The field is set only if
   * these forms differ from what `formsOf` gives for the type.
   */
  forms?: readonly Form[]
  /**
   * Whether a file with this extension may be gzipped, as with `.svgz`. A gzipped file is sent as `type` with a
   * Content-Encoding.
   */
  mayBeGzipped?: boolean
}

/**
 * Lists the extensions that the mime-types package either lacks or maps to an obsolete format. Each type is spelled as
 * the sniffer spells it.
 */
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

/**
 * Overrides, for single extensions, which generic forms (text, XML, ZIP and so on) a file's bytes may take. For
 * example, `.vue` maps to `text/plain`, but such a file may well look like HTML.
 */
const FORMS_BY_EXTENSION = new Map<string, readonly Form[]>([
  ['astro', MARKUP],
  ['bat', ['text']],
  // A `.dot` file that holds text is a Graphviz graph, not a Word template.
  ['dot', ['cfb']],
  ['svelte', MARKUP],
  ['vue', MARKUP],
  ['x3dz', ['gzip', 'html', 'xml']],
])

/** Converts the `types` option to a map. Extensions may be given in any letter case, with or without the dot. */
export function toCustomTypes(types: Record<string, string>): CustomTypes {
  return new Map(
    Object.entries(types).map(([extension, type]) => [
      extension.replace(/^\./, '').toLowerCase(),
      { type: type.trim(), isCustom: true },
    ]),
  )
}

/** Returns the extension of `name` in lower case. Neither `html` nor `.html` has an extension. */
function lowerCaseExtension(name: string): string | undefined {
  const dot = name.lastIndexOf('.')
  return dot > name.lastIndexOf('/') + 1 ? name.slice(dot + 1).toLowerCase() : undefined
}

/** Returns the type of the first name in `names` that has a known extension. */
export function namedType(names: readonly (string | undefined)[], custom?: CustomTypes): NamedType | undefined {
  for (const name of names) {
    const extension = name && lowerCaseExtension(name)
    if (!extension) continue
    const named = custom?.get(extension) ?? knownType(extension)
    if (named) return named
  }
  return undefined
}

/**
 * Caches the results of `knownType` for the whole process. The map needs no size limit, because only extensions from
 * the built-in tables are added.
 */
const knownTypes = new Map<string, NamedType>()

/**
 * Returns the built-in type of an extension. The result is the same object each time, so it can serve as a cache key.
 */
function knownType(extension: string): NamedType | undefined {
  if (knownTypes.has(extension)) return knownTypes.get(extension)
  const listed = EXTRA_TYPES.get(extension) ?? mime.types[extension]
  if (!listed) return undefined
  const type = canonicalType(listed)
  const forms = FORMS_BY_EXTENSION.get(extension)
  const named = { type, isCustom: false, forms, mayBeGzipped: extension === 'svgz' }
  knownTypes.set(extension, named)
  return named
}

/** Nothing is known about the bytes of a type that no table lists, so they may take any generic form except HTML. */
const FORMS_OF_UNKNOWN_TYPE: readonly Form[] = ['text', 'xml', 'zip', 'cfb', 'gzip']

/**
 * Lists the generic forms that the bytes of each type may take, besides the type's own binary format. For example, a
 * DOCX file is a ZIP archive or a compound file (`cfb`). The first matching row applies.
 */
const FORMS_BY_TYPE: [RegExp, readonly Form[]][] = [
  [/^text\/(html|sgml|x-component|x-handlebars-template)$/, MARKUP],
  [/^text\/(markdown|x-markdown|mdx|jsx)$/, MARKUP],
  [/^application\/xml-dtd$/, MARKUP],
  [/^text\/(x-suse-ymp|vnd\.in3d\.3dml)$/, ['text', 'xml']],
  [/^message\/|^application\/mbox$|mpegurl$/, ['text']],
  // Many programs export text, HTML or XML and give the file a .doc or .xls extension.
  [/^application\/(msword|vnd\.ms-excel)$/, ['cfb', ...MARKUP]],
  // If a document in one of these formats has a password, Office saves it as a compound (CFB) file.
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
  // Allow text and XML, because a file with a RealAudio or Windows Media extension may be a playlist instead of media.
  [/x-pn-realaudio|x-ms-(asf|wax|wmx|wvx)$/, ['text', 'xml']],
  // The extensions of these old binary formats (.org, .sc and the like) are now mostly used for source code. This row
  // does not allow the form `'text'`, or such a source file would be served with the old binary format's type.
  [/lotus-organizer|ibm\.secure-container|x-msmediaview/, ['cfb', 'zip']],
  [/x-msaccess|x-iso9660-image/, []],
]

const MEDIA = /^(image|audio|video|font)\//
/**
 * Matches the types whose files often start without a signature, although the file-type package knows a signature for
 * them. A missing signature therefore does not rule out these types.
 */
const OFTEN_WITHOUT_SIGNATURE = /^(model\/stl|application\/(x-apple-diskimage|pgp-encrypted))$/

/**
 * Returns the generic forms (text, XML, ZIP and so on) that content of `type` may take. An empty list allows only the
 * type's own binary format.
 */
export function formsOf(type: string): readonly Form[] {
  if (isXml(type)) return ['html', 'xml']
  const listed = FORMS_BY_TYPE.find(([types]) => types.test(type))
  if (listed) return listed[1]
  if (isText(type)) return ['text']
  return MEDIA.test(type) || isKnownToFileType(type) ? [] : FORMS_OF_UNKNOWN_TYPE
}

/** Returns whether `type` always has a signature that the sniffer would have recognized. */
export function hasSignature(type: string): boolean {
  return isKnownToFileType(type) && !OFTEN_WITHOUT_SIGNATURE.test(type)
}

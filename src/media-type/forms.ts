// What a name promises of its bytes.
import { supportedMimeTypes } from 'file-type/core'
import type { Form } from './findings.ts'
import { isText, isXml, spell } from './kinds.ts'

export const MARKUP: readonly Form[] = ['text', 'html', 'xml']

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
const SIGNED = new Set([...supportedMimeTypes].map(spell))
/** file-type knows these, but they may start with anything. */
const OFTEN_UNSIGNED = /^(model\/stl|application\/(x-apple-diskimage|pgp-encrypted))$/

export function formsOf(type: string): readonly Form[] {
  if (isXml(type)) return ['html', 'xml']
  const listed = FORMS.find(([types]) => types.test(type))
  if (listed) return listed[1]
  if (isText(type)) return ['text']
  return MEDIA.test(type) || SIGNED.has(type) ? [] : UNKNOWN
}

/** Whether sniffing would have found content of this type. */
export function hasSignature(type: string): boolean {
  return SIGNED.has(type) && !OFTEN_UNSIGNED.test(type)
}

// What can be said of a media type itself. All types here are in lower case and without parameters.
import { supportedMimeTypes } from 'file-type/core'

export const OCTET_STREAM = 'application/octet-stream'
export const PLAIN_TEXT = 'text/plain'
export const HTML = 'text/html'
export const XML = 'application/xml'
export const SVG = 'image/svg+xml'
export const JSON_TYPE = 'application/json'
export const ZIP = 'application/zip'

/** Where file-type and mime-types disagree, or one gives a spelling that browsers do not play. */
const SPELLINGS = new Map([
  ['application/eps', 'application/postscript'],
  ['application/node', 'text/javascript'],
  ['application/vnd.ms-asf', 'video/x-ms-asf'],
  ['application/x-deb', 'application/x-debian-package'],
  ['application/x-google-chrome-extension', 'application/x-chrome-extension'],
  ['application/x-msdos-program', 'application/x-msdownload'],
  ['application/x-rar-compressed', 'application/vnd.rar'],
  ['application/x-redhat-package-manager', 'application/x-rpm'],
  ['application/x-sqlite3', 'application/vnd.sqlite3'],
  ['application/x.autodesk.fbx', 'application/vnd.autodesk.fbx'],
  ['application/x.ms.shortcut', 'application/x-ms-shortcut'],
  ['audio/x-aiff', 'audio/aiff'],
  ['audio/x-flac', 'audio/flac'],
  ['audio/x-m4a', 'audio/mp4'],
  ['audio/x-ms-asf', 'audio/x-ms-wma'],
  ['audio/x-s3m', 'audio/s3m'],
  ['audio/x-xm', 'audio/xm'],
  ['image/mj2', 'video/mj2'],
  ['image/pjpeg', 'image/jpeg'],
  ['image/vnd.ms-photo', 'image/jxr'],
  ['image/x-icon', 'image/vnd.microsoft.icon'],
  ['text/rtf', 'application/rtf'],
  ['text/x-vcard', 'text/vcard'],
  ['text/xml', XML],
  ['video/matroska', 'video/x-matroska'],
  ['video/mp1s', 'video/mpeg'],
  ['video/mp2p', 'video/mpeg'],
  ['video/vnd.avi', 'video/x-msvideo'],
  ['video/x-f4v', 'video/mp4'],
  ['video/x-m4v', 'video/mp4'],
])

export function essenceOf(contentType: string): string {
  return (contentType.split(';', 1)[0] ?? '').trim().toLowerCase()
}

/** The one spelling of a type, whether the bytes or the name gave it. */
export function spell(type: string): string {
  const essence = essenceOf(type)
  return SPELLINGS.get(essence) ?? essence
}

const OFFICE_ZIP = /openxmlformats-officedocument|macroenabled|vnd\.visio$|vnd\.ms-(officetheme|visio)/
const OTHER_ZIP =
  /[/+]zip$|oasis\.opendocument|sun\.xml|java-archive|android\.package|xpinstall|google-earth\.kmz|vnd\.apple\.(keynote|numbers|pages|pkpass)|xpsdocument|oxps|3mf|x-cbr|comicbook|ms-?(appx|msix)|silverlight-app|geogebra|adobe\.air|\/widget$|vnd\.kde\.|recordare\.musicxml$|openofficeorg/
const CFB = /msword|vnd\.ms-(excel|powerpoint|outlook|project|works)|x-mspublisher|x-msi$|vnd\.visio$/
const XML_TYPES = /[/+]xml$|^text\/(xsl|mathml|x-opml|vnd\.wap\.wml)$/

/** For a signature that leaves the exact type open: the types among which the name then decides. */
const FAMILIES = new Map<string, RegExp[]>([
  [ZIP, [OFFICE_ZIP, OTHER_ZIP]],
  // Many kinds of archive carry a Java manifest.
  ['application/java-archive', [OTHER_ZIP]],
  ['application/vnd.openxmlformats-officedocument.wordprocessingml.document', [/wordprocessingml|ms-word\./]],
  ['application/vnd.openxmlformats-officedocument.spreadsheetml.sheet', [/spreadsheetml|ms-excel\./]],
  ['application/vnd.openxmlformats-officedocument.presentationml.presentation', [/presentationml|ms-powerpoint\./]],
  // A password turns a docx, xlsx or pptx into a CFB file.
  ['application/x-cfb', [CFB, OFFICE_ZIP]],
  [XML, [XML_TYPES, /xml-dtd$/]],
  ['application/postscript', [/x-font-type1$/]],
  [HTML, [/^application\/xhtml\+xml$/]],
  ['image/tiff', [/^image\/(tiff-fx|x-(adobe|canon|nikon|sony|pentax|samsung)-)/]],
  ['image/apng', [/^image\/png$/]],
  ['image/png', [/^image\/apng$/]],
  ['image/heif', [/^image\/(heic|avif)$/]],
  ['image/heic', [/^image\/heif$/]],
  ['application/ogg', [/^(audio|video)\/ogg$/]],
  ['audio/ogg', [/^video\/ogg$/]],
  ['video/mp4', [/^audio\/mp4$|^video\/(iso\.segment|3gpp2?)$/]],
  ['audio/mp4', [/^video\/mp4$/]],
  ['video/webm', [/^audio\/webm$/]],
  ['video/x-matroska', [/^audio\/x-matroska$/]],
  ['video/x-ms-asf', [/^(audio|video)\/x-ms-wm[av]$/]],
  ['application/vnd.rar', [/x-cbr$/]],
  ['application/vnd.sqlite3', [/\+sqlite3$/]],
  ['application/x-tar', [/virtualbox-ova$/]],
  // A disk image starts with its first block, in whatever way that is compressed.
  ['application/x-bzip2', [/apple-diskimage$/]],
  ['application/x-xz', [/apple-diskimage$/]],
])

export function isFamily(signature: string): boolean {
  return FAMILIES.has(signature)
}

export function inFamily(signature: string, type: string): boolean {
  return FAMILIES.get(signature)?.some((members) => members.test(type)) ?? false
}

export function isXml(type: string): boolean {
  return XML_TYPES.test(type)
}

/** Whether a browser would run script in a document of this type. */
export function isActive(type: string): boolean {
  return type === HTML || isXml(type)
}

const TEXT_APPLICATIONS =
  /[/+](json5?|x-ndjson|yaml)$|^application\/(ecmascript|javascript|sql|toml|x-(c?sh|httpd-php|perl|subrip|tcl|tex))$/

/** Whether content of this type is always text, and so takes a charset. */
export function isText(type: string): boolean {
  return type.startsWith('text/') || isXml(type) || TEXT_APPLICATIONS.test(type)
}

const MEDIA = /^(image|audio|video|font)\//
const TEXT_MEDIA = /mpegurl|realaudio$|x-ms-(asf|wax|wmx|wvx)$|fits$|x-portable-|x-x(bit|pix)map|vnd\.dxf|\+xml$/
/** Types that file-type knows and that may be text without showing a signature. */
const TEXT_OR_SIGNED = /^text\/|\/(xml|stl|pgp-encrypted|postscript|x-ms-regedit)$/
/** Old binary formats whose extensions (.org, .sc, .db and the like) now mostly name source code. */
const DISPLACED = /lotus-organizer|ibm\.secure-container|x-msaccess|x-iso9660-image|x-msmediaview/
const SIGNED = new Set([...supportedMimeTypes].map(spell))

/** Whether content of this type is never text. */
export function isBinary(type: string): boolean {
  if (MEDIA.test(type)) return !TEXT_MEDIA.test(type)
  if (SIGNED.has(type)) return !TEXT_OR_SIGNED.test(type)
  return [OFFICE_ZIP, OTHER_ZIP, CFB, DISPLACED].some((types) => types.test(type))
}

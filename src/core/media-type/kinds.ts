// Classifies media types (text, XML, able to run scripts) and normalizes their spelling. Every type in this file is in
// lower case and has no parameters.

export const OCTET_STREAM = 'application/octet-stream'
export const PLAIN_TEXT = 'text/plain'
export const HTML = 'text/html'
export const XML = 'application/xml'
export const SVG = 'image/svg+xml'
export const JSON_TYPE = 'application/json'
export const PDF = 'application/pdf'
export const ZIP = 'application/zip'

/**
 * Maps other names of a media type to its canonical name. A type is listed if the file-type and mime-types packages
 * disagree on its name, or if browsers refuse to play the media under the name that those packages use.
 */
const SPELLINGS = new Map([
  ['application/eps', 'application/postscript'],
  ['application/node', 'text/javascript'],
  ['application/vnd.ms-asf', 'video/x-ms-asf'],
  ['application/vnd.oasis.opendocument.base', 'application/vnd.oasis.opendocument.database'],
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

/** Returns the type and subtype of a Content-Type value, in lower case and without parameters. */
export function essenceOf(contentType: string): string {
  return (contentType.split(';', 1)[0] ?? '').trim().toLowerCase()
}

/** Returns the canonical spelling of a type, so that a sniffed type can be compared with a file extension's type. */
export function canonicalType(type: string): string {
  const essence = essenceOf(type)
  return SPELLINGS.get(essence) ?? essence
}

const XML_TYPES = /[/+]xml$|^text\/(xsl|mathml|x-opml|vnd\.wap\.wml)$/

export function isXml(type: string): boolean {
  return XML_TYPES.test(type)
}

/** Returns whether a browser would run scripts in a document of this type. */
export function isActive(type: string): boolean {
  return type === HTML || isXml(type)
}

/**
 * Browsers show, play or save these types, and never run them as a page. These types are therefore served without a CSP
 * sandbox. A sandbox would break web workers and the browser's built-in viewers.
 */
const INERT_TYPES = [
  /^(audio|video|font)\/[\w.-]+$/,
  /^image\/(a?png|avif|bmp|gif|hei[cf]|jpeg|jxl|tiff|vnd\.microsoft\.icon|webp)$/,
  /^text\/(css|csv|javascript|markdown|plain|vtt)$/,
  /^application\/(gzip|javascript|json|mp4|octet-stream|ogg|pdf|vnd\.apple\.mpegurl|wasm|x-mpegurl|zip)$/,
]

/**
 * Returns whether a Content-Type is known to run no scripts. Browsers use the last type of a comma-separated list, so
 * every type in the list must be inert.
 */
export function isInert(contentType: string): boolean {
  const [first = '', ...others] = contentType.split(',').map(canonicalType)
  const types = [first, ...others.filter((other) => other.includes('/'))]
  return types.every((type) => !isXml(type) && INERT_TYPES.some((inert) => inert.test(type)))
}

const TEXT_TYPES = [
  /^text\//,
  /[/+](h?json|json5|x-ndjson|yaml)$/,
  /^application\/(ecmascript|javascript|sql|toml)$/,
  /^application\/x-(c?sh|httpd-php|perl|subrip|tcl|tex)$/,
  XML_TYPES,
]

/** Returns whether content of this type is always text, and so takes a charset parameter. */
export function isText(type: string): boolean {
  return TEXT_TYPES.some((types) => types.test(type))
}

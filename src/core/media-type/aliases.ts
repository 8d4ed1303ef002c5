// Translates a media type from other software, such as a browser or a sync tool, into this package's own spelling. The
// result has the same shape (`NamedType`) as a type derived from a file extension. The code that checks an extension
// against a file's bytes can therefore check the translated type too.
import mime from 'mime-types'
import { isSniffable } from './binary-formats.ts'
import { canonicalType } from './kinds.ts'
import { type NamedType, namedType } from './named.ts'

/** Maps common alternative names of media types to file extensions, where the mime-types package has no mapping. */
const EXTENSIONS_OF_ALIASES = new Map([
  ['application/csv', 'csv'],
  ['application/font-woff', 'woff'],
  ['application/font-woff2', 'woff2'],
  ['application/x-font-otf', 'otf'],
  ['application/x-font-ttf', 'ttf'],
  ['application/x-gzip', 'gz'],
  ['application/x-javascript', 'js'],
  ['application/x-pdf', 'pdf'],
  ['application/x-rar', 'rar'],
  ['application/x-yaml', 'yaml'],
  ['application/x-zip', 'zip'],
  ['application/yaml', 'yaml'],
  ['audio/flac', 'flac'],
  ['audio/m4a', 'm4a'],
  ['audio/mpeg3', 'mp3'],
  ['audio/opus', 'opus'],
  ['audio/vnd.wave', 'wav'],
  ['audio/x-mp3', 'mp3'],
  ['image/jpg', 'jpg'],
  ['image/x-bmp', 'bmp'],
  ['image/x-png', 'png'],
  ['text/comma-separated-values', 'csv'],
  ['text/json', 'json'],
  ['text/x-csv', 'csv'],
  ['text/x-markdown', 'md'],
  ['video/avi', 'avi'],
])

/**
 * Returns the formats that `type` may stand for: the type itself, and the type of its usual extension. For example,
 * `audio/x-wav` also gives `audio/wav`. The list is empty for a type that this package knows nothing about.
 */
export function formatsOf(type: string): NamedType[] {
  const spelled = canonicalType(type)
  const extension = EXTENSIONS_OF_ALIASES.get(spelled) ?? mime.extensions[spelled]?.[0]
  const ofExtension = extension ? namedType([`file.${extension}`]) : undefined
  if (ofExtension?.type === spelled) return [ofExtension]
  const itself = { type: spelled, isCustom: false }
  if (ofExtension) return [ofExtension, itself]
  return isSniffable(spelled) ? [itself] : []
}

/** Returns whether `written` is `type`, or another spelling of it. `type` must be in this package's own spelling. */
export function isSpellingOf(written: string, type: string): boolean {
  return canonicalType(written) === type || formatsOf(written).some((format) => format.type === type)
}

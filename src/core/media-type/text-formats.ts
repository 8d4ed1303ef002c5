// Recognizes formats whose content is text, or starts as text. Markup is passed on to `markup.ts`. Mail, tables and
// JSON are passed on to `records.ts`.
import { charsetDeclarations } from './charset.ts'
import { type Evidence, type Findings, matchType, type Probe, type Row } from './findings.ts'
import { JSON_TYPE, PDF, XML } from './kinds.ts'
import { sniffMarkup } from './markup.ts'
import { mailType, startsLikeJson, tableType } from './records.ts'
import { type Decoded, decodeSample } from './text.ts'

/** How far to search for the root element. The limit leaves room for a licence in a comment before that element. */
const MAX_PROLOG_BYTES = 32 * 1024

/**
 * The only signatures that are tried on content that looks like text. The file-type package is not used for text,
 * because it accepts short prefixes (`%!`, `solid `, `BM`, `GIF`, `ID3`) with which an ordinary sentence can also
 * start.
 */
const TEXT_SIGNATURES: Row[] = [
  [PDF, /^\s*%PDF-\d/],
  ['application/rtf', /^\s*\{\\rtf[\d\\]/],
  ['application/postscript', /^%!(PS\b|[ \t]*[\r\n])/],
  ['text/vcard', /^\s*BEGIN:VCARD[ \t]*([\r\n]|$)/i],
  ['text/calendar', /^\s*BEGIN:VCALENDAR[ \t]*([\r\n]|$)/i],
  ['text/vtt', /^WEBVTT([ \t\r\n]|$)/],
  ['application/pgp-encrypted', /^-----BEGIN PGP MESSAGE-----/],
  ['application/x-ms-regedit', /^(REGEDIT4|Windows Registry Editor Version 5\.00)\r\n/],
  ['model/stl', /^solid\b[^\n]*\n\s*facet\s+normal\b/],
  ['application/x-debian-package', /^!<arch>\ndebian-binary/],
  ['application/x-unix-archive', /^!<arch>\n.{58}`\n/],
  ['application/x-cpio', /^07070[127][\dA-F]{70}/i],
]

/** Matches the comments, width and height that follow the magic number of a Netpbm image. */
const PNM_SIZE = /^..\s+(#[^\n]*\n\s*)*\d+\s+\d+\s/

/**
 * Patterns for formats that start with text. They apply even if binary data follows that text. Add new text formats
 * here, where a false match does little harm: a match only suggests a type, and never by itself overrules the file
 * extension.
 */
const TEXT_HINTS: Row[] = [
  ['application/vnd.apple.mpegurl', /^#EXTM3U\s/, /^#EXT-X-/m],
  ['audio/x-mpegurl', /^#EXTM3U\s/],
  ['audio/x-scpls', /^\[playlist\]\s/, /^File1=/im],
  ['application/x-subrip', /^\s*\d+ *[\r\n]+\d+:\d\d:\d\d[,.]\d+ +--> /],
  ['image/x-portable-bitmap', /^P[14]\s/, PNM_SIZE],
  ['image/x-portable-graymap', /^P[25]\s/, PNM_SIZE],
  ['image/x-portable-pixmap', /^P[36]\s/, PNM_SIZE],
  ['image/x-portable-arbitrarymap', /^P7\n/, /^ENDHDR$/m],
  ['image/x-xpixmap', /^\/\* XPM \*\//],
  ['image/x-xbitmap', /^#define \S+_width \d+\s+#define \S+_height /],
  ['image/fits', /^SIMPLE {2}= +[TF]/],
  ['image/vnd.radiance', /^#\?(RADIANCE|RGBE)\n/],
  ['image/vnd.dxf', /^\s*(999\r?\n.*\r?\n *)?0\r?\nSECTION\s+2\r?\n/],
  ['image/cgm', /^BEGMF[ '"]/i],
  ['model/step', /^ISO-10303-21;/],
  ['model/vrml', /^#VRML V[12]/],
  ['application/vnd.autodesk.fbx', /^; FBX \d/],
  ['application/postscript', /^(\x04|\x1b%-12345X.{0,1024}?)%!PS/s],
  ['application/fdf', /^%FDF-\d/],
  ['application/vnd.mif', /^<MIFFile \d/],
  ['application/x-tex', /^[%\\\s]/, /^\\document(class|style)[[{]/m],
  ['application/x-font-bdf', /^STARTFONT \d/],
  ['application/x-bittorrent', /^d(8:announce\d|13:announce-list|4:infod)/],
  ['application/mac-binhex40', /^\(This file must be converted with BinHex/],
  ['application/warc', /^WARC\/\d\.\d+\r?\n/],
  ['application/pgp-keys', /^-----BEGIN PGP PUBLIC KEY BLOCK-----/],
  ['application/pgp-signature', /^-----BEGIN PGP SIGNATURE-----/],
  ['application/x-x509-ca-cert', /^-----BEGIN CERTIFICATE-----/],
  ['application/vnd.cups-ppd', /^\*PPD-Adobe:/],
  ['application/x-sylk', /^ID;P.*\r?\n[A-Z]{1,2};/],
  ['application/x-httpd-php', /^(#!.*\n)?<\?php\s/],
  ['application/x-perl', /^#! ?\/\S*\/(env )?perl\b/],
  ['application/x-sh', /^#! ?\/\S*\/(env )?(ba|da)?sh\s/],
  ['audio/amr', /^#!AMR(-WB)?\n/],
  // This pattern is `<?xml ` in EBCDIC.
  [XML, /^Lo\xa7\x94\x93@/],
]

/** Formats built on JSON. The patterns are matched against the start of the document. */
const JSON_KINDS: Row[] = [
  [
    'application/geo+json',
    /^\s*\{\s*"type"\s*:\s*"(Feature|FeatureCollection)"/,
    /"(features|geometry|properties)"\s*:/,
  ],
  ['model/gltf+json', /"asset"\s*:\s*\{/, /"(scenes|accessors)"\s*:\s*\[/],
]

/** Takes a sample that has been decoded as text, and returns what the sample reveals about its format and charset. */
export async function sniffText({ text, ...encoding }: Decoded, probe: Probe): Promise<Findings> {
  const isMarkup = /^\s*(<|$)/.test(text)
  const isComplete = probe.sample.length === probe.size
  const findings = { ...encoding, isProse: !isMarkup, declaresCharsetAs: charsetDeclarations(text) }
  if (isMarkup) {
    const root = await sniffRootElement(text, probe)
    return { ...findings, ...root, hint: hasLatePdf(text) ? PDF : (root.hint ?? matchType(TEXT_HINTS, text)) }
  }
  const signature = matchType(TEXT_SIGNATURES, text)
  if (signature) return { ...findings, signature }
  return { ...findings, hint: jsonType(text, isComplete) ?? hintFromStart(text) ?? tableType(text, isComplete) }
}

/** Returns the type that the start of `text` suggests, even if binary data follows. */
export function hintFromStart(text: string): string | undefined {
  return matchType(TEXT_HINTS, text) ?? mailType(text) ?? (hasLatePdf(text) ? PDF : undefined)
}

/**
 * Returns whether a PDF starts within the first kilobyte. PDF readers accept that much other data before the header.
 */
function hasLatePdf(text: string): boolean {
  const at = text.slice(0, 1032).search(/%PDF-\d\.\d/)
  // Require white space or a `%` comment after the version, to rule out source code that has a PDF in a string literal.
  // In such code, the version is followed by the backslash of an escaped line break.
  return at >= 0 && /^.{8}[\s%]/.test(text.slice(at)) && /\s\d+ \d+ obj\b/.test(text.slice(at, at + 1024))
}

/** Returns the type of JSON or newline-delimited JSON, or `undefined` for other text. */
function jsonType(text: string, isComplete: boolean): string | undefined {
  if (startsLikeJson(text, isComplete)) return matchType(JSON_KINDS, text) ?? JSON_TYPE
  const firstLine = /^\{".*(?=\r?\n\{")/.exec(text)?.[0]
  return firstLine && startsLikeJson(firstLine, true) ? 'application/x-ndjson' : undefined
}

/** Sniffs markup by its root element, and reads a longer sample if the prolog fills the first sample. */
async function sniffRootElement(text: string, { sample, size, readMore }: Probe): Promise<Evidence> {
  const { isUndecided, ...markup } = sniffMarkup(text, sample.length === size)
  if (!isUndecided || size <= sample.length) return markup
  const longer = await readMore(0, Math.min(size, MAX_PROLOG_BYTES))
  if (!longer) return markup
  return sniffMarkup(decodeSample(longer, false).text || text, longer.length === size)
}

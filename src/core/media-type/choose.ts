// Chooses the media type of content that has no stored type. It compares what sniffing found in the bytes (`findings`)
// with the type that the file extension implies (`named`). The extension wins unless the bytes contradict it.
import { charsetFor } from './charset.ts'
import type { Findings, Form } from './findings.ts'
import { essenceOf, HTML, isActive, isText, OCTET_STREAM, PLAIN_TEXT, SVG, XML } from './kinds.ts'
import { formsOf, hasSignature, type NamedType } from './named.ts'

export interface ResolvedType {
  /** The value of Content-Type. */
  header: string
  /** Where the type came from: the store, the bytes, the file extension or the fallback, in order of precedence. */
  step: 'stored' | 'sniffed' | 'named' | 'default'
  /** Whether the store or the file extension stated this type. It is false for a type detected from the bytes alone. */
  declared: boolean
  /** Whether a browser would run scripts in content of this type. */
  active: boolean
  /** The content coding of the bytes, if the extension stands for both a type and a coding, as `.svgz` does. */
  encoding?: string
}

/**
 * Returns a `ResolvedType` for a Content-Type value that is already known, and so is sent without sniffing. Pass
 * `declared` as false if the value was originally detected from the bytes alone.
 */
export function asStoredType(header: string, declared = true): ResolvedType {
  return { header, step: 'stored', declared, active: isActive(essenceOf(header)) }
}

/**
 * Returns the type that follows from the bytes (`findings`) and the file extension (`named`), or a default type if
 * neither gives one. A charset parameter is added if one applies.
 */
export function chooseType(findings: Findings, named: NamedType | undefined): ResolvedType {
  if (named?.mayBeGzipped && findings.container === 'gzip') {
    // The file is a gzipped form of its type, such as `.svgz`. The compressed data has not been checked against the
    // file extension, so set `declared` to false. A type that can run scripts is then served in a sandbox.
    return { header: named.type, step: 'named', declared: false, active: isActive(named.type), encoding: 'gzip' }
  }
  const [type, step] = pickTypeAndStep(findings, named)
  const essence = essenceOf(type)
  const charset = /;\s*charset=/i.test(type) ? undefined : charsetFor(essence, findings)
  return {
    header: charset ? `${type}; charset=${charset}` : type,
    step,
    declared: named !== undefined && essenceOf(named.type) === essence && !isOtherMarkup(findings, named),
    active: isActive(essence),
  }
}

/**
 * Returns whether the bytes confirm `type`. Sharing a generic form with the type, such as ZIP, XML or text, is not
 * enough.
 */
export function isConfirmedByBytes({ signature, weakSignature, hint, nature }: Findings, type: string): boolean {
  const essence = essenceOf(type)
  const shown = signature ?? weakSignature
  if (shown) return isInFamily(shown, essence)
  return essence === hint || (nature === 'text' && essence === PLAIN_TEXT)
}

/**
 * Picks the type that the file extension implies (`named`), unless the bytes contradict it. The next choice is the
 * sniffed type, and the last is a default. Returns the type and the step that gave it. No charset is added.
 */
function pickTypeAndStep(findings: Findings, named: NamedType | undefined): [string, ResolvedType['step']] {
  const { signature, weakSignature, hint, nature } = findings
  const sniffed = signature ?? weakSignature ?? hint
  if (named && !contradicts(findings, named)) {
    const matchesSignature = !named.isCustom && named.type === (signature ?? weakSignature)
    return [named.type, matchesSignature ? 'sniffed' : 'named']
  }
  if (sniffed) return [sniffed, 'sniffed']
  return [nature === 'text' ? PLAIN_TEXT : OCTET_STREAM, 'default']
}

/** Returns whether the sniffed bytes rule out `named`, the type that the file extension implies. */
export function contradicts(findings: Findings, named: NamedType): boolean {
  const { signature, weakSignature, hint, nature, isProse } = findings
  const type = essenceOf(named.type)
  if (type === hint) return false
  if (signature) return !fitsSignature(signature, findings, named)
  if (weakSignature) return !isInFamily(weakSignature, type) && (isText(type) || hasSignature(type))
  if (named.isCustom) return false
  if (nature === 'text') return !allowsForm(named, 'text') && (isProse === true || !allowsForm(named, 'xml'))
  return nature === 'binary' && isText(type)
}

function allowsForm({ type, forms = formsOf(essenceOf(type)) }: NamedType, form: Form): boolean {
  return forms.includes(form)
}

/**
 * Returns whether the detected type (`signature`) is compatible with the type that the file extension implies
 * (`named`). For example, a ZIP archive may be a `.docx` file, but not a `.png` file.
 */
function fitsSignature(signature: string, { container }: Findings, named: NamedType): boolean {
  const type = essenceOf(named.type)
  if (!named.isCustom && SOUND_ONLY.test(signature) && MOVIE.test(type)) return false
  if (isInFamily(signature, type)) return true
  // Return false for an extension that is correct but vague, such as `.xml` on an SVG image or `.bin` on anything. The
  // caller then sends the detected type, which is more specific.
  if (signature === SVG && type === XML) return false
  if (type === OCTET_STREAM && !named.isCustom) return false
  if (container && allowsForm(named, container)) return !areRivals(signature, type)
  if (!named.isCustom || !allowsForm(named, 'text')) return false
  // The type comes from the app's `types` option, so we do not know what its bytes should look like. Accept any
  // detected format that custom formats commonly reuse. For a text type, that is any XML except SVG. For other types,
  // it is a format such as SQLite, TIFF or tar.
  return isText(type) ? container === 'xml' && signature !== SVG : isBaseFormat(signature)
}

/**
 * Returns whether the bytes are a different kind of markup than the file extension implies, such as SVG in an `.html`
 * file. The extension still gives the type, but that type does not count as declared, so the response is sandboxed.
 */
function isOtherMarkup({ signature, container, hint, isAlsoXml }: Findings, { type, isCustom }: NamedType): boolean {
  if (isCustom || type === signature || type === hint) return false
  if (container === 'html') return !isAlsoXml && type !== 'application/xhtml+xml'
  return container === 'xml' && (signature === SVG || type === HTML)
}

// The tables below decide whether a file keeps the type of its extension when its bytes are detected as another type.

/**
 * If the detected type matches `SOUND_ONLY` and the extension's type matches `MOVIE`, the detected audio type wins.
 * This is because apps save a browser's audio recordings as `.webm` or `.mp4`, and those extensions imply video.
 */
const SOUND_ONLY = /^audio\/(mp4|webm)$/
const MOVIE = /^video\/(?!iso\.segment$)/
const MP4 = /^(audio|video|application)\/mp4$|^video\/(quicktime|3gpp2?)$/
const MATROSKA = /^(audio|video)\/(webm|x-matroska)$/
const ASF = /^(audio|video)\/x-ms-(asf|wm[av]?)$/
const MPEG = /^video\/(mpeg|mp2t|x-ms-vob)$/
const HEIF = /^image\/(hei[cf](-sequence)?|avc[is]|hej2k)$/
const JPEG_2000 = /^image\/(j2c|jp[2xmh]|jphc)$|^video\/mj2$/
const TIFF = /^image\/(tiff|x-(adobe|canon|nikon|sony|pentax|samsung)-.*)$/
const SFNT = /^font\/(ttf|otf|collection)$/

/**
 * In each row, the first pattern matches types detected from the bytes. The second matches the compatible types that a
 * file extension may imply. For example, a file that is detected as MP4 keeps `video/quicktime` if it is named `.mov`.
 */
const FAMILIES: [signatures: RegExp, names: RegExp][] = [
  [MP4, MP4],
  [MP4, /^video\/(iso\.segment|mj2|vnd\.(dvb|dece|uvvu)\..*)$/],
  [MP4, /^audio\/vnd\.dece\.audio$/],
  [MATROSKA, MATROSKA],
  [ASF, ASF],
  [ASF, /ms-playready/],
  [MPEG, MPEG],
  [/^(application|audio)\/ogg$/, /\/ogg$/],
  [/^video\/ogg$/, /^application\/ogg$/],
  [/^audio\/wav$/, /^audio\/vnd\.dts$/],
  [/rn-realmedia$/, /rn-realmedia-vbr$|x-pn-realaudio/],
  [/x-shockwave-flash$/, /x-futuresplash$/],
  [HEIF, HEIF],
  [/^image\/heif(-sequence)?$/, /^image\/avif$/],
  [/^image\/avif$/, /^image\/heif(-sequence)?$/],
  [JPEG_2000, JPEG_2000],
  [TIFF, TIFF],
  [TIFF, /^image\/(tiff-fx|prs\.btif|vnd\.xiff|vnd\.ms-modi)$/],
  [/^image\/a?png$/, /^image\/a?png$/],
  [/^image\/jpeg$/, /^image\/jls$|^video\/jpeg$/],
  [/\/dicom$/, /^image\/(dicom-rle|tiff)$/],
  [SFNT, SFNT],
  [/\/postscript$/, /x-font-(type1|ghostscript)$/],
  [/^text\/calendar$/, /^text\/x-vcalendar$/],
  [/x-mobipocket-ebook$/, /vnd\.(amazon\.ebook|palm)$/],
  [/vnd\.sqlite3$/, /\+sqlite3$/],
  [/x-pcapng$/, /tcpdump\.pcap$/],
  [/vnd\.rar$|x-(tar|7z-compressed|ace-compressed)$/, /x-cbr$/],
  [/x-tar$/, /x-(gtar|ustar|virtualbox-ova)$/],
  [/x-cpio$/, /x-(bcpio|sv4cpio|sv4crc)$/],
  [/x-bzip2$/, /x-bzip$/],
  [/x-unix-archive$/, /x-debian-package$/],
  [/ms-cab-compressed$/, /\/onenote$/],
  [/\/zstd$/, /x-blender$/],
  // An Apple disk image has no signature at its start. It begins with its first data block, so it may be detected as
  // bzip2, xz or ISO 9660.
  [/x-(bzip2|xz|iso9660-image)$/, /apple-diskimage$/],
]

/**
 * Lists formats that the sniffer tells apart reliably even though they share a container. For example, DOCX and XLSX
 * are both ZIP files. Each row matches the variants of one format, such as Word documents and Word templates.
 */
const RIVALS = [
  /wordprocessingml|ms-word\./,
  /spreadsheetml|ms-excel\./,
  /presentationml|ms-powerpoint\./,
  /\/msword$/,
  /ms-excel$/,
  /ms-powerpoint$/,
  /opendocument\.text/,
  /opendocument\.spreadsheet/,
  /opendocument\.(presentation|graphics)/,
  /epub\+zip$/,
  /android\.package-archive$/,
]

/** Returns whether `type` is the sniffed type, or is compatible with it according to `FAMILIES`. */
function isInFamily(signature: string, type: string): boolean {
  return signature === type || FAMILIES.some(([signatures, names]) => signatures.test(signature) && names.test(type))
}

/**
 * Returns whether other file formats reuse the detected format, as camera raw formats reuse TIFF. Any detected type in
 * `FAMILIES` counts, except PNG and JPEG.
 */
function isBaseFormat(signature: string): boolean {
  return !/^image\/(a?png|jpeg)$/.test(signature) && FAMILIES.some(([signatures]) => signatures.test(signature))
}

/**
 * Returns whether the two types are different formats in the same kind of container, such as DOCX and XLSX, according
 * to `RIVALS`. If so, the file extension must be wrong.
 */
function areRivals(signature: string, type: string): boolean {
  const found = RIVALS.find((rival) => rival.test(signature))
  const named = RIVALS.find((rival) => rival.test(type))
  return found !== undefined && named !== undefined && found !== named
}

/** Returns whether `type` is a variant of the sniffed format, as a Word template is of a Word document. */
export function isVariantOf(signature: string, type: string): boolean {
  return RIVALS.some((variants) => variants.test(signature) && variants.test(type))
}

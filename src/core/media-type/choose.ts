import { charsetFor } from './charset.ts'
import type { Findings, Form } from './findings.ts'
import { essenceOf, HTML, isActive, isText, OCTET_STREAM, PLAIN_TEXT, SVG, XML } from './kinds.ts'
import { formsOf, hasSignature, type NamedType } from './named.ts'

export interface ResolvedType {
  /** The value of Content-Type. */
  header: string
  /** The step that decided. */
  step: 'stored' | 'sniffed' | 'named' | 'default'
  /** Whether the stored type or the name said so, and not the bytes alone. */
  declared: boolean
  /** Whether a browser would run script in it. */
  active: boolean
  /** The coding that the bytes are in, where the name stands for a type and a coding at once, as `.svgz` does. */
  encoding?: string
}

export function asStored(header: string, declared = true): ResolvedType {
  return { header, step: 'stored', declared, active: isActive(essenceOf(header)) }
}

/** Steps 2 to 4: weighs what the bytes say against what the name says. */
export function chooseType(findings: Findings, named: NamedType | undefined): ResolvedType {
  if (named?.mayBeGzipped && findings.container === 'gzip') {
    // Nobody has seen what is inside, so it does not count as declared.
    return { header: named.type, step: 'named', declared: false, active: isActive(named.type), encoding: 'gzip' }
  }
  const [type, step] = decide(findings, named)
  const essence = essenceOf(type)
  const charset = /;\s*charset=/i.test(type) ? undefined : charsetFor(essence, findings)
  return {
    header: charset ? `${type}; charset=${charset}` : type,
    step,
    declared: named !== undefined && essenceOf(named.type) === essence && !isOtherMarkup(findings, named),
    active: isActive(essence),
  }
}

/** Whether the bytes speak for `type`. That it is made of ZIP, XML or text, as they are, is not enough. */
export function isConfirmed({ signature, weakSignature, hint, nature }: Findings, type: string): boolean {
  const [essence, shown] = [essenceOf(type), signature ?? weakSignature]
  return shown ? inFamily(shown, essence) : essence === hint || (nature === 'text' && essence === PLAIN_TEXT)
}

function decide(findings: Findings, named: NamedType | undefined): [string, ResolvedType['step']] {
  const { signature, weakSignature, hint, nature } = findings
  const sniffed = signature ?? weakSignature ?? hint
  if (named && !contradicts(findings, named)) {
    return [named.type, !named.custom && named.type === (signature ?? weakSignature) ? 'sniffed' : 'named']
  }
  if (sniffed) return [sniffed, 'sniffed']
  return [nature === 'text' ? PLAIN_TEXT : OCTET_STREAM, 'default']
}

function contradicts(findings: Findings, named: NamedType): boolean {
  const { signature, weakSignature, hint, nature, prose } = findings
  const type = essenceOf(named.type)
  if (type === hint) return false
  if (signature) return !fitsSignature(signature, findings, named)
  if (weakSignature) return !inFamily(weakSignature, type) && (isText(type) || hasSignature(type))
  if (named.custom) return false
  if (nature === 'text') return !mayBe(named, 'text') && (prose === true || !mayBe(named, 'xml'))
  return nature === 'binary' && isText(type)
}

function mayBe({ type, forms = formsOf(essenceOf(type)) }: NamedType, form: Form): boolean {
  return forms.includes(form)
}

function fitsSignature(signature: string, { container }: Findings, named: NamedType): boolean {
  const type = essenceOf(named.type)
  if (inFamily(signature, type)) return true
  // These names say less than the bytes do, and nothing else.
  if (signature === SVG && type === XML) return false
  if (type === OCTET_STREAM && !named.custom) return false
  if (container && mayBe(named, container)) return !areRivals(signature, type)
  if (!named.custom || !mayBe(named, 'text')) return false
  // No table knows a user's own format, so it may be built on any that others are built on.
  return isText(type) ? container === 'xml' && signature !== SVG : isFamily(signature)
}

/** Whether the name won over markup of another kind. It then gives the type, but does not lift the sandbox. */
function isOtherMarkup({ signature, container, hint, alsoXml }: Findings, { type, custom }: NamedType): boolean {
  if (custom || type === signature || type === hint) return false
  if (container === 'html') return !alsoXml && type !== 'application/xhtml+xml'
  return container === 'xml' && (signature === SVG || type === HTML)
}

// Which types go with a signature other than their own.

const MP4 = /^(audio|video|application)\/mp4$|^video\/(quicktime|3gpp2?)$/
const MATROSKA = /^(audio|video)\/(webm|x-matroska)$/
const ASF = /^(audio|video)\/x-ms-(asf|wm[av]?)$/
const MPEG = /^video\/(mpeg|mp2t|x-ms-vob)$/
const HEIF = /^image\/(hei[cf](-sequence)?|avc[is]|hej2k)$/
const JPEG_2000 = /^image\/(j2c|jp[2xmh]|jphc)$|^video\/mj2$/
const TIFF = /^image\/(tiff|x-(adobe|canon|nikon|sony|pentax|samsung)-.*)$/
const SFNT = /^font\/(ttf|otf|collection)$/

/** What the bytes show, and the names that it leaves standing. */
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
  // A disk image starts with its first block, in whatever way that is compressed.
  [/x-(bzip2|xz|iso9660-image)$/, /apple-diskimage$/],
]

/** Documents that share a container and are told apart for certain. A row is one program's variants. */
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

function inFamily(signature: string, type: string): boolean {
  return signature === type || FAMILIES.some(([signatures, names]) => signatures.test(signature) && names.test(type))
}

/** Whether other formats are built on this one. */
function isFamily(signature: string): boolean {
  return !/^image\/(a?png|jpeg)$/.test(signature) && FAMILIES.some(([signatures]) => signatures.test(signature))
}

function areRivals(signature: string, type: string): boolean {
  const [found, named] = [signature, type].map((document) => RIVALS.find((rival) => rival.test(document)))
  return found !== undefined && named !== undefined && found !== named
}

// Decides the type of an upload, and whether the app's `accept` list allows that type. If the type has a signature (a
// magic number), the upload must contain that signature. Otherwise it is enough that the bytes fit the type that the
// client claims.
import type { Rule } from '../../util/option-rules.ts'
import { formatsOf, isSpellingOf } from './aliases.ts'
import { isSniffable } from './binary-formats.ts'
import { chooseType, contradicts, isConfirmedByBytes, isVariantOf, type ResolvedType } from './choose.ts'
import type { Findings } from './findings.ts'
import {
  canonicalType,
  essenceOf,
  HTML,
  isActive,
  isText,
  isXml,
  OCTET_STREAM,
  PLAIN_TEXT,
  SVG,
  XML,
  ZIP,
} from './kinds.ts'
import { formsOf, hasSignature, type NamedType } from './named.ts'
import { isPlaceholder, wellFormedType } from './stored.ts'

/** What the client says the upload is. */
export interface Claims {
  /** The type that the extension of the upload's filename implies. */
  named: NamedType | undefined
  /** The Content-Type that the client sent. */
  declared: string | null | undefined
}

const LIST_ENTRY = /^(\*\/\*|[\w!#$&^.+-]+\/(\*|[\w!#$&^.+-]+))$/
const TABLE = /^text\/(csv|tab-separated-values)$/
const JSON_FAMILY = /[/+](json5?|x-ndjson)$/
const CFB = 'application/x-cfb'

export const anAllowList: Rule = [
  "a list of media types such as ['image/*', 'text/csv']",
  (value) =>
    Array.isArray(value) && value.every((entry) => typeof entry === 'string' && LIST_ENTRY.test(essenceOf(entry))),
]

/** Returns the upload's type, or `undefined` if the upload must be refused. `list` is the app's `accept` option. */
export function admit(list: readonly string[], findings: Findings, claims: Claims): ResolvedType | undefined {
  const claimed = claimedType(findings, claims)
  if (isAdmitted(list, findings, essenceOf(claimed.header))) return claimed
  // The claimed type was not accepted, so try the type that the bytes' signature shows, whatever the filename. For
  // example, an MP4 named .mov is accepted as `video/mp4`.
  const sniffed = chooseType(findings, undefined)
  const hasProof = (findings.signature ?? findings.weakSignature) !== undefined
  return hasProof && isAdmitted(list, findings, essenceOf(sniffed.header)) ? sniffed : undefined
}

/**
 * Provisionally accepts a streamed ZIP or compound (CFB) file that is too long to buffer. The exact format of such a
 * file, such as DOCX, may be revealed only by the directory at its end. Returns the type that the client claims, if
 * `list` allows that type. Once the directory has arrived, the caller must check the claim with `admit`.
 */
export function admitForNow(list: readonly string[], findings: Findings, claims: Claims): ResolvedType | undefined {
  if (findings.signature !== ZIP && findings.signature !== CFB) return undefined
  const claimed = claimedType(findings, claims)
  const type = essenceOf(claimed.header)
  return type !== findings.signature && isSniffable(type) && isListed(list, type) ? claimed : undefined
}

/**
 * Chooses a type from the bytes and the client's claim. Normally the claim is the type of the file extension. If the
 * extension is unknown, maps to `application/octet-stream` or contradicts the bytes, the claim is the declared
 * Content-Type instead.
 */
function claimedType(findings: Findings, { named, declared }: Claims): ResolvedType {
  const isNameUsable = named && named.type !== OCTET_STREAM && !contradicts(findings, named)
  const declaredType = wellFormedType(declared)
  if (isNameUsable || !declaredType || isPlaceholder(declaredType)) return chooseType(findings, named)
  const [format = { type: canonicalType(declaredType), isCustom: false }] = formatsOf(declaredType)
  return chooseType(findings, format)
}

function isAdmitted(list: readonly string[], findings: Findings, type: string): boolean {
  if (list.some((entry) => isSpellingOf(entry, type))) return isShown(findings, type) || isPlausible(findings, type)
  return isListed(list, type) && isShown(findings, type)
}

/**
 * Returns whether `list` names `type` or has a wildcard for it. A wildcard never matches HTML, SVG or XML, because
 * `image/*` is not meant to let in a picture that runs scripts.
 */
function isListed(list: readonly string[], type: string): boolean {
  const wildcards = isActive(type) ? [] : ['*/*', type.replace(/\/.*/, '/*')]
  return list.some((entry) => isSpellingOf(entry, type) || wildcards.includes(essenceOf(entry)))
}

/** Returns whether sniffing found positive evidence, such as a signature, that the bytes are of `type`. */
function isShown(findings: Findings, type: string): boolean {
  const { signature, container, hint, hasVideo } = findings
  if (hasVideo && type.startsWith('audio/')) return false
  if (type === PLAIN_TEXT) return isPlausibleText(findings, type)
  if (type === ZIP) return container === 'zip'
  if (type === hint) return findings.nature !== 'binary' || !isText(type)
  return isConfirmedByBytes(findings, type) || (signature !== undefined && isVariantOf(signature, type))
}

/** Returns whether the bytes could be of `type`. This weaker test is for types that sniffing cannot confirm. */
function isPlausible(findings: Findings, type: string): boolean {
  if (isXml(type)) return isPlausibleXml(findings, type)
  if (type === HTML || hasSignature(type)) return false
  if (isText(type)) return isPlausibleText(findings, type)
  if (isSniffable(type) || isActive(findings.hint ?? '')) return false
  const forms = formsOf(type)
  if (findings.nature === 'text') return forms.includes('text') || forms.includes('xml')
  const needsContainer = forms.length > 0 && !forms.includes('text')
  return !needsContainer || (findings.container !== undefined && forms.includes(findings.container))
}

/**
 * Returns whether the bytes may be of the XML-based `type`. XML of an unrecognized format fits any such type except
 * SVG. A recognized format, such as RSS, fits only the generic `application/xml`. Bytes that were identified as HTML or
 * SVG never fit.
 */
function isPlausibleXml({ signature, hint }: Findings, type: string): boolean {
  const found = signature ?? hint
  if (type === SVG || found === undefined || found === SVG || !isXml(found)) return false
  return found === XML || type === XML
}

function isPlausibleText({ nature, signature, weakSignature, hint }: Findings, type: string): boolean {
  // A `text/plain` hint from the sniffer means that the upload is empty. An empty upload fits any text type.
  if (hint === PLAIN_TEXT) return true
  if (nature !== 'text' || signature || weakSignature) return false
  if (hint === undefined) return true
  // The text looks like HTML or XML. Allow that only for types that may begin with a tag, such as Markdown.
  if (isActive(hint)) return formsOf(type).includes('html')
  // If `type` is a table (CSV, TSV) or JSON, the text must look like that same kind of data. For any other `type`,
  // refuse the text only if it looks like a PDF. Ordinary text can resemble a table, JSON or a script by chance, so
  // those resemblances are no reason to refuse it.
  const kindOfData = [TABLE, JSON_FAMILY].find((kind) => kind.test(type))
  return kindOfData ? kindOfData.test(hint) : hint !== 'application/pdf'
}

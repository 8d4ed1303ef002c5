// Decides whether an upload is of a type that an app's `accept` list allows, and which type that is.
// What counts as proof depends on the format: a signature where it has one, and otherwise bytes that fit the claim.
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
  /** The type of its filename. */
  named: NamedType | undefined
  /** The Content-Type that it sent. */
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

/** Returns the type under which `list` admits the upload, or `undefined` if it must be refused. */
export function admit(list: readonly string[], findings: Findings, claims: Claims): ResolvedType | undefined {
  const claimed = claimedType(findings, claims)
  if (isAdmitted(list, findings, essenceOf(claimed.header))) return claimed
  // A signature is proof under any name, so an MP4 named .mov is still `video/mp4`.
  const sniffed = chooseType(findings, undefined)
  const hasProof = (findings.signature ?? findings.weakSignature) !== undefined
  return hasProof && isAdmitted(list, findings, essenceOf(sniffed.header)) ? sniffed : undefined
}

/**
 * For a stream that is too long to hold: returns the listed type that the client claims for a ZIP or CFB file whose
 * start does not show its kind. The caller must check the claim with `admit` when the file's directory has arrived.
 */
export function admitForNow(list: readonly string[], findings: Findings, claims: Claims): ResolvedType | undefined {
  if (findings.signature !== ZIP && findings.signature !== CFB) return undefined
  const claimed = claimedType(findings, claims)
  const type = essenceOf(claimed.header)
  return type !== findings.signature && isSniffable(type) && isListed(list, type) ? claimed : undefined
}

/** Weighs the bytes against the filename. The declared type takes the name's place only if the name has given nothing. */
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

/** A wildcard never stands for HTML, SVG or XML, because `image/*` is not meant to let in a picture that runs script. */
function isListed(list: readonly string[], type: string): boolean {
  const wildcards = isActive(type) ? [] : ['*/*', type.replace(/\/.*/, '/*')]
  return list.some((entry) => isSpellingOf(entry, type) || wildcards.includes(essenceOf(entry)))
}

/** Returns whether the bytes themselves show that they are of `type`. */
function isShown(findings: Findings, type: string): boolean {
  const { signature, container, hint, hasVideo } = findings
  if (hasVideo && type.startsWith('audio/')) return false
  if (type === PLAIN_TEXT) return isPlausibleText(findings, type)
  if (type === ZIP) return container === 'zip'
  if (type === hint) return findings.nature !== 'binary' || !isText(type)
  return isConfirmedByBytes(findings, type) || (signature !== undefined && isVariantOf(signature, type))
}

/** Returns whether the bytes fit a type that sniffing could not have recognised. */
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

/** XML may be of a vocabulary that sniffing does not know. It may not be a page, a drawing or another known vocabulary. */
function isPlausibleXml({ signature, hint }: Findings, type: string): boolean {
  const found = signature ?? hint
  if (type === SVG || found === undefined || found === SVG || !isXml(found)) return false
  return found === XML || type === XML
}

function isPlausibleText({ nature, signature, weakSignature, hint }: Findings, type: string): boolean {
  // Only an empty file has this hint.
  if (hint === PLAIN_TEXT) return true
  if (nature !== 'text' || signature || weakSignature) return false
  if (hint === undefined) return true
  // Markdown and templates may begin with a tag.
  if (isActive(hint)) return formsOf(type).includes('html')
  // Data has to be of its own kind. Other text may well look like a table, like JSON or like a script.
  const kindOfData = [TABLE, JSON_FAMILY].find((kind) => kind.test(type))
  return kindOfData ? kindOfData.test(hint) : hint !== 'application/pdf'
}

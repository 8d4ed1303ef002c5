// The entry points for finding the Content-Type of a response. The order of precedence is the stored type, the sniffed
// type, the type that the file extension implies, and a default. Results are cached, so that a repeated request does
// little work.
import { LRUCache } from 'lru-cache'
import { originOf } from '../content/description.ts'
import type { Content, Description, Memo, ReadContext } from '../content/types.ts'
import { isUtf8Unconfirmed } from './charset.ts'
import { checkStoredType, type TypeToCheck } from './check.ts'
import { asStoredType, chooseType, type ResolvedType } from './choose.ts'
import { type Findings, NOT_SNIFFED } from './findings.ts'
import { type CustomTypes, namedType } from './named.ts'
import { sniffContent } from './sniff.ts'
import { isPlaceholder, wellFormedType } from './stored.ts'

/**
 * The inputs for choosing a media type, apart from the content's bytes. `names` are the content's filenames, and the
 * first name with a known extension is used. `custom` maps extensions to types, and comes from the `types` option.
 */
export interface Naming {
  names: (string | undefined)[]
  custom?: CustomTypes
  /** The type that the store supplied. It is set only if that type must be checked against the bytes and filenames. */
  check?: TypeToCheck
}

// These caches belong to the process. Apps can share them, because they hold only results of pure functions. Each cache
// is either bounded or a WeakMap. A site has few distinct types and sniffing results, so nearly every lookup is a hit.
const storedTypes = new LRUCache<string, { type: ResolvedType; isPlaceholder: boolean }>({ max: 512 })
const distinctFindings = new LRUCache<string, Findings>({ max: 512 })
/**
 * Caches the results of `chooseType`, keyed by the sniffing result and then by the type that the file extension
 * implies. `NO_NAME` is the second key if there is no known extension.
 */
const choices = new WeakMap<Findings, WeakMap<object, ResolvedType>>()
const NO_NAME = {}

/** Returns the type that the store supplied with `content`, or `undefined` if it is missing or unusable. */
export function findStoredType(content: Description): ResolvedType | undefined {
  const { recordedType } = originOf(content)
  const recorded = recordedType?.type === content.type ? recordedType : undefined
  const own = toStoredType(content.type, recorded !== undefined)
  return own && recorded?.declared === false ? { ...own, declared: false } : own
}

/**
 * Parses the Content-Type that a store or an app supplied. Returns `undefined` if it is malformed. A placeholder for
 * "unknown", such as `application/octet-stream`, also gives `undefined` unless `acceptsPlaceholder` is set.
 */
export function toStoredType(value: unknown, acceptsPlaceholder: boolean): ResolvedType | undefined {
  if (typeof value !== 'string') return undefined
  let known = storedTypes.get(value)
  if (!known) {
    const header = wellFormedType(value)
    if (!header) return undefined
    known = { type: asStoredType(header), isPlaceholder: isPlaceholder(header) }
    storedTypes.set(value, known)
  }
  return known.isPlaceholder && !acceptsPlaceholder ? undefined : known.type
}

/** Returns the type that follows from what sniffing found in the bytes and from the content's filenames. */
export function typeFromFindings(findings: Findings, { names, custom, check }: Naming): ResolvedType {
  const named = namedType(names, custom)
  let byName = choices.get(findings)
  if (!byName) {
    byName = new WeakMap()
    choices.set(findings, byName)
  }
  let type = byName.get(named ?? NO_NAME)
  if (!type) {
    type = chooseType(findings, named)
    byName.set(named ?? NO_NAME, type)
  }
  return check ? checkStoredType(check, findings, named, type) : type
}

/**
 * Returns the type of bytes that have a Content-Encoding. They are not sniffed, and a suffix such as `.gz` is removed
 * from each filename, so `app.js.gz` is JavaScript.
 */
export function typeOfEncoded(naming: Naming): ResolvedType {
  return typeFromFindings(NOT_SNIFFED, withoutCodingSuffixes(naming))
}

/** Returns the filenames that apply to the decoded form of content-encoded bytes. */
export function withoutCodingSuffixes(naming: Naming): Naming {
  return { ...naming, names: naming.names.map((name) => name?.replace(/\.(gz|br|zst)$/i, '')) }
}

/**
 * Returns the type from an earlier sniffing result that is cached in `memo`. The content is not read. Returns
 * `undefined` if there is no such result, or if more bytes must be read to confirm the charset.
 */
export function cachedType(memo: Memo | undefined, naming: Naming): ResolvedType | undefined {
  const findings = memo?.findings as Findings | undefined
  const type = findings && typeFromFindings(findings, naming)
  return type && !isUtf8Unconfirmed(findings, type.header) ? type : undefined
}

/**
 * Sniffs seekable content and returns the type that follows from its bytes and its filenames. If `memo` is given, the
 * sniffing result is cached in that object for later requests.
 */
export async function sniffType(
  content: Content,
  naming: Naming,
  context: ReadContext,
  memo?: Memo,
): Promise<ResolvedType> {
  return typeFromFindings(await findingsOf(content, naming, context, memo), naming)
}

/**
 * Sniffs seekable content and returns what the bytes reveal. `naming` has one use here. If the content starts as ASCII
 * text, the filenames decide whether to read further to confirm that the text is UTF-8.
 */
export async function findingsOf(
  content: Content,
  naming: Naming,
  context: ReadContext,
  memo?: Memo,
): Promise<Findings> {
  const shouldReadFurther = (early: Findings): boolean =>
    isUtf8Unconfirmed(early, typeFromFindings(internFindings(early), naming).header)
  const sniffed = await sniffContent(content, context, shouldReadFurther)
  const findings = internFindings(sniffed.findings)
  if (memo && sniffed.isFinal) memo.findings = findings
  return findings
}

/** Returns the same object for all sniffing results that are equal, so that the object can serve as a WeakMap key. */
function internFindings(findings: Findings): Findings {
  const description = JSON.stringify(findings)
  const known = distinctFindings.get(description)
  if (!known) distinctFindings.set(description, findings)
  return known ?? findings
}

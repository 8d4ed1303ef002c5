// The entry points for finding the Content-Type of a response. The stored type comes first, then the sniffed type, the
// named type and the default. Results are cached, so that a repeated request does little work.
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

/** The names of the content, most significant first, and the custom types of the `types` option. */
export interface Naming {
  names: (string | undefined)[]
  custom?: CustomTypes
  /** The stored type, if it is to be checked against the bytes and the names. */
  check?: TypeToCheck
}

// These caches belong to the process. They hold only results of pure functions, so apps can share them, and each is
// bounded or weak. A site has few distinct types and findings, so nearly every lookup is a hit.
const storedTypes = new LRUCache<string, { type: ResolvedType; isPlaceholder: boolean }>({ max: 512 })
const distinctFindings = new LRUCache<string, Findings>({ max: 512 })
/** The results of `chooseType`, keyed by the findings and then by the named type, or by `NO_NAME` if there is none. */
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
 * Returns `value` as a stored type. Returns `undefined` if it is malformed, or is a placeholder and
 * `acceptsPlaceholder` is false.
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

/** Returns the type for content with these findings and names. */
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
 * Returns the type of content-encoded bytes. They are not sniffed, and a suffix such as `.gz` is removed from each
 * name.
 */
export function typeOfEncoded(naming: Naming): ResolvedType {
  return typeFromFindings(NOT_SNIFFED, withoutCodingSuffixes(naming))
}

/** Returns the names that content-encoded bytes have once they are decoded. */
export function withoutCodingSuffixes(naming: Naming): Naming {
  return { ...naming, names: naming.names.map((name) => name?.replace(/\.(gz|br|zst)$/i, '')) }
}

/** Returns the type from the findings cached in `memo`, or `undefined` if the content must be sniffed first. */
export function cachedType(memo: Memo | undefined, naming: Naming): ResolvedType | undefined {
  const findings = memo?.findings as Findings | undefined
  const type = findings && typeFromFindings(findings, naming)
  return type && !isUtf8Unconfirmed(findings, type.header) ? type : undefined
}

/**
 * Sniffs seekable content and returns its sniffed, named or default type. The findings are cached in `memo`, if given.
 */
export async function sniffType(
  content: Content,
  naming: Naming,
  context: ReadContext,
  memo?: Memo,
): Promise<ResolvedType> {
  return typeFromFindings(await findingsOf(content, naming, context, memo), naming)
}

/** Sniffs seekable content. The names decide only whether ASCII text is read further, to confirm its charset. */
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

/** Returns one shared object for all equal findings, so that its identity can serve as a cache key. */
function internFindings(findings: Findings): Findings {
  const description = JSON.stringify(findings)
  const known = distinctFindings.get(description)
  if (!known) distinctFindings.set(description, findings)
  return known ?? findings
}

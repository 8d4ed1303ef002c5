import { LRUCache } from 'lru-cache'
import { originOf } from '../content/description.ts'
import type { Content, Description, Memo, ReadContext } from '../content/types.ts'
import { restsOnAscii } from './charset.ts'
import { asStored, chooseType, type ResolvedType } from './choose.ts'
import { type Findings, NOT_SNIFFED } from './findings.ts'
import { type CustomTypes, namedType } from './named.ts'
import { sniffContent } from './sniff.ts'
import { isPlaceholder, wellFormedType } from './stored.ts'

/** The names that content goes by, most telling first, and the user's extensions. */
export interface Naming {
  names: (string | undefined)[]
  custom?: CustomTypes
}

// A site has few distinct types and findings, so each is worked out once and then shared.
const storedTypes = new LRUCache<string, { type: ResolvedType; placeholder: boolean }>({ max: 512 })
const distinctFindings = new LRUCache<string, Findings>({ max: 512 })
const choices = new WeakMap<Findings, WeakMap<object, ResolvedType>>()
const NO_NAME = {}

/** The type that the store gave with `content`, if that counts. */
export function findStoredType(content: Description): ResolvedType | undefined {
  const { recordedType } = originOf(content)
  const recorded = recordedType?.type === content.type ? recordedType : undefined
  const own = toStoredType(content.type, recorded !== undefined)
  return own && recorded?.declared === false ? { ...own, declared: false } : own
}

/** `value` as a stored type, or `undefined` if it is malformed, or is a placeholder that does not count. */
export function toStoredType(value: unknown, placeholderCounts: boolean): ResolvedType | undefined {
  if (typeof value !== 'string') return undefined
  let known = storedTypes.get(value)
  if (!known) {
    const header = wellFormedType(value)
    if (!header) return undefined
    known = { type: asStored(header), placeholder: isPlaceholder(header) }
    storedTypes.set(value, known)
  }
  return known.placeholder && !placeholderCounts ? undefined : known.type
}

export function typeFrom(findings: Findings, { names, custom }: Naming): ResolvedType {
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
  return type
}

/** Encoded bytes are not sniffed, and a suffix that names their coding is no part of the name. */
export function typeOfEncoded({ names, custom }: Naming): ResolvedType {
  return typeFrom(NOT_SNIFFED, { names: names.map((name) => name?.replace(/\.(gz|br|zst)$/i, '')), custom })
}

export function rememberedType(memo: Memo | undefined, naming: Naming): ResolvedType | undefined {
  const findings = memo?.findings as Findings | undefined
  const type = findings && typeFrom(findings, naming)
  return type && !restsOnAscii(findings, type.header) ? type : undefined
}

/** Steps 2 to 4 for seekable content. What the bytes say is remembered in `memo`, if there is one. */
export async function sniffType(
  content: Content,
  naming: Naming,
  context: ReadContext,
  memo?: Memo,
): Promise<ResolvedType> {
  const looksFurther = (early: Findings): boolean => restsOnAscii(early, typeFrom(shared(early), naming).header)
  const sniffed = await sniffContent(content, context, looksFurther)
  const findings = shared(sniffed.findings)
  if (memo && sniffed.final) memo.findings = findings
  return typeFrom(findings, naming)
}

function shared(findings: Findings): Findings {
  const description = JSON.stringify(findings)
  const known = distinctFindings.get(description)
  if (!known) distinctFindings.set(description, findings)
  return known ?? findings
}

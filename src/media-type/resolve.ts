import { recordedTypeOf } from '../content/traits.ts'
import type { Content, Metadata, ReadContext } from '../content/types.ts'
import { asStored, chooseType, type ResolvedType } from './choose.ts'
import { type Findings, UNSEEN } from './findings.ts'
import { type CustomTypes, namedType } from './named.ts'
import { sniffContent } from './sniff.ts'
import { storedType, wellFormedType } from './stored.ts'

/** The names that content goes by, most telling first, and the user's extensions. */
export interface Naming {
  names: (string | undefined)[]
  custom?: CustomTypes
}

/** What the bytes of each version say, and the type that last followed from it. */
const remembered = new WeakMap<object, { findings: Findings; naming: Naming; type: ResolvedType }>()

/** Step 1. A placeholder counts only in `byHandler`, where somebody means it. */
export function findStoredType(byHandler: unknown, byHook: unknown, content: Metadata): ResolvedType | undefined {
  const stated = (byHandler ? wellFormedType(byHandler) : undefined) ?? storedType(byHook)
  if (stated) return asStored(stated)
  const recorded = recordedTypeOf(content)
  if (recorded) return asStored(recorded.type, recorded.declared)
  const own = storedType(content.type)
  return own ? asStored(own) : undefined
}

export function typeFrom(findings: Findings, { names, custom }: Naming): ResolvedType {
  return chooseType(findings, namedType(names, custom))
}

/** Encoded bytes are not sniffed, and a suffix that names their coding is no part of the name. */
export function typeOfEncoded({ names, custom }: Naming): ResolvedType {
  return typeFrom(UNSEEN, { names: names.map((name) => name?.replace(/\.(gz|br|zst)$/i, '')), custom })
}

export function rememberedType(version: object | undefined, naming: Naming): ResolvedType | undefined {
  const memory = version && remembered.get(version)
  if (!memory) return undefined
  if (!isSameNaming(memory.naming, naming)) Object.assign(memory, { naming, type: typeFrom(memory.findings, naming) })
  return memory.type
}

/** Steps 2 to 4 for seekable content. The result is remembered under `version`, if there is one. */
export async function sniffType(
  content: Content,
  naming: Naming,
  context: ReadContext,
  version?: object,
): Promise<ResolvedType> {
  const { findings, final } = await sniffContent(content, context)
  const type = typeFrom(findings, naming)
  if (version && final) remembered.set(version, { findings, naming, type })
  return type
}

function isSameNaming(a: Naming, b: Naming): boolean {
  return (
    a.custom === b.custom &&
    a.names.length === b.names.length &&
    a.names.every((name, index) => name === b.names[index])
  )
}

import { charsetFor } from './charset.ts'
import type { Findings } from './findings.ts'
import { essenceOf, inFamily, isActive, isBinary, isFamily, isText, isXml, OCTET_STREAM, PLAIN_TEXT } from './kinds.ts'
import type { NamedType } from './named.ts'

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
  if (named?.mayBeGzipped && findings.signature === 'application/gzip') {
    // Nobody has seen what is inside, so it does not count as declared.
    return { header: named.type, step: 'named', declared: false, active: isActive(named.type), encoding: 'gzip' }
  }
  const [type, step] = decide(findings, named)
  const essence = essenceOf(type)
  const charset = /;\s*charset=/i.test(type) ? undefined : charsetFor(essence, findings)
  return {
    header: charset ? `${type}; charset=${charset}` : type,
    step,
    declared: named !== undefined && essenceOf(named.type) === essence,
    active: isActive(essence),
  }
}

function decide(findings: Findings, named: NamedType | undefined): [string, ResolvedType['step']] {
  const { signature, hint, nature } = findings
  if (named && (named.type === hint || (findings.alsoXml && isXml(named.type)))) return [named.type, 'named']
  if (signature) return named && refines(named, signature) ? [named.type, 'named'] : [signature, 'sniffed']
  if (named && (named.custom || !contradicts(findings, named.type))) return [named.type, 'named']
  if (hint) return [hint, 'sniffed']
  return [nature === 'text' ? PLAIN_TEXT : OCTET_STREAM, 'default']
}

/** No table knows the family of a user's own type, so it may belong to any that holds other formats. */
function refines({ type, custom }: NamedType, signature: string): boolean {
  if (!custom) return inFamily(signature, type)
  const essence = essenceOf(type)
  const ownFormat = !isBinary(essence) && (isText(signature) || !isText(essence))
  const container = isFamily(signature) && !/^(text\/html|image\/a?png)$/.test(signature)
  return (
    essence === signature ||
    inFamily(signature, essence) ||
    (ownFormat && (container || signature === 'application/gzip'))
  )
}

function contradicts({ nature, prose }: Findings, type: string): boolean {
  if (nature === 'text') return isBinary(type) || (prose === true && isXml(type))
  return nature === 'binary' && isText(type)
}

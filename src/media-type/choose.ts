import { charsetFor } from './charset.ts'
import { areRivals, inFamily, isFamily } from './families.ts'
import type { Findings } from './findings.ts'
import { hasSignature } from './forms.ts'
import { essenceOf, HTML, isActive, isText, OCTET_STREAM, PLAIN_TEXT, SVG, XML } from './kinds.ts'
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
  if (nature === 'text') return !named.forms.includes('text') && (prose === true || !named.forms.includes('xml'))
  return nature === 'binary' && isText(type)
}

function fitsSignature(signature: string, { container }: Findings, named: NamedType): boolean {
  const type = essenceOf(named.type)
  if (inFamily(signature, type)) return true
  // These names say less than the bytes do, and nothing else.
  if (signature === SVG && type === XML) return false
  if (type === OCTET_STREAM && !named.custom) return false
  if (container && named.forms.includes(container)) return !areRivals(signature, type)
  if (!named.custom || !named.forms.includes('text')) return false
  // No table knows a user's own format, so it may be built on any that others are built on.
  return isText(type) ? container === 'xml' && signature !== SVG : isFamily(signature)
}

/** Whether the name won over markup of another kind. It then gives the type, but does not lift the sandbox. */
function isOtherMarkup({ signature, container, hint, alsoXml }: Findings, { type, custom }: NamedType): boolean {
  if (custom || type === signature || type === hint) return false
  if (container === 'html') return !alsoXml && type !== 'application/xhtml+xml'
  return container === 'xml' && (signature === SVG || type === HTML)
}

// Checks a stored type against the bytes and the filename, for `storedType: 'check'`. To decide whether the bytes rule
// out the stored type, it uses `contradicts` from choose.ts. The same function tests the types of file extensions.
import { formatsOf, isSpellingOf } from './aliases.ts'
import { charsetFor } from './charset.ts'
import { contradicts, type ResolvedType } from './choose.ts'
import type { Findings } from './findings.ts'
import { essenceOf, isText, PLAIN_TEXT, XML, ZIP } from './kinds.ts'
import type { NamedType } from './named.ts'
import { isPlaceholder } from './stored.ts'

export interface TypeToCheck {
  stored: ResolvedType
  /**
   * Whether the check may change the type to JavaScript. It is false for untrusted content. Under `nosniff`, browsers
   * refuse to run a script that has any other type, so the change would let an untrusted file run.
   */
  mayBecomeScript: boolean
}

/**
 * Matches stored types that do not identify a format. They only ask for a download, say that the file is empty, or name
 * a container that many formats use.
 */
const SAYS_NOTHING =
  /^application\/((x-)?(force-)?download|(x-)?binary|octetstream|x-ole-storage|cdfv2)$|^(application|inode)\/x-empty$/
/**
 * Matches the programming languages that `file` and libmagic guess from a few keywords. Such a stored type is
 * unreliable, because these tools mistake CSS for assembler, and JavaScript for C.
 */
const GUESSED_LANGUAGES =
  /^text\/(troff|x-(algol68|asm|c|c\+\+|diff|fortran|java|lisp|m4|makefile|objective-c|pascal|python|ruby|script\.python|tex))$/
const SCRIPT = /^(text|application)\/(x-)?(java|ecma)script$/
const CHARSET_PARAMETER = /;\s*charset="?([\w.:-]+)"?/i

/**
 * Returns the type to send. `resolved` is the type that the bytes (`findings`) and the file extension (`named`) give by
 * themselves. The stored type is kept, unless the bytes contradict it or `resolved` is more specific.
 */
export function checkStoredType(
  { stored, mayBecomeScript }: TypeToCheck,
  findings: Findings,
  named: NamedType | undefined,
  resolved: ResolvedType,
): ResolvedType {
  const resolvedEssence = essenceOf(resolved.header)
  const formats = formatsOf(stored.header)
  const isContradicted = formats.length > 0 && formats.every((format) => contradicts(findings, format))
  const isSameType = isSpellingOf(stored.header, resolvedEssence) && !resolved.encoding
  if (isSameType || !(isContradicted || saysMore(resolved, named, stored))) return withCharset(stored, findings)

  if (!mayBecomeScript && SCRIPT.test(resolvedEssence)) {
    const plainText: ResolvedType = { header: PLAIN_TEXT, step: 'default', declared: false, active: false }
    return withCharset(isContradicted ? plainText : stored, findings)
  }
  // Set `declared: false`, because whoever stored the object did not choose the new type. An undeclared type that can
  // run scripts, such as HTML, is served in a CSP sandbox.
  return { ...resolved, header: withStoredCharset(resolved.header, stored, findings), declared: false }
}

/** Returns whether the stored type is vague, and the bytes or the name gave a more specific one. */
function saysMore(resolved: ResolvedType, named: NamedType | undefined, stored: ResolvedType): boolean {
  if (resolved.step === 'default') return false
  const isFromTypesOption = named?.isCustom && resolved.step === 'named'
  return (isFromTypesOption ? SPECIFIC : specificityOf(resolved.header)) > specificityOf(stored.header)
}

const SPECIFIC = 3

/** Ranks a type by how much it says: 0 for nothing, 1 for "some text", 2 for a bare container and 3 for a format. */
function specificityOf(type: string): number {
  const essence = essenceOf(type)
  if (isPlaceholder(essence) || SAYS_NOTHING.test(essence) || GUESSED_LANGUAGES.test(essence)) return 0
  if (essence === PLAIN_TEXT) return 1
  return isSpellingOf(essence, XML) || isSpellingOf(essence, ZIP) ? 2 : SPECIFIC
}

/** Adds the charset of the bytes to a text type that has none. */
function withCharset(type: ResolvedType, findings: Findings): ResolvedType {
  if (CHARSET_PARAMETER.test(type.header)) return type
  const charset = charsetFor(essenceOf(type.header), findings)
  return charset ? { ...type, header: `${type.header.replace(/[;\s]+$/, '')}; charset=${charset}` } : type
}

/**
 * Returns `header` with the stored type's charset, if `header` is a text type and the bytes do not reveal a charset.
 * The stored charset is worth keeping, because a legacy code page can seldom be detected from the bytes.
 */
function withStoredCharset(header: string, stored: ResolvedType, findings: Findings): string {
  const charset = CHARSET_PARAMETER.exec(stored.header)?.[1]
  const bytesShowCharset = findings.charset !== undefined || findings.isUtf8 === true
  const essence = essenceOf(header)
  return charset && isText(essence) && !bytesShowCharset ? `${essence}; charset=${charset}` : header
}

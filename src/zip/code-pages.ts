// Decodes the filenames in a ZIP archive. A ZIP entry can declare only one encoding, UTF-8, and many tools omit even
// that flag. So if the filenames use another code page, the user has to say which one.
import { isUtf8 } from 'node:buffer'
import { TextDecoder } from 'node:util'
import yauzl, { type Entry } from 'yauzl'
import type { Rule } from '../util/option-rules.ts'

/** The general purpose flag that marks a name as UTF-8. */
const UTF8_NAME_FLAG = 0x800
/** Matches the default code page of ZIP. yauzl can decode this code page, but TextDecoder cannot. */
const CP437 = /^(cp|ibm)-?437$/i
/** Maps code page names from Windows and unzip to the labels that TextDecoder knows. */
const ALIASES = new Map([
  ['cp874', 'windows-874'],
  ['cp932', 'shift_jis'],
  ['cp936', 'gbk'],
  ['cp949', 'euc-kr'],
  ['cp950', 'big5'],
])

/** The validation rule for the `encoding` option. */
export const aCodePage: Rule = [
  'the name of a code page, such as "shift_jis", "gbk" or "cp866"',
  (value) => {
    try {
      return typeof value === 'string' && !codePageDecoder(value)?.encoding.startsWith('utf-16')
    } catch {
      return false
    }
  },
]

/**
 * Returns a decoder for `encoding`. Returns `undefined` for CP437, which yauzl decodes itself. Throws if the encoding
 * is unknown.
 */
function codePageDecoder(encoding: string): TextDecoder | undefined {
  return CP437.test(encoding) ? undefined : new TextDecoder(ALIASES.get(encoding.toLowerCase()) ?? encoding)
}

/** Returns whether a name with these flags and bytes is in an encoding other than UTF-8. */
export function isLegacyName(flags: number, name: Buffer): boolean {
  return (flags & UTF8_NAME_FLAG) === 0 && !isUtf8(name)
}

/**
 * Returns the function that decodes the names of one archive and turns backslashes into slashes.
 *
 * macOS and Linux write UTF-8 without setting the flag, so a name that is valid UTF-8 is decoded as UTF-8. However, a
 * short name in GBK or Shift-JIS can be valid UTF-8 by chance. So if `encoding` is given and some names in the archive
 * are not UTF-8 (`hasLegacyNames`), `encoding` is tried first for every name without the flag.
 */
export function nameDecoder(encoding: string | undefined, hasLegacyNames: boolean): (entry: Entry) => string {
  const decoder = encoding && hasLegacyNames ? codePageDecoder(encoding) : undefined
  return ({ generalPurposeBitFlag, fileNameRaw, extraFields }) => {
    const flags = generalPurposeBitFlag | (isUtf8(fileNameRaw) ? UTF8_NAME_FLAG : 0)
    const name = yauzl.getFileNameLowLevel(flags, fileNameRaw, extraFields, false)
    if (!decoder || generalPurposeBitFlag & UTF8_NAME_FLAG) return name
    // Prefer the name in a Unicode Path extra field. To detect such a field, decode the name again without the extra
    // fields and see whether the result differs.
    if (name !== yauzl.getFileNameLowLevel(flags, fileNameRaw, [], false)) return name
    const decoded = decoder.decode(fileNameRaw)
    // Replace backslashes only after decoding, because the byte 0x5C (`\`) can also be part of a multi-byte character.
    return decoded.includes('\ufffd') ? name : decoded.replaceAll('\\', '/')
  }
}

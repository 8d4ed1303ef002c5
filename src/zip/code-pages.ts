// Reads the names of an archive's members. The format can only say that a name is UTF-8, and many tools do not even say
// that, so any other code page has to be named by the user.
import { isUtf8 } from 'node:buffer'
import { TextDecoder } from 'node:util'
import yauzl, { type Entry } from 'yauzl'
import type { Rule } from '../util/option-rules.ts'

const UTF8_NAME = 0x800
/** The format's own code page, which yauzl decodes and TextDecoder does not know. */
const CP437 = /^(cp|ibm)-?437$/i
/** The names by which Windows and unzip know code pages that TextDecoder has under others. */
const ALIASES = new Map([
  ['cp874', 'windows-874'],
  ['cp932', 'shift_jis'],
  ['cp936', 'gbk'],
  ['cp949', 'euc-kr'],
  ['cp950', 'big5'],
])

export const aCodePage: Rule = [
  'the name of a code page, such as "shift_jis", "gbk" or "cp866"',
  (value) => {
    try {
      return typeof value === 'string' && !decoderOf(value)?.encoding.startsWith('utf-16')
    } catch {
      return false
    }
  },
]

function decoderOf(encoding: string): TextDecoder | undefined {
  return CP437.test(encoding) ? undefined : new TextDecoder(ALIASES.get(encoding.toLowerCase()) ?? encoding)
}

/** Whether a name with these flags and bytes is in some other encoding than UTF-8. */
export function isLegacyName(flags: number, name: Buffer): boolean {
  return (flags & UTF8_NAME) === 0 && !isUtf8(name)
}

/**
 * Gives the function that decodes the names of one archive, with backslashes turned into slashes.
 *
 * macOS and Linux write UTF-8 without saying so, so a name that is valid as that is taken for it. But a short name in GBK
 * or Shift-JIS can be valid by chance. So where `encoding` is given and the archive `hasLegacyNames`, that code page comes
 * first for all names that do not say what they are.
 */
export function nameDecoder(encoding: string | undefined, hasLegacyNames: boolean): (entry: Entry) => string {
  const decoder = encoding && hasLegacyNames ? decoderOf(encoding) : undefined
  return ({ generalPurposeBitFlag, fileNameRaw, extraFields }) => {
    const flags = generalPurposeBitFlag | (isUtf8(fileNameRaw) ? UTF8_NAME : 0)
    const name = yauzl.getFileNameLowLevel(flags, fileNameRaw, extraFields, false)
    if (!decoder || generalPurposeBitFlag & UTF8_NAME) return name
    // An extra field may have given the name in Unicode.
    if (name !== yauzl.getFileNameLowLevel(flags, fileNameRaw, [], false)) return name
    const decoded = decoder.decode(fileNameRaw)
    // Backslashes are replaced only now, since their byte also occurs within the characters of these code pages.
    return decoded.includes('\ufffd') ? name : decoded.replaceAll('\\', '/')
  }
}

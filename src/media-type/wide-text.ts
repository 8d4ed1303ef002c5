// UTF-16 and UTF-32, with a byte order mark or without.

export interface WideCharset {
  charset: string
  mark: Buffer
  width: 2 | 4
  bigEndian: boolean
}

/** UTF-32LE comes before UTF-16LE, whose mark it starts with. */
export const WIDE_CHARSETS: WideCharset[] = [
  { charset: 'utf-32le', mark: Buffer.of(0xff, 0xfe, 0, 0), width: 4, bigEndian: false },
  { charset: 'utf-32be', mark: Buffer.of(0, 0, 0xfe, 0xff), width: 4, bigEndian: true },
  { charset: 'utf-16le', mark: Buffer.of(0xff, 0xfe), width: 2, bigEndian: false },
  { charset: 'utf-16be', mark: Buffer.of(0xfe, 0xff), width: 2, bigEndian: true },
]

/** What is no code point in UTF-32 becomes a control character. */
export function decodeWide(bytes: Buffer, { width, bigEndian }: WideCharset): string {
  const units = Buffer.from(bytes.subarray(0, bytes.length - (bytes.length % width)))
  if (width === 2) return (bigEndian ? units.swap16() : units).toString('utf16le')
  const codes = Array.from({ length: units.length / 4 }, (_, index) =>
    bigEndian ? units.readUInt32BE(index * 4) : units.readUInt32LE(index * 4),
  )
  return String.fromCodePoint(...codes.map((code) => (code > 0x10ffff ? 0 : code)))
}

/** ASCII, punctuation and emoji, which go with every script. */
const COMMON = /[\t\n\r -~\xa0-\xbf\u2010-\u206f\u{1f300}-\u{1faff}]/gu
const SEPARATOR = /[\t\n\r \u3000-\u3002\uff0c]/
const WRITING = /^[\p{L}\p{M}\p{N}\p{P}\p{S}]$/u
const EAST_ASIAN = /[\u3000-\u30ff\u4e00-\u9fff\uac00-\ud7a3\uff00-\uffef]/
const LATIN = /\p{Script=Latin}/u
/** A word or a sentence may go without a separator. */
const LONGEST_RUN = 64
const LEAST_IN_SCRIPT = 0.9
/** Half of all code units are East Asian, so noise mostly stays below this even in a short run. */
const LEAST_IN_A_RUN = 0.7

/** Whether `text` reads as writing in one script. Other bytes, decoded by mistake, scatter over all of Unicode. */
export function isWriting(text: string): boolean {
  if (text.length < 4 || (text.length > LONGEST_RUN && !SEPARATOR.test(text))) return false
  return isMostlyOneScript(text, LEAST_IN_SCRIPT)
}

/** A first look, which spares most binary files the decoding of their whole sample. */
export function mayBeWriting(start: string): boolean {
  return isMostlyOneScript(start, LEAST_IN_A_RUN, false)
}

function isMostlyOneScript(text: string, least: number, strictly = true): boolean {
  const rest = text.replace(COMMON, '')
  const common = text.length - rest.length
  if (common >= text.length * 0.8) return true
  const counts = new Map<string | number, number>()
  for (const character of rest) {
    const script = scriptOf(character)
    if (script !== undefined) counts.set(script, (counts.get(script) ?? 0) + character.length)
  }
  const [script, most = 0] = [...counts].sort(([, a], [, b]) => b - a)[0] ?? []
  if (strictly && script === 'east-asian' && isPairedAscii(rest)) return false
  return common + most >= text.length * least
}

/** An alphabet lies within one block of 512 code points. */
function scriptOf(character: string): string | number | undefined {
  if (EAST_ASIAN.test(character)) return 'east-asian'
  if (LATIN.test(character)) return 'latin'
  const code = character.codePointAt(0) ?? 0
  return (code < 0x2000 || code > 0xffff) && WRITING.test(character) ? code >> 9 : undefined
}

/** Any two ASCII letters, or one and a zero, make a Chinese character. Real ones have other bytes too. */
function isPairedAscii(text: string): boolean {
  const others = Buffer.from(text, 'utf16le').filter((byte) => byte >= 0x80 || (byte > 0 && byte < 9))
  return others.length < text.length / 8
}

// Tells text from binary data, detects UTF-8, UTF-16 and UTF-32, and decodes a sample far enough to examine its syntax.
import { isAscii, isUtf8 } from 'node:buffer'
import type { Findings } from './findings.ts'

const UTF8_BOM = '\xef\xbb\xbf'
/**
 * Text must have no control character among this many first characters. That rules out nearly every binary format,
 * because their headers contain one.
 */
const HEADER_LENGTH = 16
/** This many bytes are enough to tell most binary files from text in any encoding. */
const QUICK_CHECK_BYTES = 128
/**
 * A sample counts as text only if at most this share of it is control characters. For comparison, 9% of random bytes
 * are control characters.
 */
const MAX_CONTROL_SHARE_IN_TEXT = 0.01
const MIN_CONTROL_SHARE_IN_BINARY = 0.05
/** Matches a long sample without any white space. Real text in a legacy code page always has some. */
const NO_WHITE_SPACE = /^\S{256}\S*$/
const JPEG_START = '\xff\xd8\xff'
/**
 * Matches a sample that starts with 12 printable characters, as source code does even if it embeds binary data further
 * on. Twelve is enough to rule out chance, because only one in 100,000 random samples starts this way.
 */
const OPENS_AS_TEXT = /^(\xef\xbb\xbf)?[\t\n\r -~]{12}/
/**
 * A sample counts as binary only if at most this share of it is printable ASCII. For comparison, 38% of random bytes
 * are printable ASCII.
 */
const MAX_PRINTABLE_SHARE_IN_BINARY = 0.6
/**
 * Matches an escape sequence of a charset such as ISO-2022-JP. These charsets encode every character with 7-bit bytes,
 * so their text would otherwise be mistaken for UTF-8.
 */
const ISO_2022_ESCAPE = /\x1b(\$[@AB()*+]|\([IJ])/
/**
 * Slightly damaged text still counts as UTF-8. One invalid byte is tolerated per this many valid non-ASCII characters,
 * rounded up. For example, 1 to 8 such characters allow one invalid byte, and 9 to 16 allow two.
 */
const CHARACTERS_PER_INVALID_BYTE = 8

export interface Decoded extends Pick<Findings, 'nature' | 'charset' | 'isUtf8' | 'isAsciiSoFar'> {
  /**
   * The decoded sample, or '' unless `nature` is `'text'`. Non-ASCII characters may be decoded wrongly, which does no
   * harm because formats are recognized by their ASCII syntax.
   */
  text: string
}

/**
 * Classifies a sample as text or binary, and decodes it if it is text. `isComplete` says that the sample is the entire
 * content, in which case the last character cannot have been cut off.
 */
export function decodeSample(sample: Buffer, isComplete: boolean): Decoded {
  const text = sample.toString('latin1')
  const withBom = decodeWithBom(sample, text)
  if (withBom && readsAsText(withBom.text)) return withBom
  const isUtf8Text = readsAsUtf8(sample, isComplete)
  const isNarrowText = readsAsText(text) && (isUtf8Text || !(text.startsWith(JPEG_START) || NO_WHITE_SPACE.test(text)))
  // In some writing systems, UTF-16 has so few control bytes that it passes for 8-bit text. Spaces and line breaks in
  // UTF-16 still contain a zero byte, so a sample with a zero is also tried as UTF-16 and UTF-32.
  const withoutBom = isNarrowText && !sample.includes(0) ? undefined : decodeWideWithoutBom(sample)
  if (withoutBom) return withoutBom
  if (isNarrowText)
    return { nature: 'text', text, isUtf8: isUtf8Text, isAsciiSoFar: isUtf8Text && !isComplete && isAscii(sample) }
  const isBinary = !isUtf8Text && controlShare(text) >= MIN_CONTROL_SHARE_IN_BINARY && !mayBeSourceCode(text)
  return { nature: isBinary ? 'binary' : 'unclear', text: '', isUtf8: isUtf8Text }
}

/** Decodes a sample that starts with a byte order mark, or returns `undefined` if there is no mark. */
function decodeWithBom(sample: Buffer, text: string): Decoded | undefined {
  if (text.startsWith(UTF8_BOM)) return { nature: 'text', text: text.slice(UTF8_BOM.length), charset: 'utf-8' }
  const wide = WIDE_CHARSETS.find(({ bom }) => bom.every((byte, index) => byte === sample[index]))
  return wide && { nature: 'text', text: decodeWide(sample.subarray(wide.bom.length), wide), charset: wide.charset }
}

/** Decodes a sample that is UTF-16 or UTF-32 without a byte order mark, or returns `undefined` if it is neither. */
function decodeWideWithoutBom(sample: Buffer): Decoded | undefined {
  for (const wide of WIDE_CHARSETS) {
    if (controlShare(decodeWide(sample.subarray(0, HEADER_LENGTH * wide.width), wide)) > 0) continue
    if (!mayBeWriting(decodeWide(sample.subarray(0, QUICK_CHECK_BYTES), wide))) continue
    const text = decodeWide(sample, wide)
    if (readsAsText(text) && isWriting(text)) return { nature: 'text', text, charset: wide.charset }
  }
  return undefined
}

/** Returns whether `characters` have no control character at the start, and few overall. */
function readsAsText(characters: string): boolean {
  // Ignore a final Ctrl-Z, which DOS used to mark the end of a text file.
  const withoutCtrlZ = characters.endsWith('\x1a') ? characters.slice(0, -1) : characters
  const text = ISO_2022_ESCAPE.test(withoutCtrlZ) ? withoutCtrlZ.replace(/[\x0e\x0f]/g, '') : withoutCtrlZ
  return controlShare(text.slice(0, HEADER_LENGTH)) === 0 && controlShare(text) <= MAX_CONTROL_SHARE_IN_TEXT
}

/**
 * Returns a table with a 1 for each character code that `pattern` matches. When a sample is binary data, looking its
 * bytes up in a table is several times as fast as comparing each byte with ranges of codes.
 */
function characterTable(pattern: RegExp): Uint8Array {
  return Uint8Array.from({ length: 256 }, (_, code) => Number(pattern.test(String.fromCharCode(code))))
}

/** The control characters, except the ones that terminals and printers use (bell to carriage return, and escape). */
const CONTROLS = characterTable(/[\0-\x06\x0e-\x1a\x1c-\x1f]/)
const PRINTABLE = characterTable(/[\t\n\r -~]/)

/** Returns the fraction of the characters in `text` that `table` marks. */
function shareOf(table: Uint8Array, text: string): number {
  let count = 0
  for (let at = 0; at < text.length; at++) count += table[Math.min(text.charCodeAt(at), 0xff)] ?? 0
  return count / Math.max(text.length, 1)
}

function controlShare(text: string): number {
  return shareOf(CONTROLS, text)
}

/** Returns whether a sample with many control characters may still be source code with embedded binary data. */
function mayBeSourceCode(text: string): boolean {
  return OPENS_AS_TEXT.test(text) || shareOf(PRINTABLE, text) > MAX_PRINTABLE_SHARE_IN_BINARY
}

/**
 * Returns whether `bytes` are UTF-8, allowing a few invalid bytes. They must start on a character boundary, and may end
 * inside a character unless `isComplete` is set.
 */
export function readsAsUtf8(bytes: Buffer, isComplete: boolean): boolean {
  const characters = isComplete ? bytes : withoutCutCharacter(bytes)
  if (isUtf8(characters)) return !(bytes.includes(0x1b) && ISO_2022_ESCAPE.test(bytes.toString('latin1')))
  // Give up if the first bytes are already far from valid, so that binary files are not decoded in full.
  if (characters.toString('utf8', 0, QUICK_CHECK_BYTES).split('\ufffd').length > QUICK_CHECK_BYTES / 4) return false
  const text = characters.toString('utf8')
  let invalid = 0
  let valid = 0
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at)
    if (code === 0xfffd) invalid++
    else if (code > 0x7f) valid++
  }
  return invalid <= Math.ceil(valid / CHARACTERS_PER_INVALID_BYTE)
}

/** Removes an incomplete UTF-8 sequence from the end of `sample`. */
function withoutCutCharacter(sample: Buffer): Buffer {
  const cut = /(?:[\xc2-\xf4]|[\xe0-\xf4][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})$/.exec(
    sample.subarray(-3).toString('latin1'),
  )
  return sample.subarray(0, sample.length - (cut?.[0].length ?? 0))
}

// The rest of this file detects UTF-16 and UTF-32, with or without a byte order mark.

export interface WideCharset {
  charset: string
  bom: Buffer
  width: 2 | 4
  isBigEndian: boolean
}

/** UTF-32LE must come before UTF-16LE, because its byte order mark starts with the mark of UTF-16LE. */
const WIDE_CHARSETS: WideCharset[] = [
  { charset: 'utf-32le', bom: Buffer.of(0xff, 0xfe, 0, 0), width: 4, isBigEndian: false },
  { charset: 'utf-32be', bom: Buffer.of(0, 0, 0xfe, 0xff), width: 4, isBigEndian: true },
  { charset: 'utf-16le', bom: Buffer.of(0xff, 0xfe), width: 2, isBigEndian: false },
  { charset: 'utf-16be', bom: Buffer.of(0xfe, 0xff), width: 2, isBigEndian: true },
]

/**
 * Decodes UTF-16 or UTF-32. A UTF-32 value that is not a code point becomes NUL, and so counts as a control character.
 */
function decodeWide(bytes: Buffer, { width, isBigEndian }: WideCharset): string {
  const units = Buffer.from(bytes.subarray(0, bytes.length - (bytes.length % width)))
  if (width === 2) return (isBigEndian ? units.swap16() : units).toString('utf16le')
  const codes = Array.from({ length: units.length / 4 }, (_, index) =>
    isBigEndian ? units.readUInt32BE(index * 4) : units.readUInt32LE(index * 4),
  )
  return String.fromCodePoint(...codes.map((code) => (code > 0x10ffff ? 0 : code)))
}

/** Matches ASCII, punctuation and emoji, which occur in text of every script. */
const COMMON = /[\t\n\r -~\xa0-\xbf\u2010-\u206f\u{1f300}-\u{1faff}]/gu
const SEPARATOR = /[\t\n\r \u3000-\u3002\uff0c]/
const WRITING = /^[\p{L}\p{M}\p{N}\p{P}\p{S}]$/u
const EAST_ASIAN = /[\u3000-\u30ff\u4e00-\u9fff\uac00-\ud7a3\uff00-\uffef]/
const LATIN = /\p{Script=Latin}/u
/**
 * Text that is longer than this must contain a `SEPARATOR`, such as a space, to count as human writing. Shorter text is
 * exempt, because it may be a single word or sentence.
 */
const MAX_LENGTH_WITHOUT_SEPARATOR = 64
const MIN_SCRIPT_SHARE = 0.9
/**
 * The share of characters that must belong to one writing system when `mayBeWriting` checks the start of a sample. The
 * value is well above one half, because random bytes decoded as UTF-16 are about half East Asian characters. With this
 * margin, even a short random sample rarely passes.
 */
const MIN_SCRIPT_SHARE_AT_START = 0.7

/**
 * Returns whether `text` looks like human writing in a single script, such as Latin or Cyrillic. Binary data that is
 * wrongly decoded as UTF-16 or UTF-32 gives characters from all over Unicode instead.
 */
function isWriting(text: string): boolean {
  if (text.length < 4 || (text.length > MAX_LENGTH_WITHOUT_SEPARATOR && !SEPARATOR.test(text))) return false
  return isMostlyOneScript(text, MIN_SCRIPT_SHARE)
}

/**
 * Returns whether the start of a sample could be human writing. This quick test runs before `isWriting`, and rejects
 * most binary files without decoding them in full.
 */
function mayBeWriting(start: string): boolean {
  return isMostlyOneScript(start, MIN_SCRIPT_SHARE_AT_START, false)
}

/**
 * Returns whether at least `minShare` of `text` is in one writing system. ASCII, punctuation and emoji count as part of
 * every system. If `isStrict` is set, the result is false for text that only looks East Asian because it is ASCII
 * wrongly decoded as UTF-16.
 */
function isMostlyOneScript(text: string, minShare: number, isStrict = true): boolean {
  const rest = text.replace(COMMON, '')
  const common = text.length - rest.length
  if (common >= text.length * 0.8) return true
  const counts = new Map<string | number, number>()
  for (const character of rest) {
    const script = scriptOf(character)
    if (script !== undefined) counts.set(script, (counts.get(script) ?? 0) + character.length)
  }
  const byFrequency = [...counts].sort(([, a], [, b]) => b - a)
  const [script, scriptCount = 0] = byFrequency[0] ?? []
  if (isStrict && script === 'east-asian' && isPairedAscii(rest)) return false
  return common + scriptCount >= text.length * minShare
}

/**
 * Returns an identifier for the writing system of `character`, or `undefined` if it belongs to none. Apart from Latin
 * and East Asian, a system is identified by the number of its block of 512 code points. That works because an alphabet
 * lies within one such block.
 */
function scriptOf(character: string): string | number | undefined {
  if (EAST_ASIAN.test(character)) return 'east-asian'
  if (LATIN.test(character)) return 'latin'
  const code = character.codePointAt(0) ?? 0
  return (code < 0x2000 || code > 0xffff) && WRITING.test(character) ? code >> 9 : undefined
}

/**
 * Returns whether `text` only looks East Asian because it is ASCII wrongly decoded as UTF-16. Two ASCII letters, or a
 * letter and a zero byte, decode to one Chinese character. Real Chinese text is told apart by its other bytes, such as
 * those above 0x7F.
 */
function isPairedAscii(text: string): boolean {
  const others = Buffer.from(text, 'utf16le').filter((byte) => byte >= 0x80 || (byte > 0 && byte < 9))
  return others.length < text.length / 8
}

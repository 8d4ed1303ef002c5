// Tells text from binary, and decodes it far enough to look at its syntax.
import { isAscii, isUtf8 } from 'node:buffer'
import type { Findings } from './findings.ts'

const UTF8_MARK = '\xef\xbb\xbf'
/** Nearly every binary header has a control character this early. */
const HEADER_LENGTH = 16
/** So many bytes tell most binary files from text in any encoding. */
const FIRST_LOOK = 128
/** Text may have this share of control characters; random bytes have 9%. */
const MOST_IN_TEXT = 0.01
const LEAST_IN_BINARY = 0.05
/** No text in a legacy code page runs this long without white space. */
const UNBROKEN = /^\S{256}\S*$/
const JPEG_START = '\xff\xd8\xff'
/** Code that goes on with binary in a string, or with a payload. Noise starts so once in 100,000 times. */
const OPENS_AS_TEXT = /^(\xef\xbb\xbf)?[\t\n\r -~]{12}/
/** Random bytes have 38% of printable ASCII. */
const MOST_PRINTABLE_IN_BINARY = 0.6
/** These charsets use only ASCII bytes, and yet are not UTF-8. */
const ISO_2022_ESCAPE = /\x1b(\$[@AB()*+]|\([IJ])/
/** UTF-8 may have one stray byte for this many characters beyond ASCII, or for fewer. */
const CHARACTERS_PER_STRAY = 8

export interface Decoded extends Pick<Findings, 'nature' | 'charset' | 'isUtf8' | 'asciiSoFar'> {
  /** Exact for ASCII, which is all that syntax is made of; '' unless the nature is text. */
  text: string
}

/** `whole` says that the sample is all of the content, so that its last character cannot have been cut. */
export function decodeSample(sample: Buffer, whole: boolean): Decoded {
  const text = sample.toString('latin1')
  const marked = decodeMarked(sample, text)
  if (marked && readsAsText(marked.text)) return marked
  const utf8 = readsAsUtf8(sample, whole)
  const narrow = readsAsText(text) && (utf8 || !(text.startsWith(JPEG_START) || UNBROKEN.test(text)))
  // Some scripts have few control bytes in UTF-16, but every space and line break has a zero.
  const unmarked = narrow && !sample.includes(0) ? undefined : decodeUnmarked(sample)
  if (unmarked) return unmarked
  if (narrow) return { nature: 'text', text, isUtf8: utf8, asciiSoFar: utf8 && !whole && isAscii(sample) }
  const binary = !utf8 && controlShare(text) >= LEAST_IN_BINARY && !holdsCode(text)
  return { nature: binary ? 'binary' : 'unclear', text: '', isUtf8: utf8 }
}

function decodeMarked(sample: Buffer, text: string): Decoded | undefined {
  if (text.startsWith(UTF8_MARK)) return { nature: 'text', text: text.slice(UTF8_MARK.length), charset: 'utf-8' }
  const wide = WIDE_CHARSETS.find(({ mark }) => mark.every((byte, index) => byte === sample[index]))
  return wide && { nature: 'text', text: decodeWide(sample.subarray(wide.mark.length), wide), charset: wide.charset }
}

function decodeUnmarked(sample: Buffer): Decoded | undefined {
  for (const wide of WIDE_CHARSETS) {
    if (controlShare(decodeWide(sample.subarray(0, HEADER_LENGTH * wide.width), wide)) > 0) continue
    if (!mayBeWriting(decodeWide(sample.subarray(0, FIRST_LOOK), wide))) continue
    const text = decodeWide(sample, wide)
    if (readsAsText(text) && isWriting(text)) return { nature: 'text', text, charset: wide.charset }
  }
  return undefined
}

function readsAsText(characters: string): boolean {
  // DOS ended its text files with Ctrl-Z.
  const unended = characters.endsWith('\x1a') ? characters.slice(0, -1) : characters
  const text = ISO_2022_ESCAPE.test(unended) ? unended.replace(/[\x0e\x0f]/g, '') : unended
  return controlShare(text.slice(0, HEADER_LENGTH)) === 0 && controlShare(text) <= MOST_IN_TEXT
}

/** One for each ASCII character that `pattern` matches. A lookup is several times as fast as comparisons on noise. */
function tableOf(pattern: RegExp): Uint8Array {
  return Uint8Array.from({ length: 256 }, (_, code) => Number(pattern.test(String.fromCharCode(code))))
}

/** Not those that terminals and printers use: bell to carriage return, and escape. */
const CONTROLS = tableOf(/[\0-\x06\x0e-\x1a\x1c-\x1f]/)
const PRINTABLE = tableOf(/[\t\n\r -~]/)

function shareOf(table: Uint8Array, text: string): number {
  let count = 0
  for (let at = 0; at < text.length; at++) count += table[Math.min(text.charCodeAt(at), 0xff)] ?? 0
  return count / Math.max(text.length, 1)
}

function controlShare(text: string): number {
  return shareOf(CONTROLS, text)
}

function holdsCode(text: string): boolean {
  return OPENS_AS_TEXT.test(text) || shareOf(PRINTABLE, text) > MOST_PRINTABLE_IN_BINARY
}

/** `bytes` start on a character. Unless they are `whole`, they may end within one. */
export function readsAsUtf8(bytes: Buffer, whole: boolean): boolean {
  const characters = whole ? bytes : withoutCutCharacter(bytes)
  if (isUtf8(characters)) return !(bytes.includes(0x1b) && ISO_2022_ESCAPE.test(bytes.toString('latin1')))
  // Spares binary files the rest.
  if (characters.toString('utf8', 0, FIRST_LOOK).split('\ufffd').length > FIRST_LOOK / 4) return false
  const text = characters.toString('utf8')
  let [strays, valid] = [0, 0]
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at)
    if (code === 0xfffd) strays++
    else if (code > 0x7f) valid++
  }
  return strays <= Math.ceil(valid / CHARACTERS_PER_STRAY)
}

function withoutCutCharacter(sample: Buffer): Buffer {
  const cut = /(?:[\xc2-\xf4]|[\xe0-\xf4][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})$/.exec(
    sample.subarray(-3).toString('latin1'),
  )
  return sample.subarray(0, sample.length - (cut?.[0].length ?? 0))
}

// UTF-16 and UTF-32, with a byte order mark or without.

export interface WideCharset {
  charset: string
  mark: Buffer
  width: 2 | 4
  bigEndian: boolean
}

/** UTF-32LE comes before UTF-16LE, whose mark it starts with. */
const WIDE_CHARSETS: WideCharset[] = [
  { charset: 'utf-32le', mark: Buffer.of(0xff, 0xfe, 0, 0), width: 4, bigEndian: false },
  { charset: 'utf-32be', mark: Buffer.of(0, 0, 0xfe, 0xff), width: 4, bigEndian: true },
  { charset: 'utf-16le', mark: Buffer.of(0xff, 0xfe), width: 2, bigEndian: false },
  { charset: 'utf-16be', mark: Buffer.of(0xfe, 0xff), width: 2, bigEndian: true },
]

/** What is no code point in UTF-32 becomes a control character. */
function decodeWide(bytes: Buffer, { width, bigEndian }: WideCharset): string {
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
function isWriting(text: string): boolean {
  if (text.length < 4 || (text.length > LONGEST_RUN && !SEPARATOR.test(text))) return false
  return isMostlyOneScript(text, LEAST_IN_SCRIPT)
}

/** A first look, which spares most binary files the decoding of their whole sample. */
function mayBeWriting(start: string): boolean {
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

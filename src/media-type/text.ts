// Tells text from binary, and decodes it far enough to look at its syntax.
import { isAscii, isUtf8 } from 'node:buffer'
import type { Findings } from './findings.ts'
import { decodeWide, isWriting, mayBeWriting, WIDE_CHARSETS } from './wide-text.ts'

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

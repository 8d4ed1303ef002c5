// Tells text from binary, and decodes it far enough to look at its syntax.
import { isUtf8 } from 'node:buffer'
import type { Findings } from './findings.ts'

/** UTF-32LE comes before UTF-16LE, whose mark it starts with. */
const BYTE_ORDER_MARKS = [
  { charset: 'utf-8', mark: Buffer.of(0xef, 0xbb, 0xbf), width: 1, bigEndian: false },
  { charset: 'utf-32le', mark: Buffer.of(0xff, 0xfe, 0, 0), width: 4, bigEndian: false },
  { charset: 'utf-32be', mark: Buffer.of(0, 0, 0xfe, 0xff), width: 4, bigEndian: true },
  { charset: 'utf-16le', mark: Buffer.of(0xff, 0xfe), width: 2, bigEndian: false },
  { charset: 'utf-16be', mark: Buffer.of(0xfe, 0xff), width: 2, bigEndian: true },
]

/** Nearly every binary header has a control character this early. */
const HEADER_LENGTH = 16
/** Text may have this share of control characters; random bytes have 9%. */
const MOST_IN_TEXT = 0.01
const LEAST_IN_BINARY = 0.05
/** No text in a legacy code page runs this long without white space. */
const UNBROKEN = /^\S{256}\S*$/
const JPEG_START = '\xff\xd8\xff'
/** These charsets use only ASCII bytes, and yet are not UTF-8. */
const ISO_2022_ESCAPE = /\x1b\$[@AB()]/

export interface Decoded extends Pick<Findings, 'nature' | 'bom' | 'isUtf8'> {
  /** One character for each code unit; exact for ASCII, which is all that syntax is made of. */
  text: string
}

/** `whole` says that the sample is all of the content, so that its last character cannot have been cut. */
export function decodeSample(sample: Buffer, whole: boolean): Decoded {
  const marked = BYTE_ORDER_MARKS.find(({ mark }) => mark.every((byte, index) => byte === sample[index]))
  if (marked) {
    const text = readUnits(sample.subarray(marked.mark.length), marked.width, marked.bigEndian)
    if (readsAsText(text)) return { nature: 'text', text, bom: marked.charset }
  }
  const text = sample.toString('latin1')
  const utf8 = isUtf8(whole ? sample : withoutCutCharacter(sample))
  if (readsAsText(text) && (utf8 || !(text.startsWith(JPEG_START) || UNBROKEN.test(text)))) {
    return { nature: 'text', text, isUtf8: utf8 && !ISO_2022_ESCAPE.test(text) }
  }
  const unmarked = unmarkedUtf16(sample)
  if (unmarked) return { nature: 'text', text: unmarked }
  return { nature: !utf8 && controlShare(text) >= LEAST_IN_BINARY ? 'binary' : 'unclear', text: '', isUtf8: utf8 }
}

function readsAsText(characters: string): boolean {
  // DOS ended its text files with Ctrl-Z.
  const text = characters.endsWith('\x1a') ? characters.slice(0, -1) : characters
  return controlShare(text.slice(0, HEADER_LENGTH)) === 0 && controlShare(text) <= MOST_IN_TEXT
}

/** Counts control characters other than those that terminals and printers use: bell to carriage return, and escape. */
function controlShare(text: string): number {
  let controls = 0
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at)
    if (code < 0x20 && (code < 0x07 || code > 0x0d) && code !== 0x1b) controls++
  }
  return controls / Math.max(text.length, 1)
}

function readUnits(bytes: Buffer, width: number, bigEndian: boolean): string {
  let text = ''
  for (let at = 0; at + width <= bytes.length; at += width) {
    const unit = bigEndian ? bytes.readUIntBE(at, width) : bytes.readUIntLE(at, width)
    text += String.fromCharCode(Math.min(unit, 0xfffd))
  }
  return text
}

/** UTF-16 without a mark shows only where it is mostly Latin: every other byte is then zero. */
function unmarkedUtf16(sample: Buffer): string | undefined {
  if (sample.length < 8 || !sample.subarray(0, 8).includes(0)) return undefined
  return [false, true]
    .map((bigEndian) => readUnits(sample, 2, bigEndian))
    .find((text) => readsAsText(text) && (text.match(/[\t\n\r -~]/g)?.length ?? 0) >= text.length * 0.8)
}

function withoutCutCharacter(sample: Buffer): Buffer {
  const cut = /(?:[\xc2-\xf4]|[\xe0-\xf4][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})$/.exec(
    sample.subarray(-3).toString('latin1'),
  )
  return sample.subarray(0, sample.length - (cut?.[0].length ?? 0))
}

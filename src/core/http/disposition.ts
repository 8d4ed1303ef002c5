// Formats and parses Content-Disposition (RFC 6266), and makes filenames safe to put into it.
import { isUtf8 } from 'node:buffer'
import { create, parse } from 'content-disposition'

export type DispositionKind = 'inline' | 'attachment'

/**
 * Filenames are cut to this many characters, because file systems reject longer names. Proxies also reject long
 * headers.
 */
const MAX_NAME_LENGTH = 255
/** Matches control characters, and the bidirectional marks that can reverse text to disguise an extension. */
const INVISIBLE = /[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g

/** ASCII replacements for the letters and dashes that Unicode normalization does not decompose. */
const ASCII_SPELLINGS: Record<string, string> = Object.fromEntries(
  'ß:ss æ:ae Æ:AE œ:oe Œ:OE ø:o Ø:O ł:l Ł:L đ:d Đ:D ð:d Ð:D þ:th Þ:Th ı:i –:- —:-'
    .split(' ')
    .map((pair) => pair.split(':')),
)

/** Returns a Content-Disposition value that is safe for any `filename`. */
export function formatDisposition(kind: DispositionKind, filename: string | undefined): string {
  const name = filename && lastSegment(filename).replace(INVISIBLE, '_')
  const short = name ? shorten(name).toWellFormed() : undefined
  return create(short, { type: kind, fallback: short && /[^ -~]/.test(short) ? toAscii(short) : true })
}

/** Returns the ASCII fallback for a filename. Clients such as curl use the fallback verbatim to save the file. */
function toAscii(name: string): string {
  const spell = (character: string): string => {
    const plain = ASCII_SPELLINGS[character] ?? character.normalize('NFKD').replace(/\p{M}/gu, '')
    // Use the ASCII spelling only if it consists of characters that are safe in a filename. Normalization can produce a
    // slash or a dot: `℀` becomes `a/c`, for example.
    return /^[\w ()-]*$/.test(plain) ? plain : '_'
  }
  const ascii = name.replace(/[^ -~]+/g, (run) => [...run].map(spell).join('').replace(/_+/g, '_'))
  return ascii.replaceAll('%', '_') || '_'
}

/** Shortens a long name. The last 16 characters are kept, so that the extension survives. */
function shorten(name: string): string {
  const characters = [...name]
  if (characters.length <= MAX_NAME_LENGTH) return name
  return [...characters.slice(0, MAX_NAME_LENGTH - 16), ...characters.slice(-16)].join('')
}

/** Returns the disposition type and the filename of a Content-Disposition value. */
export function parseDisposition(header: string): { kind: DispositionKind; filename: string | undefined } {
  // Many servers write raw UTF-8 into the header, which Node.js decodes as Latin-1.
  const raw = Buffer.from(header, 'latin1')
  const { type, parameters } = parse(isUtf8(raw) && !/[^\x00-\xff]/.test(header) ? raw.toString() : header)
  // An unknown disposition type counts as an attachment (RFC 6266 section 4.2).
  return { kind: type === 'inline' ? 'inline' : 'attachment', filename: parameters.filename || undefined }
}

function lastSegment(path: string): string {
  return path.slice(Math.max(path.lastIndexOf('/'), path.lastIndexOf('\\')) + 1)
}

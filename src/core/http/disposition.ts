import { isUtf8 } from 'node:buffer'
import { create, parse } from 'content-disposition'

export type DispositionKind = 'inline' | 'attachment'

/** File systems take no longer names, and proxies refuse long headers. */
const LONGEST_NAME = 255
/** Controls, and the marks that reverse text to disguise an extension. */
const INVISIBLE = /[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g

/** The letters and dashes that Unicode does not take apart. */
const SPELLINGS: Record<string, string> = Object.fromEntries(
  'ß:ss æ:ae Æ:AE œ:oe Œ:OE ø:o Ø:O ł:l Ł:L đ:d Đ:D ð:d Ð:D þ:th Þ:Th ı:i –:- —:-'
    .split(' ')
    .map((pair) => pair.split(':')),
)

/** A Content-Disposition (RFC 6266) that is safe for any `filename`. */
export function formatDisposition(kind: DispositionKind, filename: string | undefined): string {
  const name = filename && lastSegment(filename).replace(INVISIBLE, '_')
  const short = name ? shorten(name).toWellFormed() : undefined
  return create(short, { type: kind, fallback: short && /[^ -~]/.test(short) ? toAscii(short) : true })
}

/** For clients such as curl, which save a file under this name as it is. */
function toAscii(name: string): string {
  const spell = (character: string): string => {
    const plain = SPELLINGS[character] ?? character.normalize('NFKD').replace(/\p{M}/gu, '')
    // Some characters decompose into a slash or a dot.
    return /^[\w ()-]*$/.test(plain) ? plain : '_'
  }
  return name.replace(/[^ -~]+/g, (run) => [...run].map(spell).join('').replace(/_+/g, '_')).replaceAll('%', '_') || '_'
}

/** Cuts the middle, so that the extension stays. */
function shorten(name: string): string {
  const characters = [...name]
  if (characters.length <= LONGEST_NAME) return name
  return [...characters.slice(0, LONGEST_NAME - 16), ...characters.slice(-16)].join('')
}

export function parseDisposition(header: string): { kind: DispositionKind; filename: string | undefined } {
  // Many servers put UTF-8 straight into the header, which arrives as Latin-1.
  const raw = Buffer.from(header, 'latin1')
  const { type, parameters } = parse(isUtf8(raw) && !/[^\x00-\xff]/.test(header) ? raw.toString() : header)
  // RFC 6266 section 4.2: an unknown kind counts as an attachment.
  return { kind: type === 'inline' ? 'inline' : 'attachment', filename: parameters.filename || undefined }
}

function lastSegment(path: string): string {
  return path.slice(Math.max(path.lastIndexOf('/'), path.lastIndexOf('\\')) + 1)
}

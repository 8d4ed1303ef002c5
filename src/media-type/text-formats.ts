import { charsetDeclarations } from './charset.ts'
import type { Findings, Probe } from './findings.ts'
import { startsLikeJson } from './json.ts'
import { JSON_TYPE } from './kinds.ts'
import { type Markup, sniffMarkup } from './markup.ts'
import { type Decoded, decodeSample } from './text.ts'

/** Room for a licence in a comment before the root element. */
const LONG_PROLOG = 32 * 1024

/**
 * The only signatures that count on text. Each takes more than file-type does, whose first letters
 * (`%!`, `solid `, `BM`, `GIF`, `ID3`) also start ordinary sentences.
 */
const TEXT_SIGNATURES: [RegExp, string][] = [
  [/^\s*%PDF-\d/, 'application/pdf'],
  [/^\{\\rtf[\d\\]/, 'application/rtf'],
  [/^%!(PS\b|[ \t]*[\r\n])/, 'application/postscript'],
  [/^\s*BEGIN:VCARD[ \t]*([\r\n]|$)/i, 'text/vcard'],
  [/^\s*BEGIN:VCALENDAR[ \t]*([\r\n]|$)/i, 'text/calendar'],
  [/^WEBVTT([ \t\r\n]|$)/, 'text/vtt'],
  [/^-----BEGIN PGP MESSAGE-----/, 'application/pgp-encrypted'],
  [/^(REGEDIT4|Windows Registry Editor Version 5\.00)\r\n/, 'application/x-ms-regedit'],
  [/^solid\b[^\n]*\n\s*facet\s+normal\b/, 'model/stl'],
  [/^!<arch>\ndebian-binary/, 'application/x-debian-package'],
  [/^!<arch>\n.{58}`\n/, 'application/x-unix-archive'],
  [/^07070[127][\dA-F]{70}/i, 'application/x-cpio'],
]

/** Readers accept a PDF behind a few lines of something else. */
const LATE_PDF = /^.{0,1024}?[\r\n]%PDF-\d\.\d\s.{0,200}?\d 0 obj/s

export async function sniffText({ text, ...encoding }: Decoded, probe: Probe): Promise<Findings> {
  const markup = /^\s*(<|$)/.test(text)
  const findings = { ...encoding, prose: !markup, declaresCharsetAs: charsetDeclarations(text) }
  if (markup) {
    const { signature, hint, alsoXml } = await findRoot(text, probe)
    return { ...findings, signature, hint, alsoXml }
  }
  const signature = TEXT_SIGNATURES.find(([pattern]) => pattern.test(text))?.[1]
  const whole = probe.sample.length === probe.size
  const hint = startsLikeJson(text, whole) ? JSON_TYPE : LATE_PDF.test(text) ? 'application/pdf' : undefined
  return { ...findings, signature, hint }
}

async function findRoot(text: string, { sample, size, readMore }: Probe): Promise<Markup> {
  const markup = sniffMarkup(text)
  const longer = markup.undecided && size > sample.length && (await readMore(0, Math.min(size, LONG_PROLOG)))
  return (longer && sniffMarkup(decodeSample(longer, false).text || text)) || markup
}

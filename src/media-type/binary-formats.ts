import { fileTypeFromBuffer } from 'file-type/core'
import type { Probe } from './findings.ts'
import { spell } from './kinds.ts'
import { isZip, sniffZip } from './zip.ts'

/** Decided before file-type, which would inflate the first and gives up on cut samples of the others. */
const PLAIN_SIGNATURES: [RegExp, string][] = [
  [/^\x1f\x8b\x08/, 'application/gzip'],
  [/^\x89PNG\r\n\x1a\n(?!.*acTL)/s, 'image/png'],
  [/^wOFF(\0\x01\0\0|OTTO|true)/, 'font/woff'],
  [/^wOF2(\0\x01\0\0|OTTO|true|ttcf)/, 'font/woff2'],
  [/^\0\0\0.styp/s, 'video/mp4'],
  // Ahead of file-type's two-letter signatures, which the name of a first member may start with.
  [/^.{257}ustar[\0 ]/s, 'application/x-tar'],
]

const MPEG_FRAME = /^\xff[\xe2-\xe7\xf2-\xf7\xfa-\xff][\x00-\xef]/
const NEVER = /$./

/** For the formats that file-type names on two to four bytes: what else the sample must show. */
const CONFIRMATIONS: Record<string, RegExp> = {
  aif: /^FORM.{4}AIF[FC]/s,
  bmp: /^BM.{12}[\x0c\x10\x28\x34\x38\x40\x6c\x7c]\0\0\0/s,
  bz2: /^BZh[1-9](1AY&SY|\x17rE8P\x90)/,
  cur: /^\0\0\x02\0[^\0]\0/,
  // Its signature is that of any zlib stream.
  dmg: NEVER,
  exe: /^MZ.{0,62}\0/s,
  gif: /^GIF8[79]a/,
  ico: /^\0\0\x01\0[^\0]\0/,
  mov: /^\0|^.{4}(mdat|moov|ftyp)/s,
  mp1: MPEG_FRAME,
  mp2: MPEG_FRAME,
  mp3: MPEG_FRAME,
  mts: /^G.{187}G(.{187}G|.{0,187}$)|^.{4}G.{191}G(.{191}G|.{0,191}$)/s,
  ps: /^%!(PS|\s)/,
  sqlite: /^SQLite format 3\0/,
  stl: /^solid .{74}/s,
  swf: /^[CF]WS[\x01-\x32]/,
  ttf: /^\0\x01\0\0\0[^\0]/,
}

const TIFF_DIRECTORY = 4096
const AUDIO_START = 512

/** The type whose signature the probed bytes carry. */
export async function sniffBinary(probe: Probe): Promise<string | undefined> {
  const start = probe.sample.toString('latin1')
  if (isZip(probe.sample)) return sniffZip(probe)
  const plain = PLAIN_SIGNATURES.find(([pattern]) => pattern.test(start))
  if (plain) return plain[1]
  if (/^ID3[\x02-\x04].{2}[\0-\x7f]{4}/s.test(start)) return sniffTaggedAudio(probe)
  if (/^(II\*\0|MM\0\*).{4}/s.test(start)) return sniffTiff(probe)
  if (start.startsWith('OggS\0')) return oggType(start)
  return start.startsWith('ID3') ? undefined : detect(probe.sample)
}

async function detect(bytes: Buffer): Promise<string | undefined> {
  const start = bytes.toString('latin1')
  // file-type looks behind these, and would open an archive that it finds there.
  if (/^(\xef\xbb\xbf|ID3|PK\x03\x04|\x1f\x8b)/.test(start)) return undefined
  const found = await fileTypeFromBuffer(bytes).catch(() => undefined)
  return found && (CONFIRMATIONS[found.ext]?.test(start) ?? true) ? spell(found.mime) : undefined
}

/** An ID3 tag, often with a large cover picture, leads MP3 and sometimes AAC or FLAC. */
async function sniffTaggedAudio({ sample, readMore }: Probe): Promise<string> {
  let tag: Buffer | undefined = sample
  let audioAt = 0
  while (tag && tag.length >= 10 && tag.toString('latin1', 0, 3) === 'ID3') {
    const footer = tag.readUInt8(5) & 0x10 ? 10 : 0
    audioAt += 10 + footer + tag.subarray(6, 10).reduce((length, byte) => length * 128 + (byte & 0x7f), 0)
    tag = await readMore(audioAt, AUDIO_START)
  }
  const type = tag && (await detect(tag))
  return type?.startsWith('audio/') ? type : 'audio/mpeg'
}

/** The first directory tells camera formats from plain TIFF, and may lie anywhere. */
async function sniffTiff({ sample, readMore }: Probe): Promise<string> {
  const bigEndian = sample.toString('latin1', 0, 2) === 'MM'
  const type = await detect(sample)
  if (type) return type
  const directory = await readMore(bigEndian ? sample.readUInt32BE(4) : sample.readUInt32LE(4), TIFF_DIRECTORY)
  if (!directory) return 'image/tiff'
  // file-type is shown a TIFF whose directory comes right after a 16-byte header.
  const header = Buffer.concat([sample.subarray(0, 4)], 16)
  header[bigEndian ? 7 : 4] = header.length
  return (await detect(Buffer.concat([header, directory]))) ?? 'image/tiff'
}

/** All streams announce their codec on the first pages; file-type reads only the first, which may be a skeleton. */
function oggType(start: string): string {
  if (/\x80theora|\x01video\0|OVP80|BBCD\0/.test(start)) return 'video/ogg'
  return /\x01vorbis|OpusHead|Speex {3}|\x7fFLAC/.test(start) ? 'audio/ogg' : 'application/ogg'
}

import { lazily } from '../../util/lazily.ts'
import { sniffCfb } from './cfb.ts'
import { type Evidence, lookUp, type Probe } from './findings.ts'
import { PDF, spell, XML } from './kinds.ts'
import { BRANDS, CONFIRMATIONS, SIGNATURES, WEAK_FORMATS, WEAK_SIGNATURES } from './signatures.ts'
import { sniffZip } from './zip.ts'

/** As in text, white space or a byte order mark may come first. */
const PDF_START = /^(\xef\xbb\xbf)?[\0\t\n\f\r ]*%PDF-\d/
const TIFF_DIRECTORY = 4096
const AUDIO_START = 512
const MOST_BRANDS = 32
/** An ISO image leaves 32 KiB to the system, which are empty or start with a partition table. */
const SYSTEM_AREA = /^(\0{512}|.{510}U\xaa|ER[\x02\x08]\0)/s
const VOLUME_DESCRIPTOR = 32 * 1024

let typesOfFileType: Set<string> | undefined

/** file-type takes longer to load than all the rest of the plugin, so the first sniff loads it. */
export const loadFileType = lazily(
  'file-type',
  () => import('file-type'),
  ({ supportedMimeTypes }) => {
    typesOfFileType = new Set([...supportedMimeTypes].map(spell))
  },
)

/** To be asked only about bytes that have been sniffed, by when file-type is loaded. */
export function isKnownToFileType(type: string): boolean {
  return typesOfFileType?.has(type) ?? false
}

/** What the signatures of binary formats say of the probed bytes. */
export async function sniffBinary(probe: Probe): Promise<Evidence> {
  const start = probe.sample.toString('latin1')
  if (/^(PK\x07\x08|PK00)?PK\x03\x04/.test(start)) return { signature: await sniffZip(probe), container: 'zip' }
  if (start.startsWith('\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1'))
    return { signature: await sniffCfb(probe), container: 'cfb' }
  if (/^PK(\x05\x06|\x07\x08)/.test(start)) return { signature: 'application/zip', container: 'zip' }
  if (start.startsWith('\x1f\x8b\x08')) return { signature: 'application/gzip', container: 'gzip' }
  const signature = lookUp(SIGNATURES, start) ?? lookUp(BRANDS, brandsOf(probe.sample))
  if (signature) return { signature }
  if (PDF_START.test(start)) return { signature: PDF }
  if (/^ID3[\x02-\x04].{2}[\0-\x7f]{4}/s.test(start)) return sniffTaggedAudio(probe)
  if (/^(II\*\0|MM\0\*).{4}/s.test(start)) return { signature: await sniffTiff(probe) }
  if (SYSTEM_AREA.test(start) && (await isIsoImage(probe))) return { weakSignature: 'application/x-iso9660-image' }
  const found = await detect(probe.sample)
  return found.signature ? found : { weakSignature: lookUp(WEAK_SIGNATURES, start) ?? found.weakSignature }
}

async function detect(bytes: Buffer): Promise<Evidence> {
  const start = bytes.toString('latin1')
  // file-type looks behind these, and would open an archive that it finds there.
  if (/^(\xef\xbb\xbf|ID3|PK\x03\x04|\x1f\x8b)/.test(start)) return {}
  const found = await (await loadFileType()).fileTypeFromBuffer(bytes).catch(() => undefined)
  if (!found || CONFIRMATIONS[found.ext]?.test(start) === false) return {}
  const type = spell(found.mime)
  if (WEAK_FORMATS.has(found.ext)) return { weakSignature: type }
  return { signature: type, container: type === XML ? 'xml' : undefined }
}

/** The major and the compatible brands of an ISO media file, four letters each; '' for other bytes. */
function brandsOf(sample: Buffer): string {
  if (sample.toString('latin1', 4, 8) !== 'ftyp') return ''
  const end = Math.min(sample.readUInt32BE(0), 16 + 4 * MOST_BRANDS)
  return sample.toString('latin1', 8, 12) + sample.toString('latin1', 16, end)
}

async function isIsoImage({ readMore }: Probe): Promise<boolean> {
  const descriptor = await readMore(VOLUME_DESCRIPTOR, 6)
  return /^.(CD001|BEA01)$/s.test(descriptor?.toString('latin1') ?? '')
}

/** An ID3 tag, often with a large cover picture, leads MP3 and sometimes other audio. */
async function sniffTaggedAudio({ sample, readMore }: Probe): Promise<Evidence> {
  let tag: Buffer | undefined = sample
  let audioAt = 0
  while (tag && tag.length >= 10 && tag.toString('latin1', 0, 3) === 'ID3') {
    const footer = tag.readUInt8(5) & 0x10 ? 10 : 0
    audioAt += 10 + footer + tag.subarray(6, 10).reduce((length, byte) => length * 128 + (byte & 0x7f), 0)
    tag = await readMore(audioAt, AUDIO_START)
  }
  const { signature, weakSignature } = tag ? await detect(tag) : {}
  const type = signature ?? weakSignature
  if (type?.startsWith('audio/')) return { signature: type }
  // What follows the tag was not seen or not known, and any audio may be tagged.
  return { weakSignature: 'audio/mpeg' }
}

/** The first directory tells camera formats from plain TIFF, and may lie anywhere. */
async function sniffTiff({ sample, readMore }: Probe): Promise<string> {
  const bigEndian = sample.toString('latin1', 0, 2) === 'MM'
  const type = (await detect(sample)).signature
  if (type) return type
  const directory = await readMore(bigEndian ? sample.readUInt32BE(4) : sample.readUInt32LE(4), TIFF_DIRECTORY)
  if (!directory) return 'image/tiff'
  // file-type is shown a TIFF whose directory comes right after a 16-byte header.
  const header = Buffer.concat([sample.subarray(0, 4)], 16)
  header[bigEndian ? 7 : 4] = header.length
  return (await detect(Buffer.concat([header, directory]))).signature ?? 'image/tiff'
}

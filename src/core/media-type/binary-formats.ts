// Recognizes binary formats by their signatures. The tables in `signatures.ts` and the file-type package do most of the
// work, and this file handles the formats that need further reads.
import { createRequire } from 'node:module'
import { lazyImport } from '../../util/lazy-import.ts'
import { CFB_TYPES, sniffCfb } from './cfb.ts'
import { type Evidence, matchType, type Probe } from './findings.ts'
import { canonicalType, PDF, XML } from './kinds.ts'
import { BRANDS, CONFIRMATIONS, SIGNATURES, WEAK_FORMATS, WEAK_SIGNATURES } from './signatures.ts'
import { isPaddedMp3, withTracks } from './tracks.ts'
import { sniffZip, ZIP_TYPES } from './zip.ts'

/** Matches the start of a PDF. As in the check for text, white space or a byte order mark may come first. */
const PDF_START = /^(\xef\xbb\xbf)?[\0\t\n\f\r ]*%PDF-\d/
const TIFF_DIRECTORY_BYTES = 4096
const AUDIO_SAMPLE_BYTES = 512
const MAX_MP3_PADDING_BYTES = 64 * 1024
const MAX_BRANDS = 32
/**
 * Matches the 32 KiB system area at the start of an ISO 9660 image, which is empty or begins with a partition table.
 */
const SYSTEM_AREA = /^(\0{512}|.{510}U\xaa|ER[\x02\x08]\0)/s
const VOLUME_DESCRIPTOR_OFFSET = 32 * 1024

/** The types that the file-type package can detect. The set is filled once for the process, when the package loads. */
let detectableTypes: Set<string> | undefined

/**
 * Loads the file-type package. Loading is put off until the first sniff, because the package takes longer to load than
 * the rest of the plugin.
 */
export const loadFileType = lazyImport(
  'file-type',
  // Jest cannot resolve the main entry of file-type 21 in a CommonJS project, but it can resolve `file-type/core`. That
  // entry is only the fallback, because file-type 22 no longer has it.
  () => import('file-type').catch((): typeof import('file-type') => createRequire(import.meta.url)('file-type/core')),
  ({ supportedMimeTypes }) => {
    detectableTypes = new Set([...supportedMimeTypes].map(canonicalType))
  },
)

/** Returns whether file-type can detect `type`. Call this only after sniffing, which is what loads the package. */
export function isKnownToFileType(type: string): boolean {
  return detectableTypes?.has(type) ?? false
}

/** The types that this package's own tables recognize. */
const OWN_TYPES = new Set([
  ...[...SIGNATURES, ...BRANDS, ...WEAK_SIGNATURES].map(([type]) => type),
  ...ZIP_TYPES,
  ...CFB_TYPES,
])

/**
 * Returns whether sniffing can recognize `type` by its bytes. Call this only after sniffing, which loads the file-type
 * package and its list of types.
 */
export function isSniffable(type: string): boolean {
  return isKnownToFileType(type) || OWN_TYPES.has(type)
}

/** Returns what the signatures (magic numbers) of binary formats reveal about the type of the content. */
export async function sniffBinary(probe: Probe): Promise<Evidence> {
  const start = probe.sample.toString('latin1')
  if (/^(PK\x07\x08|PK00)?PK\x03\x04/.test(start)) return { signature: await sniffZip(probe), container: 'zip' }
  if (start.startsWith('\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1'))
    return { signature: await sniffCfb(probe), container: 'cfb' }
  if (/^PK(\x05\x06|\x07\x08)/.test(start)) return { signature: 'application/zip', container: 'zip' }
  if (start.startsWith('\x1f\x8b\x08')) return { signature: 'application/gzip', container: 'gzip' }
  const signature = matchType(SIGNATURES, start) ?? matchType(BRANDS, brandsOf(probe.sample))
  if (signature) return withTracks(signature, probe.sample)
  if (PDF_START.test(start)) return { signature: PDF }
  if (/^ID3[\x02-\x04].{2}[\0-\x7f]{4}/s.test(start)) return sniffTaggedAudio(probe)
  if (/^(II\*\0|MM\0\*).{4}/s.test(start)) return { signature: await sniffTiff(probe) }
  if (SYSTEM_AREA.test(start) && (await isIsoImage(probe))) return { weakSignature: 'application/x-iso9660-image' }
  const found = await detectWithFileType(probe.sample)
  if (found.signature) return { ...found, ...withTracks(found.signature, probe.sample) }
  const weakSignature = matchType(WEAK_SIGNATURES, start) ?? found.weakSignature
  return { weakSignature: weakSignature ?? ((await startsWithPaddedMp3(probe)) ? 'audio/mpeg' : undefined) }
}

/** Looks for MP3 frames after leading zeros. A tag editor leaves such zeros in place of a tag that it has removed. */
async function startsWithPaddedMp3({ sample, readMore }: Probe): Promise<boolean> {
  const paddingBytes = sample.findIndex((byte) => byte !== 0)
  if (paddingBytes === 0) return false
  if (paddingBytes > 0 && isPaddedMp3(sample)) return true
  const isFrameCutOff = paddingBytes < 0 || (sample[paddingBytes] === 0xff && paddingBytes > sample.length / 2)
  const longer = isFrameCutOff ? await readMore(0, MAX_MP3_PADDING_BYTES) : undefined
  return longer !== undefined && isPaddedMp3(longer)
}

/** Runs file-type on `bytes`, and discards a match that fails its check in `CONFIRMATIONS`. */
async function detectWithFileType(bytes: Buffer): Promise<Evidence> {
  const start = bytes.toString('latin1')
  // Do not call file-type if the bytes start with a byte order mark, an ID3 tag, a ZIP header or a gzip header. The
  // package would look past that start: it skips a mark or tag and unpacks archives, and neither is wanted here.
  if (/^(\xef\xbb\xbf|ID3|PK\x03\x04|\x1f\x8b)/.test(start)) return {}
  const fileType = await loadFileType()
  const found = await fileType.fileTypeFromBuffer(bytes).catch(() => undefined)
  if (!found || CONFIRMATIONS[found.ext]?.test(start) === false) return {}
  const type = canonicalType(found.mime)
  if (WEAK_FORMATS.has(found.ext)) return { weakSignature: type }
  return { signature: type, container: type === XML ? 'xml' : undefined }
}

/** Returns the major and compatible brands of an ISO base media file, four letters each, or '' for any other bytes. */
function brandsOf(sample: Buffer): string {
  if (sample.toString('latin1', 4, 8) !== 'ftyp') return ''
  const end = Math.min(sample.readUInt32BE(0), 16 + 4 * MAX_BRANDS)
  return sample.toString('latin1', 8, 12) + sample.toString('latin1', 16, end)
}

async function isIsoImage({ readMore }: Probe): Promise<boolean> {
  const descriptor = await readMore(VOLUME_DESCRIPTOR_OFFSET, 6)
  return /^.(CD001|BEA01)$/s.test(descriptor?.toString('latin1') ?? '')
}

/**
 * Identifies the audio that follows ID3 tags. These tags usually precede MP3, but sometimes precede other formats. A
 * tag often holds a large cover picture.
 */
async function sniffTaggedAudio({ sample, readMore }: Probe): Promise<Evidence> {
  let tag: Buffer | undefined = sample
  let audioAt = 0
  while (tag && tag.length >= 10 && tag.toString('latin1', 0, 3) === 'ID3') {
    const footer = tag.readUInt8(5) & 0x10 ? 10 : 0
    // ID3 stores the tag's size as a synchsafe integer, with seven bits in each byte.
    const tagSize = tag.subarray(6, 10).reduce((length, byte) => length * 128 + (byte & 0x7f), 0)
    audioAt += 10 + footer + tagSize
    tag = await readMore(audioAt, AUDIO_SAMPLE_BYTES)
  }
  const { signature, weakSignature } = tag ? await detectWithFileType(tag) : {}
  const type = signature ?? weakSignature
  if (type?.startsWith('audio/')) return { signature: type }
  // The bytes after the tag were unreadable or unknown. MP3 is only a weak guess, because any audio may have a tag.
  return { weakSignature: 'audio/mpeg' }
}

/**
 * Returns the type of a TIFF-based file: either a camera raw format or plain TIFF. The first image file directory (IFD)
 * shows which it is. That directory can be anywhere in the file, so it may need an extra read.
 */
async function sniffTiff({ sample, readMore }: Probe): Promise<string> {
  const isBigEndian = sample.toString('latin1', 0, 2) === 'MM'
  const type = (await detectWithFileType(sample)).signature
  if (type) return type
  const directory = await readMore(isBigEndian ? sample.readUInt32BE(4) : sample.readUInt32LE(4), TIFF_DIRECTORY_BYTES)
  if (!directory) return 'image/tiff'
  // Build a small TIFF to pass to file-type. It consists of a 16-byte header followed by the directory.
  const header = Buffer.concat([sample.subarray(0, 4)], 16)
  header[isBigEndian ? 7 : 4] = header.length
  return (await detectWithFileType(Buffer.concat([header, directory]))).signature ?? 'image/tiff'
}

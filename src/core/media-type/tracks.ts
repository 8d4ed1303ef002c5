// Looks into audio and video files: whether they have a picture, and where the frames of an MP3 begin.
import { readBytes } from '../content/bytes.ts'
import type { Content } from '../content/types.ts'
import type { Evidence } from './findings.ts'
import { ASF_VIDEO_STREAM, VIDEO_CODEC } from './signatures.ts'

const ISO_MEDIA = /\/(mp4|quicktime|3gpp2?)$/
const LEADING_BOXES_BYTES = 4096
/**
 * The most bytes that are read of a `moov` box, which describes the tracks of an MP4. The box grows with the playing
 * time, and this size covers the description of a first track that is a few minutes long.
 */
const MAX_MOVIE_BOX_BYTES = 256 * 1024
const BOX_HEADER_BYTES = 8
/**
 * Matches an MP4 `hdlr` box, and captures the kind of its track: `soun` for audio or `vide` for video. The eight bytes
 * in between are the box's version and flags, and one unused field.
 */
const HANDLER = /hdlr\0{4}.{4}(soun|vide)/gs

/**
 * Looks in `sample` for a video track of an MP4, Matroska or ASF file, and reports the result as `hasVideo`.
 * `signature` is the media type detected so far. For an MP4, it is corrected to `audio/mp4` or `video/mp4`.
 */
export function withTracks(signature: string, sample: Buffer): Evidence {
  if (/^video\/(webm|x-matroska|x-ms-asf)$/.test(signature)) {
    const videoTrack = signature === 'video/x-ms-asf' ? ASF_VIDEO_STREAM : VIDEO_CODEC
    return { signature, hasVideo: videoTrack.test(sample.toString('latin1')) }
  }
  const kind = ISO_MEDIA.test(signature) ? mp4TrackKind(sample) : undefined
  if (kind === undefined) return { signature }
  if (kind === 'video') return { signature: signature === 'audio/mp4' ? 'video/mp4' : signature, hasVideo: true }
  return { signature: signature === 'video/mp4' ? 'audio/mp4' : signature, hasVideo: false }
}

/** Returns whether the content is an MP4 whose tracks have not been seen yet. */
export function hasUnseenTracks({ signature = '', hasVideo }: Evidence): boolean {
  return hasVideo === undefined && ISO_MEDIA.test(signature)
}

/**
 * Returns `found` with `hasVideo` filled in for an MP4. Most encoders describe the tracks after the media data, too late
 * for the sniffed sample. Reaching them costs another read, so this is done for uploads and not for responses.
 * If the read fails, `found` is returned unchanged.
 */
export async function withLateTracks<Found extends Evidence>(found: Found, content: Content): Promise<Found> {
  if (!found.signature || !hasUnseenTracks(found)) return found
  const read = async (offset: number, length: number): Promise<Buffer> =>
    readBytes(content, { offset, length: Math.min(length, content.size - offset) }, new AbortController())
  try {
    const offset = movieBoxOffset(await read(0, LEADING_BOXES_BYTES))
    if (offset >= content.size) return found
    return { ...found, ...withTracks(found.signature, await read(offset, MAX_MOVIE_BOX_BYTES)) }
  } catch {
    return found
  }
}

/**
 * Returns the offset of the `moov` box, given the first bytes of the file in `start`. If the box does not begin within
 * those bytes, returns the offset of the first box beyond them, which is where `moov` is likely to be.
 */
function movieBoxOffset(start: Buffer): number {
  let offset = 0
  while (offset + 2 * BOX_HEADER_BYTES <= start.length) {
    if (start.toString('latin1', offset + 4, offset + BOX_HEADER_BYTES) === 'moov') break
    // A size of 1 means that the real size follows in 64 bits, and a size of 0 that the box ends with the file.
    const stated = start.readUInt32BE(offset)
    const boxBytes = stated === 1 ? Number(start.readBigUInt64BE(offset + BOX_HEADER_BYTES)) : stated
    if (boxBytes < BOX_HEADER_BYTES) return Number.POSITIVE_INFINITY
    offset += boxBytes
  }
  return offset
}

/**
 * Returns whether an ISO media file is video or only audio, or `undefined` if `sample` does not show which. The result
 * is `'audio'` only if the sample holds the whole track list (the `moov` box), since the missing part could list a
 * video track. Audio that a browser has recorded is recognized, because its `moov` box fits in the sample.
 */
function mp4TrackKind(sample: Buffer): 'audio' | 'video' | undefined {
  let offset = 0
  while (offset + BOX_HEADER_BYTES <= sample.length) {
    const boxBytes = sample.readUInt32BE(offset)
    if (boxBytes < BOX_HEADER_BYTES) return undefined
    if (sample.toString('latin1', offset + 4, offset + BOX_HEADER_BYTES) === 'moov') {
      const handlers = [...sample.toString('latin1', offset, offset + boxBytes).matchAll(HANDLER)]
      if (handlers.some(([, kind]) => kind === 'vide')) return 'video'
      return handlers.length > 0 && offset + boxBytes <= sample.length ? 'audio' : undefined
    }
    offset += boxBytes
  }
  return undefined
}

/**
 * An MP3 (Layer III) frame header gives its bit rate and sampling rate as indexes into these tables. The bit rates are
 * in kbit/s. The sampling rates are in Hz, and are those of MPEG-1.
 */
const MPEG_1_BIT_RATES = [0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320]
const MPEG_2_BIT_RATES = [0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160]
const SAMPLING_RATES = [44_100, 48_000, 32_000]
/**
 * The divisors to apply to `SAMPLING_RATES`, indexed by the version bits of a frame's header: MPEG-2.5, reserved,
 * MPEG-2 and MPEG-1.
 */
const RATE_DIVISORS = [4, 0, 2, 1]

/**
 * Returns whether `bytes` are zeros followed by two MP3 frames in a row. A single frame header could occur by chance.
 */
export function isPaddedMp3(bytes: Buffer): boolean {
  const first = bytes.findIndex((byte) => byte !== 0)
  const frameBytes = first > 0 ? mp3FrameBytes(bytes, first) : undefined
  return frameBytes !== undefined && mp3FrameBytes(bytes, first + frameBytes) !== undefined
}

/** Returns the length of the Layer III frame at `offset`, or `undefined` if no frame starts there. */
function mp3FrameBytes(bytes: Buffer, offset: number): number | undefined {
  if (offset + 4 > bytes.length) return undefined
  const header = bytes.readUInt32BE(offset)
  const isLayer3 = header >>> 21 === 0x7ff && ((header >>> 17) & 3) === 1
  const divisor = RATE_DIVISORS[(header >>> 19) & 3]
  const bitRate = (divisor === 1 ? MPEG_1_BIT_RATES : MPEG_2_BIT_RATES)[(header >>> 12) & 15]
  const samplingRate = SAMPLING_RATES[(header >>> 10) & 3]
  if (!isLayer3 || !divisor || !bitRate || !samplingRate) return undefined
  const samplesPerFrame = divisor === 1 ? 1152 : 576
  const paddingBytes = (header >>> 9) & 1
  return Math.floor(((samplesPerFrame / 8) * bitRate * 1000 * divisor) / samplingRate) + paddingBytes
}

import { Budget, type Lease } from '../../util/budget.ts'
import { EMPTY, readBytes, totalLength } from '../content/bytes.ts'
import { originOf } from '../content/description.ts'
import type { Content, ReadContext } from '../content/types.ts'
import { loadFileType, sniffBinary } from './binary-formats.ts'
import type { Findings, ReadMore } from './findings.ts'
import { decodeSample, readsAsUtf8 } from './text.ts'
import { hintFromStart, sniffText } from './text-formats.ts'

export const SNIFF_WINDOW_BYTES = 4100
const EXTRA_BYTES = 128 * 1024
const EXTRA_READS = 4

/** What sniffers read beyond their window. Most content needs none of it, and so never waits here. */
const extraReads = new Budget('files whose type must be found', 64 * 1024 * 1024)

export interface Sniffed {
  findings: Findings
  /** False where an extra read failed: another try may learn more, so this result is not to be remembered. */
  final: boolean
}

/**
 * Always starts at offset 0, so that GET, HEAD and every range agree. Fails only if that first read does, or
 * if the process has no room for further ones: load must not change a type.
 * `looksFurther` says whether a sample that is all ASCII is worth the rest of the extra bytes.
 */
export async function sniffContent(
  content: Content,
  context: ReadContext,
  looksFurther?: (findings: Findings) => boolean,
): Promise<Sniffed> {
  const { size } = content
  const sample =
    size === 0 ? EMPTY : await readBytes(content, { offset: 0, length: Math.min(size, SNIFF_WINDOW_BYTES) }, context)
  let readsLeft = originOf(content).seeking === 'forward' ? 0 : EXTRA_READS
  let bytesLeft = EXTRA_BYTES
  let final = true
  let room: Promise<Lease> | undefined
  const readBeyond: ReadMore = async (offset, length) => {
    if (readsLeft === 0 || length > bytesLeft) return undefined
    readsLeft--
    bytesLeft -= length
    room ??= extraReads.take(Math.min(EXTRA_BYTES, size), context)
    await room
    return readBytes(content, { offset, length }, context).catch(() => {
      final = false
      return undefined
    })
  }
  try {
    const findings = await examine(sample, size, readBeyond)
    if (!findings.asciiSoFar || !looksFurther?.(findings)) return { findings, final }
    const length = Math.min(size - sample.length, bytesLeft)
    const further = await readBeyond(sample.length, length)
    const isUtf8 = !further || readsAsUtf8(further, sample.length + length === size)
    return { findings: { ...findings, isUtf8, asciiSoFar: false }, final }
  } finally {
    // A refusal is thrown here again, in case the code for some format took it for a damaged file.
    if (room) (await room).release()
  }
}

/** `start` is what has come of a stream, and `ended` says that it is all. Only the window counts, so that HEAD agrees with GET. */
export async function sniffStream(start: Buffer[], ended: boolean): Promise<Findings> {
  const length = totalLength(start)
  const sample = Buffer.concat(start, Math.min(length, SNIFF_WINDOW_BYTES))
  const size = ended && length <= SNIFF_WINDOW_BYTES ? length : Number.POSITIVE_INFINITY
  const findings = await examine(sample, size, async () => undefined)
  if (ended || length >= SNIFF_WINDOW_BYTES || findings.signature || findings.nature !== 'text') return findings
  // A few letters may be the start of any format, so they contradict no name.
  return { ...findings, nature: 'unclear', hint: findings.hint ?? 'text/plain' }
}

async function examine(sample: Buffer, size: number, readBeyond: ReadMore): Promise<Findings> {
  if (size === 0) return { nature: 'unclear', hint: 'text/plain', isUtf8: true }
  await loadFileType()
  const readMore: ReadMore = async (offset, length) => {
    const end = Math.min(offset + length, size)
    if (!(offset < end)) return undefined
    return end <= sample.length ? sample.subarray(offset, end) : readBeyond(offset, end - offset)
  }
  const probe = { sample, size, readMore }
  const decoded = decodeSample(sample, sample.length === size)
  if (decoded.nature === 'text') return sniffText(decoded, probe)
  const evidence = await sniffBinary(probe)
  const hint = evidence.signature ? undefined : hintFromStart(sample.toString('latin1'))
  return { nature: decoded.nature, isUtf8: decoded.isUtf8, ...evidence, hint }
}

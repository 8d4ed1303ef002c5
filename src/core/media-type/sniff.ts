// Reads a sample from the start of content and passes it to the text or binary sniffers. This file also limits how much
// more those sniffers may read.
import { Budget, type Lease } from '../../util/budget.ts'
import { EMPTY, readBytes, totalLength } from '../content/bytes.ts'
import { originOf } from '../content/description.ts'
import type { Content, ReadContext } from '../content/types.ts'
import { loadFileType, sniffBinary } from './binary-formats.ts'
import type { Findings, ReadMore } from './findings.ts'
import { decodeSample, readsAsUtf8 } from './text.ts'
import { hintFromStart, sniffText } from './text-formats.ts'

/** The size of the sample that is read from the start of the content. */
export const SNIFF_WINDOW_BYTES = 4100
/** One sniff may read this many bytes beyond the sample, in at most `MAX_EXTRA_READS` reads. */
const MAX_EXTRA_BYTES = 128 * 1024
const MAX_EXTRA_READS = 4

/**
 * Bounds the bytes that all sniffers in the process read beyond their samples. Most content needs no extra read, and so
 * never waits for this budget.
 */
const extraReadBudget = new Budget('files whose type must be found', 64 * 1024 * 1024)

export interface Sniffed {
  findings: Findings
  /**
   * False if a read beyond the first sample failed. Another attempt may learn more, so the result must not be cached.
   */
  isFinal: boolean
}

/**
 * Detects the type of seekable content. Sampling always starts at offset 0, so GET, HEAD and every range get the same
 * type. If the sample is all ASCII, `shouldReadFurther` decides whether to read more bytes to confirm UTF-8.
 *
 * Throws only if the first read fails, or if the process's memory budget refuses further reads. In the second case,
 * going on without those reads would make the detected type depend on server load.
 */
export async function sniffContent(
  content: Content,
  context: ReadContext,
  shouldReadFurther?: (findings: Findings) => boolean,
): Promise<Sniffed> {
  const { size } = content
  const sample =
    size === 0 ? EMPTY : await readBytes(content, { offset: 0, length: Math.min(size, SNIFF_WINDOW_BYTES) }, context)
  let readsLeft = originOf(content).seeking === 'forward' ? 0 : MAX_EXTRA_READS
  let bytesLeft = MAX_EXTRA_BYTES
  let isFinal = true
  let pendingLease: Promise<Lease> | undefined
  const readBeyond: ReadMore = async (offset, length) => {
    if (readsLeft === 0 || length > bytesLeft) return undefined
    readsLeft--
    bytesLeft -= length
    pendingLease ??= extraReadBudget.take(Math.min(MAX_EXTRA_BYTES, size), context)
    await pendingLease
    return readBytes(content, { offset, length }, context).catch(() => {
      isFinal = false
      return undefined
    })
  }
  try {
    const findings = await sniffSample(sample, size, readBeyond)
    if (!findings.isAsciiSoFar || !shouldReadFurther?.(findings)) return { findings, isFinal }
    const length = Math.min(size - sample.length, bytesLeft)
    const further = await readBeyond(sample.length, length)
    const isUtf8 = !further || readsAsUtf8(further, sample.length + length === size)
    return { findings: { ...findings, isUtf8, isAsciiSoFar: false }, isFinal }
  } finally {
    // Release the memory that was reserved for extra reads. If the reservation was refused, this `await` rethrows the
    // 503 error. That is intended, because a sniffer may have swallowed the error as a sign of a damaged file.
    if (pendingLease) {
      const lease = await pendingLease
      lease.release()
    }
  }
}

/**
 * Sniffs the chunks that have arrived from a stream. `hasEnded` says that they are the entire stream. Only the first
 * `SNIFF_WINDOW_BYTES` count, so that HEAD and GET get the same type.
 */
export async function sniffStream(start: Buffer[], hasEnded: boolean): Promise<Findings> {
  const length = totalLength(start)
  const sample = Buffer.concat(start, Math.min(length, SNIFF_WINDOW_BYTES))
  const size = hasEnded && length <= SNIFF_WINDOW_BYTES ? length : Number.POSITIVE_INFINITY
  const findings = await sniffSample(sample, size, async () => undefined)
  if (hasEnded || length >= SNIFF_WINDOW_BYTES || findings.signature || findings.nature !== 'text') return findings
  // Only a few characters have arrived, and they could start any format. Report them as unclear, so that they cannot
  // overrule the type that the filename implies.
  return { ...findings, nature: 'unclear', hint: findings.hint ?? 'text/plain' }
}

/**
 * Runs the text or binary sniffers on `sample`. `readBeyond` is called only for ranges that the sample does not cover.
 */
async function sniffSample(sample: Buffer, size: number, readBeyond: ReadMore): Promise<Findings> {
  // Load the file-type package even if the content is empty. Later, synchronous code compares the findings with the
  // file extension, and that code needs the package's list of formats to be loaded already.
  await loadFileType()
  if (size === 0) return { nature: 'unclear', hint: 'text/plain', isUtf8: true }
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

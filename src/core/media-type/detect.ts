// Implements `detectType`, which lets an app find the media type of bytes, such as an upload, before it stores them.
import { Readable } from 'node:stream'
import { isAnyArrayBuffer, isUint8Array } from 'node:util/types'
import { Budget } from '../../util/budget.ts'
import { ABORT_REASON } from '../../util/waiting.ts'
import { readRange } from '../content/compose.ts'
import {
  blobContent,
  bufferContent,
  checkNotTruncated,
  isStream,
  Lookahead,
  streamContent,
} from '../content/sources.ts'
import type { ByteStream, Content, Memo, OwnContent, StreamContent } from '../content/types.ts'
import { InvalidSource } from '../errors.ts'
import { isConfirmedByBytes } from './choose.ts'
import { type Findings, NOT_SNIFFED } from './findings.ts'
import { type Naming, sniffType } from './resolve.ts'
import { SNIFF_WINDOW_BYTES } from './sniff.ts'

/** How much of a stream is buffered at most. A stream that ends within this limit is typed exactly as a file is. */
const MAX_LOOKAHEAD_BYTES = 4 * 1024 * 1024

/** Bounds the bytes that the whole process buffers from streams while it detects their types. */
const uploadBudget = new Budget('uploads whose type must be found', 256 * 1024 * 1024)

export interface DetectedType {
  /** The value that would be sent as Content-Type, so a text type includes its charset. */
  type: string
  /**
   * What decided the type. The value is `'bytes'` whenever the bytes show the type or confirm the name, and only that
   * value can be trusted if the client may lie.
   */
  from: 'bytes' | 'name' | 'default'
}

interface DetectOptions {
  /** The filename. It defaults to the name of the content or File. */
  name?: string | null
}

type Seekable = Uint8Array | ArrayBuffer | Blob | OwnContent
type Streamed = ByteStream | StreamContent

/**
 * Returns the type that the bytes and the name indicate, ignoring any stored or declared type. Seekable content stays
 * open.
 */
export function detectType(source: Seekable, options?: DetectOptions): Promise<DetectedType>
/**
 * Returns the type of a stream. The returned `stream` has every byte, and must be read or destroyed instead of
 * `source`.
 */
export function detectType(source: Streamed, options?: DetectOptions): Promise<DetectedType & { stream: Readable }>
export function detectType(
  source: Seekable | Streamed,
  options?: DetectOptions,
): Promise<DetectedType & { stream?: Readable }>
export async function detectType(source: Seekable | Streamed, options?: DetectOptions): Promise<DetectedType> {
  const content = toContent(source)
  const naming = { names: [options?.name ?? content.name] }
  return content.size === undefined ? detectInStream(content, naming, source) : detectIn(content, naming)
}

function toContent(source: Seekable | Streamed): Content | StreamContent {
  if (isUint8Array(source)) return bufferContent(source)
  if (isAnyArrayBuffer(source)) return bufferContent(new Uint8Array(source))
  if (source instanceof Blob) return blobContent(source)
  if (isStream(source)) return streamContent(source)
  const { size, read, stream } = (source ?? {}) as { size?: unknown; read?: unknown; stream?: unknown }
  if (typeof (size === undefined ? stream : read) === 'function') return source as Content | StreamContent
  throw new InvalidSource('detectType takes bytes, a Blob, content or a stream')
}

/** Sniffs seekable content, and returns its type and what decided it. The findings are left in `memo`. */
export async function detectIn(content: Content, naming: Naming, memo: Memo = {}): Promise<DetectedType> {
  const { header, step } = await sniffType(content, naming, new AbortController(), memo)
  const isShownByBytes =
    step === 'sniffed' || isConfirmedByBytes((memo.findings as Findings | undefined) ?? NOT_SNIFFED, header)
  if (isShownByBytes) return { type: header, from: 'bytes' }
  return { type: header, from: step === 'named' ? 'name' : 'default' }
}

/**
 * Buffers the start of a stream to detect its type, and returns a new stream that replays those bytes before the rest.
 */
async function detectInStream(
  content: StreamContent,
  naming: Naming,
  source: unknown,
): Promise<DetectedType & { stream: Readable }> {
  const controller = new AbortController()
  const lookahead = new Lookahead(content, controller, uploadBudget)
  const closeSource = async (): Promise<void> => {
    controller.abort(ABORT_REASON)
    await content.close?.()
  }
  async function* replayChunks(): AsyncGenerator<Buffer> {
    yield* lookahead.held.splice(0)
    for await (const batch of lookahead.rest()) yield* batch
    checkNotTruncated(source)
  }
  try {
    const detected = await detectFromLookahead(lookahead, naming)
    const stream = Readable.from(replayChunks(), { objectMode: false })
    const destroy = stream._destroy.bind(stream)
    // Close the source before destroying the stream, because the generator may be waiting for a chunk from the source.
    stream._destroy = (error, done) => {
      closeSource().then(() => destroy(error, done), done)
    }
    return { ...detected, stream }
  } catch (error) {
    await closeSource()
    throw error
  } finally {
    lookahead.release()
  }
}

/**
 * Buffers the stream past `limit` bytes. Throws if the process has no room, because server load must not change a type.
 */
async function bufferPast(lookahead: Lookahead, limit: number): Promise<void> {
  if ((await lookahead.readPast(limit)) === 'budget') throw uploadBudget.refusal()
}

/**
 * Detects the type of a stream, buffering only as much as the sniffer reads. ZIP and compound files are buffered up to
 * the limit, because their directory may be at the end.
 */
async function detectFromLookahead(lookahead: Lookahead, naming: Naming): Promise<DetectedType> {
  let failure: { error: unknown } | undefined
  async function read(offset: number, length: number): Promise<Buffer> {
    if (offset + length > MAX_LOOKAHEAD_BYTES) return Buffer.alloc(length)
    await bufferPast(lookahead, offset + length - 1).catch((error) => {
      failure ??= { error }
    })
    return readRange(bufferContent(lookahead.held), offset, length)
  }
  await lookahead.readPast(SNIFF_WINDOW_BYTES)
  const memo: Memo = {}
  const earlyResult = lookahead.ended
    ? undefined
    : await detectIn({ size: Number.POSITIVE_INFINITY, read }, naming, memo)
  // The sniffer ignores a failed read. Throw the error here, so that the caller never gets a truncated stream.
  if (failure) throw failure.error
  const container = (memo.findings as Findings | undefined)?.container
  if (container === 'zip' || container === 'cfb') await bufferPast(lookahead, MAX_LOOKAHEAD_BYTES)
  return earlyResult && !lookahead.ended ? earlyResult : detectIn(bufferContent(lookahead.held), naming)
}

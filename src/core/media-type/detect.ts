// The sniffer, for an app that wants a type before it stores something.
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
import { isConfirmed } from './choose.ts'
import { type Findings, NOT_SNIFFED } from './findings.ts'
import { type Naming, sniffType } from './resolve.ts'
import { SNIFF_WINDOW_BYTES } from './sniff.ts'

/** The most that is held of a stream. One that ends within this is typed just as a file is. */
const LOOK_AHEAD = 4 * 1024 * 1024

const heldUploads = new Budget('uploads whose type must be found', 256 * 1024 * 1024)

export interface DetectedType {
  /** As it would go out in Content-Type, so text has its charset. */
  type: string
  /** `'bytes'` wherever they show the type or confirm the name. Only that is proof against a client that lies. */
  from: 'bytes' | 'name' | 'default'
}

interface DetectOptions {
  /** The filename. Default: that of the content or File. */
  name?: string | null
}

type Seekable = Uint8Array | ArrayBuffer | Blob | OwnContent
type Streamed = ByteStream | StreamContent

/** The type that the bytes and the name give, whatever is stored or declared. Seekable content stays open. */
export function detectType(source: Seekable, options?: DetectOptions): Promise<DetectedType>
/** `stream` has every byte, and is to be read or destroyed in the place of `source`. */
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
  const { size, read, stream } = Object(source)
  if (typeof (size === undefined ? stream : read) === 'function') return source as Content | StreamContent
  throw new InvalidSource('detectType takes bytes, a Blob, content or a stream')
}

export async function detectIn(content: Content, naming: Naming, memo: Memo = {}): Promise<DetectedType> {
  const { header, step } = await sniffType(content, naming, new AbortController(), memo)
  const isShown = step === 'sniffed' || isConfirmed((memo.findings as Findings | undefined) ?? NOT_SNIFFED, header)
  return { type: header, from: isShown ? 'bytes' : step === 'named' ? 'name' : 'default' }
}

async function detectInStream(
  content: StreamContent,
  naming: Naming,
  source: unknown,
): Promise<DetectedType & { stream: Readable }> {
  const reading = new AbortController()
  const ahead = new Lookahead(content, reading, heldUploads)
  const letGo = async (): Promise<void> => {
    reading.abort(ABORT_REASON)
    await content.close?.()
  }
  async function* all(): AsyncGenerator<Buffer> {
    yield* ahead.held.splice(0)
    for await (const batch of ahead.rest()) yield* batch
    checkNotTruncated(source)
  }
  try {
    const detected = await lookAhead(ahead, naming)
    const stream = Readable.from(all(), { objectMode: false })
    const destroy = stream._destroy.bind(stream)
    // The source goes first, since the generator may be waiting for it.
    stream._destroy = (error, done) => void letGo().then(() => destroy(error, done), done)
    return { ...detected, stream }
  } catch (error) {
    await letGo()
    throw error
  } finally {
    ahead.release()
  }
}

/** Fails where the process has no room for the bytes, since load must not change a type. */
async function holdPast(ahead: Lookahead, limit: number): Promise<void> {
  if ((await ahead.readPast(limit)) === 'budget') throw heldUploads.refusal()
}

/** Reads no further than the sniffer asks. A container is the exception, since its index may be at its end. */
async function lookAhead(ahead: Lookahead, naming: Naming): Promise<DetectedType> {
  let failure: { error: unknown } | undefined
  async function read(offset: number, length: number): Promise<Buffer> {
    if (offset + length > LOOK_AHEAD) return Buffer.alloc(length)
    await holdPast(ahead, offset + length - 1).catch((error) => {
      failure ??= { error }
    })
    return readRange(bufferContent(ahead.held), offset, length)
  }
  await ahead.readPast(SNIFF_WINDOW_BYTES)
  const memo: Memo = {}
  const early = ahead.ended ? undefined : await detectIn({ size: Number.POSITIVE_INFINITY, read }, naming, memo)
  // The sniffer does without a read that fails, but the caller must not get a stream that lacks its end.
  if (failure) throw failure.error
  if (/^(zip|cfb)$/.test(String((memo.findings as Findings | undefined)?.container))) await holdPast(ahead, LOOK_AHEAD)
  return early && !ahead.ended ? early : detectIn(bufferContent(ahead.held), naming)
}

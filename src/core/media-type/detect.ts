// Implements two functions that an app calls before it stores bytes. `detectType` finds their media type, and
// `checkUpload` refuses an upload of the wrong type.
import type { Readable } from 'node:stream'
import { isAnyArrayBuffer, isUint8Array } from 'node:util/types'
import { checkOptions, either, oneOf, type Rule, type Rules } from '../../util/option-rules.ts'
import { isSeekable } from '../content/description.ts'
import { aMaxSize } from '../content/incoming.ts'
import { blobContent, bufferContent, isStream, streamContent } from '../content/sources.ts'
import type { AnyContent, ByteStream, OwnContent, StreamContent } from '../content/types.ts'
import { InvalidSource } from '../errors.ts'
import { anAllowList } from './allow-list.ts'
import { toStoredType } from './resolve.ts'
import { type DetectedType, Upload } from './upload.ts'

interface DetectOptions {
  /** The filename. It defaults to the name of the content or File. */
  name?: string | null
  /**
   * A Content-Type that was stored with the bytes. This type is checked against the bytes, as with the plugin's
   * `storedType: 'check'`. If the check passes, the result has that type and `from: 'stored'`.
   */
  stored?: string | null
}

/** The result of `detectType` if a stored type was given. */
type CheckedType = Omit<DetectedType, 'from'> & { from: DetectedType['from'] | 'stored' }
type Unchecked = DetectOptions & { stored?: undefined }

export interface CheckUploadOptions {
  /** The filename that the client gave. It defaults to the name of the content or File. */
  name?: string | null
  /**
   * The Content-Type that the client declared. It is used only if the bytes and the filename do not settle the type.
   */
  type?: string | null
  /** The types that are allowed, such as `['image/*', 'text/csv']`. Any other upload is refused with 415. */
  accept?: readonly string[]
  /**
   * The most bytes that the upload may have. A larger upload fails with 413, either at once or while its stream is
   * being read.
   */
  maxSize?: number
}

type Seekable = Uint8Array | ArrayBuffer | Blob | OwnContent
type Streamed = ByteStream | StreamContent

const aClaim: Rule = either(['a string', (value) => typeof value === 'string'], oneOf(null))
const UPLOAD_RULES: Rules<CheckUploadOptions> = { name: aClaim, type: aClaim, accept: anAllowList, maxSize: aMaxSize }

/**
 * Returns the type that the bytes and the name indicate. The content's own `type` is ignored; pass it as `stored` to
 * have it checked. Seekable content stays open.
 */
export function detectType(source: Seekable, options?: Unchecked): Promise<DetectedType>
/**
 * Returns the type of a stream. The returned `stream` has every byte, and must be read or destroyed instead of
 * `source`.
 */
export function detectType(source: Streamed, options?: Unchecked): Promise<DetectedType & { stream: Readable }>
export function detectType(
  source: Seekable | Streamed,
  options?: Unchecked,
): Promise<DetectedType & { stream?: Readable }>
export function detectType(source: Streamed, options: DetectOptions): Promise<CheckedType & { stream: Readable }>
export function detectType(
  source: Seekable | Streamed,
  options: DetectOptions,
): Promise<CheckedType & { stream?: Readable }>
export async function detectType(
  source: Seekable | Streamed,
  options?: DetectOptions,
): Promise<CheckedType & { stream?: Readable }> {
  const content = toContent('detectType', source)
  const stored = toStoredType(options?.stored, false)
  const naming = { names: [options?.name ?? content.name], check: stored && { stored, mayBecomeScript: true } }
  const upload = new Upload(content, source, { naming, encoding: content.encoding })
  const detect = async (): Promise<CheckedType> => {
    const { header, step } = await upload.resolveType()
    return step === 'stored' ? { type: header, from: 'stored' } : upload.detect()
  }
  if (isSeekable(content)) return detect()
  return { ...(await upload.stopOnFailure(detect)), stream: upload.toStream() }
}

/**
 * Checks an upload against `accept` and `maxSize`, using its first bytes. Rejects with a 415 if the type is not
 * allowed, or with a 413 if the upload is too large. The returned `stream` has every byte, and must be read or
 * destroyed instead of `body`. That stream fails if later bytes show that the upload is not allowed after all.
 */
export async function checkUpload(
  body: Seekable | Streamed,
  options: CheckUploadOptions = {},
): Promise<{ type: string; stream: Readable }> {
  const content = toContent('checkUpload', body)
  const { name, type, accept, maxSize } = options ?? {}
  const naming = { names: [name ?? content.name] }
  const upload = new Upload(content, body, { naming, maxSize, encoding: content.encoding })
  const { header } = await upload.stopOnFailure(() => {
    checkOptions(options, UPLOAD_RULES)
    upload.checkAnnouncedSize()
    return accept ? upload.admit(accept, type ?? content.type) : upload.resolveType()
  })
  return { type: header, stream: upload.toStream() }
}

function toContent(caller: string, source: Seekable | Streamed): AnyContent {
  if (isUint8Array(source)) return bufferContent(source)
  if (isAnyArrayBuffer(source)) return bufferContent(new Uint8Array(source))
  if (source instanceof Blob) return blobContent(source)
  if (isStream(source)) return streamContent(source)
  const { size, read, stream } = (source ?? {}) as { size?: unknown; read?: unknown; stream?: unknown }
  if (typeof (size === undefined ? stream : read) === 'function') return source as AnyContent
  throw new InvalidSource(`${caller} takes bytes, a Blob, content or a stream`)
}

// Defines what the `put` methods of the blob store and of buckets share: the options, their checks and the handling of
// the request body.
import { Readable } from 'node:stream'
import { isDate, isUint8Array } from 'node:util/types'
import { isAsyncIterable } from '../../core/content/bytes.ts'
import { aMaxSize } from '../../core/content/incoming.ts'
import { bufferContent } from '../../core/content/sources.ts'
import type { AnyContent, Awaitable, GivenMetadata } from '../../core/content/types.ts'
import { InvalidBody } from '../../core/errors.ts'
import { anAllowList } from '../../core/media-type/allow-list.ts'
import type { Naming } from '../../core/media-type/resolve.ts'
import { type DetectedType, Upload } from '../../core/media-type/upload.ts'
import { InvalidOption } from '../../util/errors.ts'
import { aFunction, checkOption, either, type Rule, type Rules } from '../../util/option-rules.ts'
import { ignore } from '../../util/waiting.ts'

export type PutBody = Uint8Array | string | AsyncIterable<Uint8Array | string>

export interface PutOptions extends GivenMetadata {
  /**
   * The types that may be stored. Any other upload is a 415, and changes nothing.
   * - A list such as `['image/*', 'text/csv']` works as in `checkUpload`. `type` is then only the client's claim.
   * - A function is called after the body has ended. It receives the type detected from the bytes and the name.
   */
  accept?: readonly string[] | ((upload: DetectedType & { size: number }) => Awaitable<boolean>)
  /** The most bytes that the body may have. A larger body is a 413, and changes nothing. */
  maxSize?: number
}

/** What `put` and `list` tell about a key. */
export interface BlobEntry {
  key: string
  sha256: string
  size: number
  type: string
}

const aHeaderValue: Rule = [
  'printable ASCII of at most 1024 characters',
  (value) => typeof value === 'string' && /^[ -~]{0,1024}$/.test(value),
]

/** Metadata is checked before it is stored. Otherwise a bad value would break every response that includes it. */
const RULES: Rules<Omit<PutOptions, 'type' | 'etag'>> = {
  accept: either(anAllowList, aFunction),
  maxSize: aMaxSize,
  name: ['a string of at most 1024 characters', (value) => typeof value === 'string' && value.length <= 1024],
  lastModified: ['a valid Date', (value) => isDate(value) && !Number.isNaN(value.getTime())],
  encoding: aHeaderValue,
  cacheControl: aHeaderValue,
  sha256: ['64 hex digits', (value) => typeof value === 'string' && /^[\da-f]{64}$/i.test(value)],
}

/** Checks `options`, and passes the body to `store` as an `Upload`. If either step fails, closes the body. */
export async function withUpload<Result>(
  key: string,
  body: PutBody,
  options: PutOptions,
  store: (upload: Upload, naming: Naming) => Promise<Result>,
): Promise<Result> {
  const naming = { names: [options.name ?? undefined, key] }
  const upload = new Upload(bodyContent(body), body, { naming, maxSize: options.maxSize, encoding: options.encoding })
  return upload.stopOnFailure(() => {
    for (const [name, rule] of Object.entries(RULES)) {
      const value = options[name as keyof PutOptions]
      if (value !== undefined && value !== null) checkOption(name, value, rule)
    }
    refuseMisspeltGuards(options)
    upload.checkAnnouncedSize()
    return store(upload, naming)
  })
}

/**
 * Throws if an option looks like a misspelling of `accept` or `maxSize`, such as `maxBytes`. Ignoring the option would
 * silently turn off that check on uploads. Other unknown options are allowed, so that an app can pass a database row as
 * the options.
 */
function refuseMisspeltGuards(options: PutOptions): void {
  for (const [name, value] of Object.entries(options)) {
    for (const [guard, spellings] of GUARD_SPELLINGS) {
      const isMeantAsGuard = name !== guard && options[guard] === undefined && spellings.test(name)
      if (isMeantAsGuard && RULES[guard][1](value)) throw new InvalidOption(name, `is unknown; use "${guard}"`)
    }
  }
}

const GUARD_SPELLINGS = [
  ['accept', /^(ac+e?pt(s|ed)?|allow(ed)?)(types)?$/i],
  ['maxSize', /^max(file)?(size|bytes)$/i],
] as const

/** Throws a 400 if the app gave a digest and the body's digest is different. */
export function checkDigest(sha256: string, options: PutOptions): void {
  if (options.sha256 && options.sha256.toLowerCase() !== sha256) {
    throw new InvalidBody(`its SHA-256 is ${sha256}, not the one given`)
  }
}

/**
 * Adds an `error` listener, so that a stream that fails before it is read cannot crash the process. The error is not
 * lost, because reading the stream throws it.
 */
export function holdErrors(body: PutBody): void {
  if (body instanceof Readable) body.on('error', ignore)
}

function bodyContent(body: PutBody): AnyContent {
  if (!isAsyncIterable(body)) return bufferContent(checkedChunk(body))
  holdErrors(body)
  return {
    async *stream() {
      for await (const chunk of body) yield checkedChunk(chunk)
    },
    close() {
      if (body instanceof Readable) body.destroy()
    },
  }
}

function checkedChunk(chunk: unknown): Uint8Array | string {
  if (typeof chunk === 'string' || isUint8Array(chunk)) return chunk
  throw new InvalidBody('it must be bytes, a string, or an async iterable of those')
}

// Reads a range of content or all of it, and builds new content from ranges of other content.
import { Readable } from 'node:stream'
import { isUint8Array } from 'node:util/types'
import { ABORT_REASON } from '../../util/waiting.ts'
import { InvalidSource } from '../errors.ts'
import { concatCopy, readAll, readBytes, readSpan, totalLength } from './bytes.ts'
import { originOf, withOrigin } from './description.ts'
import { bufferContent } from './sources.ts'
import type { AnyContent, Content, GivenMetadata, Metadata, OwnContent, ReadContext, Span } from './types.ts'

/** A span together with the content that it lies in. */
type ContentSpan = Span & { content: Content }

/** Reads `length` bytes of `content`, starting at `offset`, into a new Buffer. The content stays open. */
export async function readRange(
  content: OwnContent,
  offset: number,
  length: number,
  context: ReadContext = new AbortController(),
): Promise<Buffer> {
  const segment = toContentSpan(content, offset, length)
  return concatCopy(length === 0 ? [] : [await readBytes(segment.content, segment, context)])
}

/**
 * Returns a stream of all the bytes of `content`, as they are stored. The content is closed when the stream ends, fails
 * or is destroyed.
 */
export function toStream(content: AnyContent | OwnContent): Readable {
  const { size, read, stream } = (content ?? {}) as { size?: unknown; read?: unknown; stream?: unknown }
  if (typeof (size === undefined ? stream : read) !== 'function') throw new InvalidSource('toStream takes content')
  const reading = new AbortController()
  return closingStream(readAll(content as AnyContent, reading), async () => {
    reading.abort(ABORT_REASON)
    await content.close?.()
  })
}

/** Returns a stream of `chunks` that calls `close` when it ends, fails or is destroyed, even if it was never read. */
export function closingStream(chunks: AsyncIterable<Buffer>, close: (error: Error | null) => Promise<void>): Readable {
  const stream = Readable.from(chunks, { objectMode: false })
  const destroy = stream._destroy.bind(stream)
  // Call `close` before destroying the stream. Destroying waits for the `chunks` generator to end, and a generator that
  // is waiting for data cannot end until its source is closed.
  stream._destroy = (error, done) => {
    close(error).then(() => destroy(error, done), done)
  }
  return stream
}

/**
 * Returns content that consists of `length` bytes of `content`, starting at `offset`. Closing the result closes
 * `content`.
 */
export function sliceContent(content: OwnContent, offset: number, length: number, metadata?: GivenMetadata): Content {
  return compose([toContentSpan(content, offset, length)], metadata)
}

/** Returns content that consists of `parts`, one after another. Closing it closes all the parts. */
export function concatContent(parts: readonly (OwnContent | Uint8Array)[], metadata?: GivenMetadata): Content {
  const contents = parts.map((part) => (isUint8Array(part) ? bufferContent(part) : part))
  return compose(
    contents.map((content) => toContentSpan(content, 0, content?.size)),
    metadata,
  )
}

/** Checks that `content` is seekable and contains the range, and returns the two together. */
function toContentSpan(content: OwnContent, offset: number, length: number): ContentSpan {
  if (typeof content?.read !== 'function' || !Number.isSafeInteger(content.size)) {
    throw new InvalidSource('only content with "size" and "read" has ranges')
  }
  if (![offset, length].every((count) => Number.isSafeInteger(count) && count >= 0) || offset + length > content.size) {
    throw new InvalidSource(`${length} bytes from ${offset} on do not lie within its ${content.size}`)
  }
  return { content: content as Content, offset, length }
}

/**
 * Joins byte ranges of other content into one content. The result inherits only two things from its parts: the
 * Cache-Control directives `private` and `no-store`, and the fields `origin.untrusted` and `origin.seeking`. Other
 * metadata, such as an entity tag, would be wrong for the joined bytes.
 */
function compose(segments: ContentSpan[], metadata: GivenMetadata | undefined): Content {
  const parts = [...new Set(segments.map(({ content }) => content))]
  const origins = parts.map(originOf)
  const restrictions = ['private', 'no-store'].filter((directive) =>
    parts.some(({ cacheControl }) => cacheControl?.toLowerCase().includes(directive)),
  )
  const composed: Content = {
    ...(metadata as Metadata),
    cacheControl: metadata?.cacheControl ?? (restrictions.join(', ') || undefined),
    size: totalLength(segments),
    async *read(offset, length, context) {
      let start = 0
      for (const segment of segments) {
        const from = Math.max(offset - start, 0)
        const to = Math.min(offset + length - start, segment.length)
        const span = { offset: segment.offset + from, length: to - from }
        if (to > from) {
          for await (const batch of readSpan(segment.content, span, context)) yield* batch
        }
        start += segment.length
      }
    },
    async close() {
      await Promise.all(parts.map(async (part) => part.close?.()))
    },
  }
  return withOrigin(composed, {
    untrusted: origins.some(({ untrusted }) => untrusted) || undefined,
    seeking: origins.find(({ seeking }) => seeking)?.seeking,
  })
}

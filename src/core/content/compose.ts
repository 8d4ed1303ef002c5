// Makes bytes, or new content, out of stretches of other content.
import { isUint8Array } from 'node:util/types'
import { InvalidSource } from '../errors.ts'
import { concatCopy, readBytes, readSpan, totalLength } from './bytes.ts'
import { originOf, withOrigin } from './description.ts'
import { bufferContent } from './sources.ts'
import type { Content, GivenMetadata, Metadata, OwnContent, ReadContext, Span } from './types.ts'

type Stretch = Span & { content: Content }

/** Those bytes of `content` in a Buffer of the caller's own. The content stays open. */
export async function readRange(
  content: OwnContent,
  offset: number,
  length: number,
  context: ReadContext = new AbortController(),
): Promise<Buffer> {
  const stretch = stretchOf(content, offset, length)
  return concatCopy(length === 0 ? [] : [await readBytes(stretch.content, stretch, context)])
}

/** Part of `content`, which is closed with it. */
export function sliceContent(content: OwnContent, offset: number, length: number, metadata?: GivenMetadata): Content {
  return compose([stretchOf(content, offset, length)], metadata)
}

/** `parts` one after another. They are closed with it. */
export function concatContent(parts: readonly (OwnContent | Uint8Array)[], metadata?: GivenMetadata): Content {
  const contents = parts.map((part) => (isUint8Array(part) ? bufferContent(part) : part))
  return compose(
    contents.map((content) => stretchOf(content, 0, content?.size)),
    metadata,
  )
}

function stretchOf(content: OwnContent, offset: number, length: number): Stretch {
  if (typeof content?.read !== 'function' || !Number.isSafeInteger(content.size)) {
    throw new InvalidSource('only content with "size" and "read" has ranges')
  }
  if (![offset, length].every((count) => Number.isSafeInteger(count) && count >= 0) || offset + length > content.size) {
    throw new InvalidSource(`${length} bytes from ${offset} on do not lie within its ${content.size}`)
  }
  return { content: content as Content, offset, length }
}

/** What described a part is not true of the result. What restricted one still is. */
function compose(stretches: Stretch[], metadata: GivenMetadata | undefined): Content {
  const parts = [...new Set(stretches.map(({ content }) => content))]
  const origins = parts.map(originOf)
  const restrictions = ['private', 'no-store'].filter((directive) =>
    parts.some(({ cacheControl }) => cacheControl?.toLowerCase().includes(directive)),
  )
  const composed: Content = {
    ...(metadata as Metadata),
    cacheControl: metadata?.cacheControl ?? (restrictions.join(', ') || undefined),
    size: totalLength(stretches),
    async *read(offset, length, context) {
      let start = 0
      for (const stretch of stretches) {
        const [from, to] = [Math.max(offset - start, 0), Math.min(offset + length - start, stretch.length)]
        const span = { offset: stretch.offset + from, length: to - from }
        if (to > from) for await (const batch of readSpan(stretch.content, span, context)) yield* batch
        start += stretch.length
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

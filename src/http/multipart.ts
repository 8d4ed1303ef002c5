import { randomUUID } from 'node:crypto'
import type { Span } from '../content/types.ts'
import { formatContentRange } from './ranges.ts'

/** A body in order: framing bytes, and spans of the content. */
export type Piece = Buffer | Span

export interface Multipart {
  contentType: string
  pieces: Piece[]
}

/** Frames `spans` as multipart/byteranges (RFC 9110 section 14.6). No content can foresee the random boundary. */
export function frameParts(spans: Span[], size: number, type: string): Multipart {
  const boundary = randomUUID()
  const pieces = spans.flatMap((span, index) => {
    const fields = `Content-Type: ${type}\r\nContent-Range: ${formatContentRange(span, size)}\r\n`
    return [Buffer.from(`${index === 0 ? '' : '\r\n'}--${boundary}\r\n${fields}\r\n`, 'latin1'), span]
  })
  pieces.push(Buffer.from(`\r\n--${boundary}--\r\n`))
  return { contentType: `multipart/byteranges; boundary=${boundary}`, pieces }
}

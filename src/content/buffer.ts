import { BufferList, toBuffer, totalLength } from './bytes.ts'
import { withFastPath } from './fast-path.ts'
import type { Bytes, Content, Metadata } from './types.ts'

/** Content from memory. A list is served as one body, without joining or copying; do not change the bytes afterwards. */
export function bufferContent(
  bytes: string | Uint8Array | readonly (string | Uint8Array)[],
  metadata?: Metadata,
): Content {
  const buffers = (Array.isArray(bytes) ? bytes : [bytes]).map(toBuffer)
  const read = (offset: number, length: number): Bytes => BufferList.of(slice(buffers, offset, offset + length))
  return withFastPath({ ...metadata, size: totalLength(buffers), read }, { read, sniffCache: {} })
}

function slice(buffers: Buffer[], from: number, to: number): Buffer[] {
  const slices: Buffer[] = []
  let start = 0
  for (const buffer of buffers) {
    if (start >= to) break
    const part = buffer.subarray(Math.max(from - start, 0), to - start)
    if (part.length > 0) slices.push(part)
    start += buffer.length
  }
  return slices
}

/** Content from a Blob, with the name and date of a File. */
export function blobContent(blob: Blob & Partial<Pick<File, 'name' | 'lastModified'>>): Content {
  return {
    size: blob.size,
    type: blob.type,
    name: blob.name,
    lastModified: blob.lastModified === undefined ? undefined : new Date(blob.lastModified),
    read: async (offset, length) => new Uint8Array(await blob.slice(offset, offset + length).arrayBuffer()),
  }
}

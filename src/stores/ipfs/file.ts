import type { Chunks, ReadContext, Span } from '../../content/types.ts'
import { loadAhead } from './ahead.ts'
import type { Dag } from './dag.ts'
import { InvalidDag, OverLimit } from './errors.ts'
import type { FileNode, Link } from './nodes.ts'
import { SpareBuffers } from './spare-buffers.ts'

const DEEPEST_FILE = 32
const BLOCKS_AT_ONCE = 4
/** Each level holds its own blocks ahead, so a freakishly deep file gets none further down. */
const LEVELS_READ_AHEAD = 5

interface Part extends Link {
  /** What is wanted of it. */
  span: Span
}

/** A span of one node, which is wanted until `context` is aborted. */
interface Visit {
  node: FileNode
  span: Span
  context: ReadContext
}

/** The bytes of a span, from only those blocks that hold some of it. */
export function readFile(dag: Dag, top: Visit): Chunks {
  const spares = dag.isLong(top.span.length) ? new SpareBuffers() : undefined

  async function loadPart({ cid, size, span }: Part, context: ReadContext): Promise<Visit> {
    const node = await dag.load(cid, context, spares)
    // Else two ranges of one file could disagree on which byte is where.
    if (node.kind === 'file' && node.size === size) return { node, span, context }
    throw new InvalidDag(String(cid), `it is not the ${size} bytes of a file that its parent says`)
  }

  async function* walk({ node, span, context }: Visit, depth: number): AsyncGenerator<Uint8Array> {
    if (depth > DEEPEST_FILE) throw new OverLimit('The file', `${DEEPEST_FILE} levels of blocks`)
    if (span.offset < node.data.length) yield node.data.subarray(span.offset, span.offset + span.length)
    if (node.parts.length === 0) return
    const width = depth <= LEVELS_READ_AHEAD ? BLOCKS_AT_ONCE : 1
    for await (const part of loadAhead(partsIn(node, span), width, context, loadPart)) yield* walk(part, depth + 1)
  }

  return Object.assign(walk(top, 1), { recycle: (chunk: Uint8Array) => spares?.recycle(chunk) })
}

function* partsIn({ data, parts }: FileNode, { offset, length }: Span): Generator<Part> {
  let start = data.length
  for (const part of parts) {
    if (start >= offset + length) return
    const from = Math.max(offset - start, 0)
    const to = Math.min(offset + length - start, part.size)
    if (from < to) yield { ...part, span: { offset: from, length: to - from } }
    start += part.size
  }
}

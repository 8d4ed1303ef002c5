// Loads the nodes of a DAG, and reads a file from them.

import { LRUCache } from 'lru-cache'
import type { CID } from 'multiformats/cid'
import { toBuffer } from '../../core/content/bytes.ts'
import type { Chunks, Span } from '../../core/content/types.ts'
import { SingleFlight } from '../../util/single-flight.ts'
import { loadAhead, nextTurn } from '../../util/waiting.ts'
import { ReadWindow } from '../shared/window.ts'
import { type Blocks, getBlock, isVerifiable, LARGEST_BLOCK, LeafBuffers } from './blocks.ts'
import { InvalidDag, OverLimit } from './errors.ts'
import { checkCodec, decodeNode, type FileNode, type Link, RAW, type UnixFsNode } from './nodes.ts'

/** Nodes that are at hand need no I/O, and a few of them can describe terabytes. Others must get their turn. */
const LOADS_PER_TURN = 64
/** A longer read would only push all else out of the cache, and then its own start. */
const SHARE_OF_ONE_READ = 1 / 2

/** The verified nodes of a store, and the loads that are under way. Failures are not kept. */
export class NodeCache {
  readonly nodes: LRUCache<string, UnixFsNode>
  readonly loads = new SingleFlight<UnixFsNode>()

  constructor(size: number) {
    this.nodes = new LRUCache({ maxSize: Math.max(size, 1), sizeCalculation: ({ weight }) => weight })
  }
}

/** Loads nodes for one request. */
export class Dag {
  readonly #blocks: Blocks
  readonly #cache: NodeCache
  #loads = 0

  constructor(blocks: Blocks, cache: NodeCache) {
    this.#blocks = blocks
    this.#cache = cache
  }

  /** How many blocks the source may be asked for at once just now. */
  readonly parallel = (): number => this.#blocks.parallel?.() ?? BLOCKS_AT_ONCE

  /** How many blocks a long read is to have under way. It starts with a few, and widens only for a distant source. */
  openWindow(): ReadWindow {
    return new ReadWindow({ least: BLOCKS_AT_ONCE, most: this.parallel, partSize: LARGEST_BLOCK })
  }

  /** The bytes of one block, whatever its codec. */
  block(cid: CID, signal: AbortSignal | undefined): Promise<Buffer> {
    return getBlock(this.#blocks, cid, signal ?? new AbortController().signal)
  }

  /** Whether a read is too long for its leaves to be kept. */
  isLong(length: number): boolean {
    return length > this.#cache.nodes.maxSize * SHARE_OF_ONE_READ
  }

  /** `spares` are those of a long read. */
  async load(cid: CID, signal: AbortSignal | undefined, spares?: LeafBuffers): Promise<UnixFsNode> {
    checkCodec(cid)
    if (++this.#loads % LOADS_PER_TURN === 0) await nextTurn()
    const { nodes, loads } = this.#cache
    const id = toBuffer(cid.bytes).toString('latin1')
    const cached = nodes.get(id)
    if (cached) return cached
    if (spares && this.#blocks.getInto && cid.code === RAW && isVerifiable(cid)) {
      return decodeNode(cid, await this.#blocks.getInto(cid, spares))
    }

    const fetch = async (wanted: AbortSignal): Promise<UnixFsNode> =>
      decodeNode(cid, await getBlock(this.#blocks, cid, wanted))
    return loads.join(id, fetch, signal, (node) => {
      const isLeaf = node.kind === 'file' && node.parts.length === 0
      if (!isLeaf || !spares) nodes.set(id, node)
      return node
    })
  }
}

const DEEPEST_FILE = 32
const BLOCKS_AT_ONCE = 4
/** Each level holds its own blocks ahead, so a freakishly deep file gets none further down. */
const LEVELS_READ_AHEAD = 5

interface Part extends Link {
  /** What is wanted of it. */
  span: Span
}

/** A span of one node, which is wanted until `signal` is aborted. */
interface NodeSpan {
  node: FileNode
  span: Span
  signal: AbortSignal
}

/** The bytes of a span, from only those blocks that hold some of it. */
export function readFile(dag: Dag, top: NodeSpan): Chunks {
  const spares = dag.isLong(top.span.length) ? new LeafBuffers() : undefined

  const window = dag.openWindow()

  async function loadPart({ cid, size, span }: Part, signal: AbortSignal): Promise<NodeSpan> {
    const node = await dag.load(cid, signal, spares)
    // Else two ranges of one file could disagree on which byte is where.
    if (node.kind === 'file' && node.size === size) return { node, span, signal }
    throw new InvalidDag(String(cid), `it is not the ${size} bytes of a file that its parent says`)
  }

  async function* walk({ node, span, signal }: NodeSpan, depth: number): AsyncGenerator<Uint8Array> {
    if (depth > DEEPEST_FILE) throw new OverLimit('The file', `${DEEPEST_FILE} levels of blocks`)
    if (span.offset < node.data.length) yield node.data.subarray(span.offset, span.offset + span.length)
    if (node.parts.length === 0) return
    const hasLeaves = node.parts.every(({ size }) => size <= LARGEST_BLOCK)
    const width = (): number =>
      Math.min(window.width, depth > LEVELS_READ_AHEAD ? 1 : hasLeaves ? window.width : BLOCKS_AT_ONCE)
    for await (const part of loadAhead(partsIn(node, span), width, loadPart, signal)) yield* walk(part, depth + 1)
  }

  async function* paced(): AsyncGenerator<Uint8Array> {
    try {
      for await (const chunk of walk(top, 1)) {
        window.noteArrived(chunk.length)
        yield chunk
        window.noteAsked()
      }
    } finally {
      window.close()
    }
  }

  return Object.assign(paced(), { recycle: (chunk: Uint8Array) => spares?.recycle(chunk) })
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

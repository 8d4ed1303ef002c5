// Loads and caches the nodes of a UnixFS DAG (directed acyclic graph). It also reads a byte range of a file by walking
// the file's tree of blocks.

import { LRUCache } from 'lru-cache'
import type { CID } from 'multiformats/cid'
import { toBuffer } from '../../core/content/bytes.ts'
import type { Chunks, Span } from '../../core/content/types.ts'
import { SingleFlight } from '../../util/single-flight.ts'
import { loadAhead, nextTurn } from '../../util/waiting.ts'
import { ReadWindow } from '../shared/read-window.ts'
import { type Blocks, getBlock, isVerifiable, LeafBuffers, MAX_BLOCK_BYTES } from './blocks.ts'
import { InvalidDag, OverLimit } from './errors.ts'
import { checkCodec, decodeNode, type FileNode, type Link, RAW_CODEC, type UnixFsNode } from './nodes.ts'

/**
 * A request yields to the event loop each time it has loaded this many nodes. Otherwise it could starve other requests:
 * loading a cached node involves no I/O, and a few nodes that link to each other repeatedly can describe terabytes.
 */
const LOADS_PER_TURN = 64
/**
 * A read caches the file's data blocks (the leaves of its tree) only if the range being read is no larger than this
 * share of the cache. A longer read would evict everything else, and would then evict its own first blocks.
 */
const MAX_CACHE_SHARE_PER_READ = 1 / 2

/** Lets the requests to one store share its verified nodes and its loads in progress. Failures are not cached. */
export class NodeCache {
  readonly nodes: LRUCache<string, UnixFsNode>
  readonly loads = new SingleFlight<UnixFsNode>()

  constructor(size: number) {
    this.nodes = new LRUCache({ maxSize: Math.max(size, 1), sizeCalculation: ({ weight }) => weight })
  }
}

/** Fetches and decodes the blocks that one request needs, through the cache that all of the store's requests share. */
export class Dag {
  readonly #blocks: Blocks
  readonly #cache: NodeCache
  #loadCount = 0

  constructor(blocks: Blocks, cache: NodeCache) {
    this.#blocks = blocks
    this.#cache = cache
  }

  /** Returns how many blocks may currently be requested from the source in parallel. */
  readonly parallel = (): number => this.#blocks.parallel?.() ?? BASE_BLOCK_CONCURRENCY

  /**
   * Returns a `ReadWindow`, which decides how many blocks a long read fetches in parallel. The window starts with a few
   * blocks, and allows more only if the source has high latency.
   */
  openWindow(): ReadWindow {
    return new ReadWindow({ minWidth: BASE_BLOCK_CONCURRENCY, maxWidth: this.parallel, partSize: MAX_BLOCK_BYTES })
  }

  /** Returns the verified bytes of one block, whatever its codec, bypassing the cache. */
  block(cid: CID, signal: AbortSignal | undefined): Promise<Buffer> {
    return getBlock(this.#blocks, cid, signal ?? new AbortController().signal)
  }

  /**
   * Returns whether a read of `length` bytes would fill too much of the cache. Such a read must not cache its data
   * blocks.
   */
  isLongRead(length: number): boolean {
    return length > this.#cache.nodes.maxSize * MAX_CACHE_SHARE_PER_READ
  }

  /**
   * Returns the decoded node of a CID. A long read passes `leafBuffers`, a pool of reusable buffers. The file's data
   * blocks (leaves) are then not added to the cache.
   */
  async load(cid: CID, signal: AbortSignal | undefined, leafBuffers?: LeafBuffers): Promise<UnixFsNode> {
    checkCodec(cid)
    this.#loadCount++
    if (this.#loadCount % LOADS_PER_TURN === 0) await nextTurn()
    const { nodes, loads } = this.#cache
    const id = toBuffer(cid.bytes).toString('latin1')
    const cached = nodes.get(id)
    if (cached) return cached
    if (leafBuffers && this.#blocks.getInto && cid.code === RAW_CODEC && isVerifiable(cid)) {
      return decodeNode(cid, await this.#blocks.getInto(cid, leafBuffers))
    }

    const fetchNode = async (sharedSignal: AbortSignal): Promise<UnixFsNode> =>
      decodeNode(cid, await getBlock(this.#blocks, cid, sharedSignal))
    return loads.join(id, fetchNode, signal, (node) => {
      const isLeaf = node.kind === 'file' && node.parts.length === 0
      if (!isLeaf || !leafBuffers) nodes.set(id, node)
      return node
    })
  }
}

const MAX_FILE_DEPTH = 32
const BASE_BLOCK_CONCURRENCY = 4
/**
 * Only this many levels of a file's tree read ahead. Each level holds its own blocks in advance, so an abnormally deep
 * file would otherwise use too much memory.
 */
const MAX_READ_AHEAD_DEPTH = 5

/** A link to a child node of a file, together with the byte range to read from that child. */
interface Part extends Link {
  /** The wanted bytes, relative to the start of the child. */
  span: Span
}

/** A byte range to read from one node of a file. Aborting `signal` cancels the read. */
interface NodeSpan {
  node: FileNode
  span: Span
  signal: AbortSignal
}

/** Returns the bytes of a span of a file. It loads only the blocks that overlap the span. */
export function readUnixFsFile(dag: Dag, root: NodeSpan): Chunks {
  const leafBuffers = dag.isLongRead(root.span.length) ? new LeafBuffers() : undefined

  const window = dag.openWindow()

  async function loadPart({ cid, size, span }: Part, signal: AbortSignal): Promise<NodeSpan> {
    const node = await dag.load(cid, signal, leafBuffers)
    // Check the child's size against its parent's claim. Otherwise two ranges of one file could disagree about which
    // byte is where.
    if (node.kind === 'file' && node.size === size) return { node, span, signal }
    throw new InvalidDag(String(cid), `it is not the ${size} bytes of a file that its parent says`)
  }

  /** Yields the node's own bytes within the span, and then the bytes of its children, depth first. */
  async function* walkFileTree({ node, span, signal }: NodeSpan, depth: number): AsyncGenerator<Uint8Array> {
    if (depth > MAX_FILE_DEPTH) throw new OverLimit('The file', `${MAX_FILE_DEPTH} levels of blocks`)
    if (span.offset < node.data.length) yield node.data.subarray(span.offset, span.offset + span.length)
    if (node.parts.length === 0) return
    const hasLeaves = node.parts.every(({ size }) => size <= MAX_BLOCK_BYTES)
    const width = (): number => {
      if (depth > MAX_READ_AHEAD_DEPTH) return Math.min(window.width, 1)
      return hasLeaves ? window.width : Math.min(window.width, BASE_BLOCK_CONCURRENCY)
    }
    for await (const part of loadAhead(overlappingParts(node, span), width, loadPart, signal))
      yield* walkFileTree(part, depth + 1)
  }

  /**
   * Yields the file's chunks. It notifies `window` each time a chunk arrives and each time the reader asks for the next
   * chunk. `window` uses the timing of these events to decide how many blocks to fetch in parallel.
   */
  async function* pacedChunks(): AsyncGenerator<Uint8Array> {
    try {
      for await (const chunk of walkFileTree(root, 1)) {
        window.noteArrived(chunk.length)
        yield chunk
        window.noteRequested()
      }
    } finally {
      window.close()
    }
  }

  return Object.assign(pacedChunks(), { recycle: (chunk: Uint8Array) => leafBuffers?.recycle(chunk) })
}

/** Yields the children of a node that overlap a span, each with its share of the span. */
function* overlappingParts({ data, parts }: FileNode, { offset, length }: Span): Generator<Part> {
  let start = data.length
  for (const part of parts) {
    if (start >= offset + length) return
    const from = Math.max(offset - start, 0)
    const to = Math.min(offset + length - start, part.size)
    if (from < to) yield { ...part, span: { offset: from, length: to - from } }
    start += part.size
  }
}

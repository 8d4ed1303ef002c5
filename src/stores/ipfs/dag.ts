import { LRUCache } from 'lru-cache'
import type { CID } from 'multiformats/cid'
import { ignore, toBuffer } from '../../content/bytes.ts'
import { nextTurn } from '../../content/next-turn.ts'
import type { ReadContext } from '../../content/types.ts'
import { SharedCalls } from '../cached/shared-calls.ts'
import { type Blocks, getBlock, isVerifiable } from './blocks.ts'
import { checkCodec, decodeNode, RAW, type UnixFsNode } from './nodes.ts'
import type { SpareBuffers } from './spare-buffers.ts'

/** Nodes that are at hand need no I/O, and a few of them can describe terabytes. Others must get their turn. */
const LOADS_PER_TURN = 64
/** A longer read would only push all else out of the cache, and then its own start. */
const SHARE_OF_ONE_READ = 1 / 2

/** The verified nodes of a store, and the loads that are under way. Failures are not kept. */
export class NodeCache {
  readonly nodes: LRUCache<string, UnixFsNode>
  readonly loads = new SharedCalls<UnixFsNode>(ignore)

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

  /** Whether a read is too long for its leaves to be kept. */
  isLong(length: number): boolean {
    return length > this.#cache.nodes.maxSize * SHARE_OF_ONE_READ
  }

  /** `spares` are those of a long read. */
  async load(cid: CID, context: Partial<ReadContext>, spares?: SpareBuffers): Promise<UnixFsNode> {
    checkCodec(cid)
    if (++this.#loads % LOADS_PER_TURN === 0) await nextTurn()
    const { nodes, loads } = this.#cache
    const id = toBuffer(cid.bytes).toString('latin1')
    const cached = nodes.get(id)
    if (cached) return cached
    if (spares && this.#blocks.getInto && cid.code === RAW && isVerifiable(cid)) {
      return decodeNode(cid, await this.#blocks.getInto(cid, spares))
    }

    const fetch = async (signal: AbortSignal): Promise<UnixFsNode> =>
      decodeNode(cid, await getBlock(this.#blocks, cid, { signal }))
    return loads.join(id, fetch, context, (node) => {
      const isLeaf = node.kind === 'file' && node.parts.length === 0
      if (!isLeaf || !spares) nodes.set(id, node)
      return node
    })
  }
}

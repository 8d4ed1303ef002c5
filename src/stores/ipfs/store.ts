import type { CID } from 'multiformats/cid'
import { foundFolder, notFound } from '../../content/description.ts'
import type { BrowseContext, Content, FolderEntry, OpenContext, StoreContext } from '../../content/types.ts'
import { InvalidOption } from '../../errors.ts'
import type { BlockSource } from './blocks.ts'
import { blockstoreSource } from './blockstore.ts'
import { carSource } from './car.ts'
import { Dag, NodeCache } from './dag.ts'
import { OverLimit } from './errors.ts'
import { readFile } from './file.ts'
import { findEntry } from './folder.ts'
import { gatewaySource } from './gateways.ts'
import { parseCid, parseKey } from './keys.ts'
import { listFolder } from './listing.ts'
import type { UnixFsNode } from './nodes.ts'
import type { IpfsStoreOptions } from './options.ts'

const DEFAULT_CACHE_SIZE = 32 * 1024 * 1024
const DEEPEST_PATH = 256
/** Without `public`, which would let shared caches keep what an app serves only with Authorization. */
const IMMUTABLE = 'max-age=31536000, immutable'
/** The empty identity CID, which a CAR names where it has no root to name. */
const NO_ROOT = 'bafkqaaa'

interface Found {
  dag: Dag
  cid: CID
  node: UnixFsNode
  name: string | undefined
  immutable: boolean
  untrusted: boolean
}

/** The store behind `ipfsStore`, in a module that is loaded only once the peers are known to be there. */
export class UnixFsStore {
  readonly #source: BlockSource
  readonly #cache: NodeCache
  readonly #root: CID | undefined

  /** `cars` are the absolute paths of the option `car`. */
  constructor(options: IpfsStoreOptions, cars: string[]) {
    const { car: _, gateways, blockstore, root, cacheSize = DEFAULT_CACHE_SIZE, ...originOptions } = options
    this.#root = root === undefined ? undefined : parseCid(String(root))
    if (root !== undefined && !this.#root) throw new InvalidOption('root', 'must be a CID')
    this.#cache = new NodeCache(cacheSize)
    if (gateways) this.#source = gatewaySource([gateways].flat(), originOptions)
    else if (blockstore) this.#source = blockstoreSource(blockstore, options.firstByteTimeout)
    else this.#source = carSource(cars)
  }

  async open(key: string, context: OpenContext = {}): Promise<Content | undefined> {
    const found = await this.#find(key, context)
    if (!found) return undefined
    const { dag, cid, node, name, immutable, untrusted } = found
    if (node.kind === 'folder') return foundFolder('plain', context)
    return {
      size: node.size,
      name,
      etag: `"${cid}"`,
      cacheControl: immutable ? IMMUTABLE : undefined,
      mayHaveGaps: true,
      untrusted,
      read: (offset, length, reading) => readFile(dag, { node, span: { offset, length }, context: reading }),
      close() {},
    }
  }

  async browse(folder: string, context: BrowseContext = {}): Promise<AsyncIterable<FolderEntry> | undefined> {
    if (folder !== '' && !/[^/]\/$/.test(folder)) return undefined
    const found = await this.#find(folder.slice(0, -1), context)
    return found?.node.kind === 'folder' ? listFolder(found.dag, found.node, context) : undefined
  }

  async close(): Promise<void> {
    this.#cache.nodes.clear()
    await this.#source.close?.()
  }

  async #find(key: string, context: StoreContext): Promise<Found | undefined> {
    const path = context.encodedSlash ? undefined : parseKey(key)
    if (!path) return undefined
    const blocks = await this.#source.open(context.log)
    const start = path.cid ?? this.#root ?? onlyRoot(blocks.roots)
    if (!start) return notFound(key, 'the store has no root, so a key must start with ipfs/<cid>', context)

    const dag = new Dag(blocks, this.#cache)
    const end = await follow(dag, start, path.names, context)
    // Even beside a CAR, a stranger can write a page, or a folder that renames a file, into an identity CID.
    const untrusted = ![this.#root, ...blocks.roots].some((root) => root && isSameNode(root, start))
    return end && { ...end, dag, name: path.names.at(-1), immutable: path.cid !== undefined, untrusted }
  }
}

async function follow(
  dag: Dag,
  start: CID,
  names: string[],
  context: StoreContext,
): Promise<Pick<Found, 'cid' | 'node'> | undefined> {
  let cid = start
  let node = await dag.load(cid, context)
  for (const [depth, name] of names.entries()) {
    if (depth === DEEPEST_PATH) throw new OverLimit('The path', `${DEEPEST_PATH} names`)
    const link = node.kind === 'folder' ? await findEntry(dag, node, name, context) : undefined
    if (!link) return undefined
    cid = link.cid
    node = await dag.load(cid, context)
  }
  return { cid, node }
}

function onlyRoot(roots: CID[]): CID | undefined {
  const [first, ...others] = roots.filter((root) => String(root) !== NO_ROOT)
  return first && others.every((other) => isSameNode(first, other)) ? first : undefined
}

function isSameNode(a: CID, b: CID): boolean {
  return a === b || a.toV1().equals(b.toV1())
}

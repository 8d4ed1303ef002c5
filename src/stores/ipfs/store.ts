import { bases } from 'multiformats/basics'
import { CID, type MultibaseDecoder } from 'multiformats/cid'
import { withOrigin } from '../../core/content/description.ts'
import { folderMarker, logNotFound } from '../../core/content/keys.ts'
import { bufferContent } from '../../core/content/sources.ts'
import type { BrowseContext, Content, FolderEntry, OpenContext, StoreContext } from '../../core/content/types.ts'
import { InvalidOption } from '../../util/errors.ts'
import { type BlockSource, blockstoreSource } from './blocks.ts'
import { carSource } from './car.ts'
import { Dag, NodeCache, readFile } from './dag.ts'
import { InvalidCid, OverLimit } from './errors.ts'
import { findEntry, isName, listFolder } from './folder.ts'
import { gatewaySource } from './gateways.ts'
import { type IpfsStoreOptions, RAW_TYPE } from './options.ts'

const DEFAULT_CACHE_SIZE = 32 * 1024 * 1024
const DEEPEST_PATH = 256
/** Without `public`, which would let shared caches keep what an app serves only with Authorization. */
const IMMUTABLE = 'max-age=31536000, immutable'
/** The empty identity CID, which a CAR names where it has no root to name. */
const NO_ROOT = 'bafkqaaa'

/** The block that a key leads to. */
interface Found {
  dag: Dag
  cid: CID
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
    const isRaw = context.variant === 'raw'
    const found = key !== '' && (await this.#find(isRaw ? key.replace(/\/$/, '') : key, context))
    if (!found) return undefined
    const { dag, cid, name, immutable, untrusted } = found
    const cacheControl = immutable ? IMMUTABLE : undefined
    const headers = immutable ? { vary: 'Accept' } : undefined
    if (isRaw) {
      // The encoding says that no precompressed copy may stand in for these bytes.
      const metadata = { type: RAW_TYPE, encoding: 'identity', name: `${cid}.bin`, etag: `"${cid}.raw"`, cacheControl }
      return withOrigin(bufferContent(await dag.block(cid, context.signal), metadata), {
        disposition: 'attachment',
        headers,
      })
    }
    const node = await dag.load(cid, context.signal)
    if (node.kind === 'folder') return folderMarker('plain', context)
    const content: Content = {
      size: node.size,
      name,
      etag: `"${cid}"`,
      cacheControl,
      read: (offset, length, { signal }) => readFile(dag, { node, span: { offset, length }, signal }),
      close() {},
    }
    content.read.anyLength = true
    content.read.parallel = dag.parallel
    return withOrigin(content, { seeking: 'gaps', untrusted, headers })
  }

  async browse(folder: string, context: BrowseContext = {}): Promise<AsyncIterable<FolderEntry> | undefined> {
    if (folder !== '' && !/[^/]\/$/.test(folder)) return undefined
    const found = await this.#find(folder.slice(0, -1), context)
    const node = await found?.dag.load(found.cid, context.signal)
    return found && node?.kind === 'folder' ? listFolder(found.dag, node, context) : undefined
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
    if (!start) return logNotFound(key, 'the store has no root, so a key must start with ipfs/<cid>', context)

    const dag = new Dag(blocks, this.#cache)
    const cid = await follow(dag, start, path.names, context.signal)
    // Even beside a CAR, a stranger can write a page, or a folder that renames a file, into an identity CID.
    const untrusted = ![this.#root, ...blocks.roots].some((root) => root && isSameNode(root, start))
    return cid && { cid, dag, name: path.names.at(-1), immutable: path.cid !== undefined, untrusted }
  }
}

async function follow(
  dag: Dag,
  start: CID,
  names: string[],
  signal: AbortSignal | undefined,
): Promise<CID | undefined> {
  let cid = start
  for (const [depth, name] of names.entries()) {
    if (depth === DEEPEST_PATH) throw new OverLimit('The path', `${DEEPEST_PATH} names`)
    const node = await dag.load(cid, signal)
    const link = node.kind === 'folder' ? await findEntry(dag, node, name, signal) : undefined
    if (!link) return undefined
    cid = link.cid
  }
  return cid
}

function onlyRoot(roots: CID[]): CID | undefined {
  const [first, ...others] = roots.filter((root) => String(root) !== NO_ROOT)
  return first && others.every((other) => isSameNode(first, other)) ? first : undefined
}

function isSameNode(a: CID, b: CID): boolean {
  return a === b || a.toV1().equals(b.toV1())
}

/** Decoding base 58 takes quadratic time. */
const LONGEST_CID = 512

export interface IpfsPath {
  /** Absent for a path under the store's root. */
  cid: CID | undefined
  names: string[]
}

function parseCid(text: string): CID | undefined {
  if (text.length > LONGEST_CID) return undefined
  const base = Object.values(bases).find(({ prefix }) => text.startsWith(prefix))
  try {
    return CID.parse(text, base?.decoder as MultibaseDecoder<string> | undefined)
  } catch {
    return undefined
  }
}

/** `undefined` for a key that nothing can have. The empty key is the root. */
function parseKey(key: string): IpfsPath | undefined {
  const names = key === '' ? [] : key.split('/')
  if (!names.every(isName)) return undefined
  const [namespace, text, ...rest] = names
  if (namespace !== 'ipfs' || text === undefined) return { cid: undefined, names }
  const cid = parseCid(text)
  if (cid) return { cid, names: rest }
  // The plugin looks for `<key>.html` and `<key>.br` by itself, which must not fail a request for a good CID.
  if (rest.length === 0 && parseCid(text.replace(/\..*/s, ''))) return undefined
  throw new InvalidCid()
}

// Implements the IPFS store. It resolves a key to a CID by walking UnixFS folders, and returns the file, the listing or
// the raw block at that CID.

import { bases } from 'multiformats/basics'
import { CID, type MultibaseDecoder } from 'multiformats/cid'
import { withOrigin } from '../../core/content/description.ts'
import { folderMarker, logNotFound } from '../../core/content/keys.ts'
import { bufferContent } from '../../core/content/sources.ts'
import type { BrowseContext, Content, FolderEntry, OpenContext, StoreContext } from '../../core/content/types.ts'
import { InvalidOption } from '../../util/errors.ts'
import { type BlockSource, blockstoreSource } from './blocks.ts'
import { carSource } from './car.ts'
import { Dag, NodeCache, readUnixFsFile } from './dag.ts'
import { InvalidCid, OverLimit } from './errors.ts'
import { findEntry, isEntryName, listUnixFsFolder } from './folder.ts'
import { gatewaySource } from './gateways.ts'
import { type IpfsStoreOptions, RAW_TYPE } from './options.ts'

const DEFAULT_CACHE_BYTES = 32 * 1024 * 1024
const MAX_PATH_DEPTH = 256
/**
 * The Cache-Control of content that is addressed by CID. It omits `public`, because that directive would let shared
 * caches store content that an app serves only to requests with Authorization.
 */
const IMMUTABLE_CACHE_CONTROL = 'max-age=31536000, immutable'
/** The CID of zero inline bytes. A CAR file that has no root lists this CID as a placeholder. */
const PLACEHOLDER_ROOT = 'bafkqaaa'

/** The result of following a key's path: the CID at its end, and what is known about the content there. */
interface ResolvedKey {
  dag: Dag
  cid: CID
  name: string | undefined
  /** Whether the key itself names a CID, so that its content can never change. */
  isImmutable: boolean
  /**
   * Whether the path starts at a CID that is not one of the store's roots. If so, anyone may have written the content.
   */
  untrusted: boolean
}

/** The store behind `ipfsStore`. Its module is loaded only after the peer dependencies are known to be installed. */
export class UnixFsStore {
  readonly #source: BlockSource
  readonly #cache: NodeCache
  readonly #root: CID | undefined

  /** `carPaths` holds the absolute paths of the files in the `car` option. */
  constructor(options: IpfsStoreOptions, carPaths: string[]) {
    const { car: _, gateways, blockstore, root, cacheSize = DEFAULT_CACHE_BYTES, ...originOptions } = options
    this.#root = root === undefined ? undefined : parseCid(String(root))
    if (root !== undefined && !this.#root) throw new InvalidOption('root', 'must be a CID')
    this.#cache = new NodeCache(cacheSize)
    if (gateways) this.#source = gatewaySource([gateways].flat(), originOptions)
    else if (blockstore) this.#source = blockstoreSource(blockstore, options.firstByteTimeout)
    else this.#source = carSource(carPaths)
  }

  async open(key: string, context: OpenContext = {}): Promise<Content | undefined> {
    const isRaw = context.variant === 'raw'
    if (key === '') return undefined
    const found = await this.#resolveKey(isRaw ? key.replace(/\/$/, '') : key, context)
    if (!found) return undefined
    const { dag, cid, name, isImmutable, untrusted } = found
    const cacheControl = isImmutable ? IMMUTABLE_CACHE_CONTROL : undefined
    const headers = isImmutable ? { vary: 'Accept' } : undefined
    if (isRaw) {
      // Set `encoding` explicitly. Otherwise the plugin could serve a precompressed copy instead of the raw block.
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
      read: (offset, length, { signal }) => readUnixFsFile(dag, { node, span: { offset, length }, signal }),
      close() {},
    }
    content.read.anyLength = true
    content.read.parallel = dag.parallel
    return withOrigin(content, { seeking: 'gaps', untrusted, headers })
  }

  async browse(folder: string, context: BrowseContext = {}): Promise<AsyncIterable<FolderEntry> | undefined> {
    if (folder !== '' && !/[^/]\/$/.test(folder)) return undefined
    const found = await this.#resolveKey(folder.slice(0, -1), context)
    if (!found) return undefined
    const node = await found.dag.load(found.cid, context.signal)
    return node.kind === 'folder' ? listUnixFsFolder(found.dag, node, context) : undefined
  }

  async close(): Promise<void> {
    this.#cache.nodes.clear()
    await this.#source.close?.()
  }

  /** Resolves a key to a CID, or returns `undefined` if the key leads nowhere. */
  async #resolveKey(key: string, context: StoreContext): Promise<ResolvedKey | undefined> {
    const path = context.encodedSlash ? undefined : parseIpfsKey(key)
    if (!path) return undefined
    const blocks = await this.#source.open(context.log)
    const start = path.cid ?? this.#root ?? onlyRoot(blocks.roots)
    if (!start) return logNotFound(key, 'the store has no root, so a key must start with ipfs/<cid>', context)

    const dag = new Dag(blocks, this.#cache)
    const cid = await resolveUnixFsPath(dag, start, path.names, context.signal)
    // Trust a path only if it starts at the `root` option or at a root of a CAR file. Even a store that serves only
    // local CAR files needs this check, because an identity CID embeds its content in the CID itself. Anyone can thus
    // craft a URL that holds an HTML page, or a folder that links to a stored file under another name.
    const untrusted = ![this.#root, ...blocks.roots].some((root) => root && isSameNode(root, start))
    return cid && { cid, dag, name: path.names.at(-1), isImmutable: path.cid !== undefined, untrusted }
  }
}

/** Follows `names` down from the folder `start`, and returns the CID at the end of the path if it exists. */
async function resolveUnixFsPath(
  dag: Dag,
  start: CID,
  names: string[],
  signal: AbortSignal | undefined,
): Promise<CID | undefined> {
  let cid = start
  for (const [depth, name] of names.entries()) {
    if (depth === MAX_PATH_DEPTH) throw new OverLimit('The path', `${MAX_PATH_DEPTH} names`)
    const node = await dag.load(cid, signal)
    const link = node.kind === 'folder' ? await findEntry(dag, node, name, signal) : undefined
    if (!link) return undefined
    cid = link.cid
  }
  return cid
}

/**
 * Returns the only distinct CID in `roots`, ignoring placeholders. Returns `undefined` if there are none or several.
 */
function onlyRoot(roots: CID[]): CID | undefined {
  const [first, ...others] = roots.filter((root) => String(root) !== PLACEHOLDER_ROOT)
  return first && others.every((other) => isSameNode(first, other)) ? first : undefined
}

/** Compares two CIDs regardless of their CID version. */
function isSameNode(a: CID, b: CID): boolean {
  return a === b || a.toV1().equals(b.toV1())
}

/** Bounds the length of a CID in text, because decoding base58 takes quadratic time. */
const MAX_CID_LENGTH = 512

export interface IpfsPath {
  /** The CID at which the path starts. It is `undefined` for a path under the store's root. */
  cid: CID | undefined
  names: string[]
}

/** Parses a CID in any multibase encoding, or returns `undefined` if the text is not a CID. */
function parseCid(text: string): CID | undefined {
  if (text.length > MAX_CID_LENGTH) return undefined
  const base = Object.values(bases).find(({ prefix }) => text.startsWith(prefix))
  try {
    return CID.parse(text, base?.decoder as MultibaseDecoder<string> | undefined)
  } catch {
    return undefined
  }
}

/**
 * Splits a key into its CID and the names after it. The empty key is the root. Returns `undefined` for a key that no
 * entry can have, and throws if what follows `ipfs/` is not a CID.
 */
function parseIpfsKey(key: string): IpfsPath | undefined {
  const names = key === '' ? [] : key.split('/')
  if (!names.every(isEntryName)) return undefined
  const [namespace, text, ...rest] = names
  if (namespace !== 'ipfs' || text === undefined) return { cid: undefined, names }
  const cid = parseCid(text)
  if (cid) return { cid, names: rest }
  // Treat a key such as `ipfs/<cid>.html` as missing instead of throwing. The plugin itself appends `.html` or `.br` to
  // a requested key to look for alternatives, and an error here would fail the request for the valid CID.
  if (rest.length === 0 && parseCid(text.replace(/\..*/s, ''))) return undefined
  throw new InvalidCid()
}

// The entry of fastify-serve-content/ipfs. It imports no optional peer itself, so that it can say which are missing.
import { statSync } from 'node:fs'
import { resolve } from 'node:path'
import type { CID } from 'multiformats/cid'
import { identified } from '../../content/keys.ts'
import type { Awaitable, BrowseContext, Content, FolderEntry, OpenContext, Store } from '../../content/types.ts'
import { toPath } from '../../disk/file.ts'
import { InvalidOption } from '../../errors.ts'
import { aCount, aPath, checkOptions, isRecord, oneOrMore, type Rule, type Rules } from '../../option-rules.ts'
import { anHttpUrl, ORIGIN_RULES } from '../http/options.ts'
import type { HttpStoreOptions } from '../http/store.ts'
import { MissingPeers } from './errors.ts'
import type { UnixFsStore } from './store.ts'

interface IpfsStore extends Store {
  /** `key` is `ipfs/<cid>/<path>`, or else a path under the root. */
  open(key: string, context?: OpenContext): Promise<Content | undefined>
  browse(folder: string, context?: BrowseContext): Promise<AsyncIterable<FolderEntry> | undefined>
  close(): Promise<void>
}

const PEERS = ['ipfs-unixfs-exporter', '@ipld/car', 'multiformats']

/** UnixFS files and folders, of which every block is checked against its CID. */
export function ipfsStore(options: IpfsStoreOptions): IpfsStore {
  checkIpfsOptions(options)
  if (!PEERS.every(isInstalled)) throw new MissingPeers(PEERS.join(' '))
  const cars = [options.car ?? []].flat().map(locateCar)
  let loading: Promise<UnixFsStore> | undefined
  const load = (): Promise<UnixFsStore> => {
    loading ??= import('./store.ts').then(({ UnixFsStore }) => new UnixFsStore(options, cars))
    return loading
  }
  return identified<IpfsStore>(idOf(options, cars), {
    open: async (key, context) => (await load()).open(key, context),
    browse: async (folder, context) => (await load()).browse(folder, context),
    async close() {
      const store = await loading?.catch(() => undefined)
      await store?.close()
    },
  })
}

function isInstalled(name: string): boolean {
  try {
    return Boolean(import.meta.resolve(name))
  } catch {
    return false
  }
}

function locateCar(car: string | URL): string {
  const path = resolve(toPath(car))
  if (statSync(path, { throwIfNoEntry: false })?.isFile()) return path
  throw new InvalidOption('car', `must be a file, and ${path} is none`)
}

/** All gateways serve the same content, so a cache on disk outlasts a change of them. */
function idOf({ gateways, root = '' }: IpfsStoreOptions, cars: string[]): string {
  if (gateways) return `ipfs://${root}`
  return cars.length > 0 ? `ipfs+car://${root}?${cars.map(encodeURIComponent).join('&')}` : `ipfs+blockstore://${root}`
}

/** What is used of an interface-blockstore. Up to its version 5, `get` gave the block in one piece. */
export interface Blockstore {
  get(
    cid: CID,
    options: { signal: AbortSignal },
  ): Awaitable<Uint8Array | Iterable<Uint8Array> | AsyncIterable<Uint8Array>>
}

/** One of `car`, `gateways` and `blockstore` is needed. The options of `httpStore` apply to every gateway. */
export interface IpfsStoreOptions extends HttpStoreOptions {
  /** A CAR file, or several that hold the blocks together. */
  car?: string | URL | (string | URL)[]
  /** Trustless gateways, tried in turn. */
  gateways?: string | URL | (string | URL)[]
  /** It has `firstByteTimeout` for each block. You close it. */
  blockstore?: Blockstore
  /** The folder of all keys that do not start with `ipfs/`. Default: the only root of the CAR files. */
  root?: string | CID
  /** The memory for verified blocks, in bytes. Default 32 MiB. */
  cacheSize?: number
}

const SOURCES = ['car', 'gateways', 'blockstore'] as const
/** Only the shape, since the library that parses a CID is loaded later. */
const CID_SHAPE = /^(?:Qm[a-zA-Z\d]{44}|(?:ba|BA|f01|F01|k|z)[a-zA-Z\d]{6,})$/

const aCid: Rule = ['a CID', (value) => CID_SHAPE.test(String(value))]

const RULES: Rules<IpfsStoreOptions> = {
  car: oneOrMore(aPath),
  gateways: oneOrMore(anHttpUrl),
  blockstore: ['an object with a get(cid) method', (value) => isRecord(value) && typeof value.get === 'function'],
  root: aCid,
  cacheSize: aCount,
  ...ORIGIN_RULES,
}

export function checkIpfsOptions(options: IpfsStoreOptions): void {
  checkOptions(options, RULES)
  const [source, another] = SOURCES.filter((name) => options[name] !== undefined)
  if (!source) throw new InvalidOption('car', 'or "gateways" or "blockstore" is needed')
  if (another) throw new InvalidOption(another, `cannot be used with "${source}"`)
  if ([options[source]].flat().length === 0) throw new InvalidOption(source, 'must not be an empty list')
}

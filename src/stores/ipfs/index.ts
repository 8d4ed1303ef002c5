// The entry of fastify-serve-content/ipfs. It imports no optional peer itself, so that it can say which are missing.

import { statSync } from 'node:fs'
import { resolve } from 'node:path'
import { withId } from '../../core/content/keys.ts'
import type { BrowseContext, Content, FolderEntry, OpenContext, Store } from '../../core/content/types.ts'
import { parseWeights } from '../../core/http/negotiation.ts'
import { InvalidOption } from '../../util/errors.ts'
import { toPath } from '../shared/file.ts'
import { FormatRefused, MissingPeers, WorkerRefused } from './errors.ts'
import { checkIpfsOptions, type IpfsStoreOptions, RAW_TYPE } from './options.ts'
import type { UnixFsStore } from './store.ts'

export type { IpfsStoreOptions }

interface IpfsStore extends Store {
  /** `key` is `ipfs/<cid>/<path>`, or else a path under the root. */
  open(key: string, context?: OpenContext): Promise<Content | undefined>
  browse(folder: string, context?: BrowseContext): Promise<AsyncIterable<FolderEntry> | undefined>
  close(): Promise<void>
}

const OTHER_FORMATS = /^application\/vnd\.(ipld|ipfs)\./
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
  return withId<IpfsStore>(idOf(options, cars), {
    open: async (key, context) => (await load()).open(key, context),
    browse: async (folder, context) => (await load()).browse(folder, context),
    variantOf: formatOf,
    // The block of a folder may be asked for with its slash.
    folderPages: true,
    async close() {
      const store = await loading?.catch(() => undefined)
      await store?.close()
    },
  })
}

/** `'raw'` for a request that wants the block itself. Keys under the root belong to a site, whose queries are its own. */
const formatOf: Store['variantOf'] = (key, { query, headers }) => {
  if (!key.startsWith('ipfs/')) return undefined
  // Its scope would be every other CID.
  if (headers['service-worker'] === 'script' && /^ipfs\/[^/]+$/.test(key)) throw new WorkerRefused()
  const format = new URLSearchParams(query).get('format')
  if (format && format !== 'raw') throw new FormatRefused()
  const accepted = [...parseWeights(headers.accept)].filter(([, weight]) => weight > 0).map(([type]) => type)
  if (format || accepted.includes(RAW_TYPE)) return 'raw'
  if (accepted.length > 0 && accepted.every((type) => OTHER_FORMATS.test(type)))
    throw Object.assign(new FormatRefused(), { statusCode: 406 })
  return undefined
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

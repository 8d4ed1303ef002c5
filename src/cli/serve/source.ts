// Opens the source that the command line names.

import { statSync } from 'node:fs'
import { blobStore, directoryStore, type Store } from '../../index.ts'
import type { IpfsStoreOptions } from '../../stores/ipfs/index.ts'
import { displayUrl, UsageError } from '../arguments.ts'
import { withCache } from './cache.ts'
import type { Config } from './config.ts'
import type { SourceKind } from './flags.ts'
import { openBucket, openHttp, originOptions } from './origin.ts'

export interface OpenSource {
  store: Store
  /** For the line that says what is being served. */
  description: string
  kind: SourceKind
}

export async function openSource(config: Config): Promise<OpenSource> {
  const { source } = config
  const scheme = /^([a-z][a-z\d]+):\/\//i.exec(source)?.[1]?.toLowerCase()
  if (!scheme)
    return isCar(source) ? { store: await openCar(config), description: source, kind: 'car' } : openLocal(config)
  if (scheme === 's3') return { store: withCache(await openBucket(config), config), description: source, kind: 's3' }
  if (scheme === 'ipfs')
    return { store: withCache(await openGateways(config), config), description: source, kind: 'ipfs' }
  if (scheme === 'http' || scheme === 'https') {
    return { store: withCache(await openHttp(config), config), description: displayUrl(source), kind: 'http' }
  }
  throw new UsageError(`a URL must be http://, https://, s3:// or ipfs://, not ${scheme}://`)
}

/** A blob store is told from a folder by its marker. */
function openLocal({ source, cacheSize, followLinks, threadPool }: Config): OpenSource {
  const limits = { cacheSize, inlineReads: !threadPool }
  const stats = statSync(source, { throwIfNoEntry: false })
  if (!stats?.isDirectory()) throw new Error(stats ? `${source} is not a folder` : `there is no folder ${source}`)
  try {
    return {
      store: blobStore(source, { ...limits, create: false }),
      description: `the blob store ${source}`,
      kind: 'blobs',
    }
  } catch (error) {
    if ((error as { code?: string }).code !== 'FST_CONTENT_NOT_A_STORE') throw error
    return {
      store: directoryStore(source, { ...limits, allowOutsideLinks: followLinks }),
      description: source,
      kind: 'folder',
    }
  }
}

/** The empty file, which lies in its own CID and so needs no block. */
const PROBE = 'ipfs/bafkqaaa'

/** A folder may have such a name too. */
function isCar(source: string): boolean {
  return /\.car$/i.test(source) && !statSync(source, { throwIfNoEntry: false })?.isDirectory()
}

function openCar({ source, cacheSize }: Config): Promise<Store> {
  if (!statSync(source, { throwIfNoEntry: false })) throw new Error(`there is no file ${source}`)
  return openIpfs({ car: source, cacheSize })
}

async function openGateways(config: Config): Promise<Store> {
  const { source, ipfsGateway: gateways } = config
  if (gateways.length === 0) throw new UsageError('ipfs:// needs --ipfs-gateway URL; there is no default gateway')
  const wrong = gateways.find((url) => !/^https?:\/\//i.test(url) || !URL.canParse(url))
  if (wrong) throw new UsageError(`--ipfs-gateway must be an http:// or https:// URL, not ${displayUrl(wrong)}`)

  const root = source.slice('ipfs://'.length).replace(/\/$/, '') || undefined
  try {
    return await openIpfs({ ...(await originOptions(config)), gateways, root })
  } catch (error) {
    if (!(error as Error).message.startsWith('Option "root"')) throw error
    throw new UsageError(`ipfs:// takes a CID or nothing, and "${root}" is no CID`)
  }
}

/** Opens a key at once, so that a bad root or CAR is reported now, and no client waits for the index. */
async function openIpfs(options: IpfsStoreOptions): Promise<Store> {
  const { ipfsStore } = await import('../../stores/ipfs/index.ts')
  const store = ipfsStore(options)
  await store.open(PROBE)
  return store
}

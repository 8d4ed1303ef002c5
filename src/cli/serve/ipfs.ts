import { statSync } from 'node:fs'
import type { Store } from '../../index.ts'
import type { IpfsStoreOptions } from '../../stores/ipfs/index.ts'
import { displayUrl, UsageError } from '../messages.ts'
import type { Config } from './config.ts'
import { originOptions } from './origin.ts'

/** The empty file, which lies in its own CID and so needs no block. */
const PROBE = 'ipfs/bafkqaaa'

/** A folder may have such a name too. */
export function isCar(source: string): boolean {
  return /\.car$/i.test(source) && !statSync(source, { throwIfNoEntry: false })?.isDirectory()
}

export function openCar({ source, cacheSize }: Config): Promise<Store> {
  if (!statSync(source, { throwIfNoEntry: false })) throw new Error(`there is no file ${source}`)
  return openIpfs({ car: source, cacheSize })
}

export async function openGateways(config: Config): Promise<Store> {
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

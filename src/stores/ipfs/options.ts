// The options of `ipfsStore` and their validation. This file imports only types from the optional peer dependencies, so
// it can be loaded without them.

import type { CID } from 'multiformats/cid'
import type { Awaitable } from '../../core/content/types.ts'
import { InvalidOption } from '../../util/errors.ts'
import { aCount, aPath, checkOptions, isRecord, oneOrMore, type Rule, type Rules } from '../../util/option-rules.ts'
import { anHttpUrl, ORIGIN_RULES, type OriginOptions } from '../http/options.ts'

/**
 * The part of the `interface-blockstore` package's API that this store uses. `get` returns the block as one array up to
 * version 5 of that package, and as an iterable of chunks in later versions.
 */
export interface Blockstore {
  get(
    cid: CID,
    options: { signal: AbortSignal },
  ): Awaitable<Uint8Array | Iterable<Uint8Array> | AsyncIterable<Uint8Array>>
}

/**
 * Exactly one of `car`, `gateways` and `blockstore` is required. The connection options of `httpStore` apply to every
 * gateway.
 */
export interface IpfsStoreOptions extends OriginOptions {
  /** A CAR file, or a list of CAR files across which the blocks are spread. */
  car?: string | URL | (string | URL)[]
  /** The URLs of trustless gateways, which are tried in turn. */
  gateways?: string | URL | (string | URL)[]
  /**
   * A blockstore, such as Helia's. It must deliver each block within `firstByteTimeout`. You must close it yourself.
   */
  blockstore?: Blockstore
  /**
   * The CID of the root folder. A key that does not start with `ipfs/` is looked up in this folder. Default: the root
   * of the CAR files, if they have exactly one.
   */
  root?: string | CID
  /** The memory for verified blocks, in bytes. Default 32 MiB. */
  cacheSize?: number
}

const SOURCES = ['car', 'gateways', 'blockstore'] as const
/** Checks only the shape of a CID, because the library that parses CIDs is loaded later. */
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

/** The media type of a single block, as a trustless gateway serves it. */
export const RAW_TYPE = 'application/vnd.ipld.raw'

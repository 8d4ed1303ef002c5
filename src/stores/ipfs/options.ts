import type { CID } from 'multiformats/cid'
import type { Awaitable } from '../../core/content/types.ts'
import { InvalidOption } from '../../util/errors.ts'
import { aCount, aPath, checkOptions, isRecord, oneOrMore, type Rule, type Rules } from '../../util/option-rules.ts'
import { anHttpUrl, ORIGIN_RULES, type OriginOptions } from '../http/options.ts'

/** What is used of an interface-blockstore. Up to its version 5, `get` gave the block in one piece. */
export interface Blockstore {
  get(
    cid: CID,
    options: { signal: AbortSignal },
  ): Awaitable<Uint8Array | Iterable<Uint8Array> | AsyncIterable<Uint8Array>>
}

/** One of `car`, `gateways` and `blockstore` is needed. The options of `httpStore` apply to every gateway. */
export interface IpfsStoreOptions extends OriginOptions {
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

/** The type of one block, as a trustless gateway gives it. */
export const RAW_TYPE = 'application/vnd.ipld.raw'

// Finds and lists the entries of a UnixFS folder. A folder is either one block or a tree of shards, which is a HAMT
// (hash array mapped trie) keyed by the hashes of the entries' names.

import type { CID } from 'multiformats/cid'
import { compareNames } from '../../core/content/keys.ts'
import type { BrowseContext, FolderEntry } from '../../core/content/types.ts'
import { loadAhead } from '../../util/waiting.ts'
import type { Dag } from './dag.ts'
import { BlockUnavailable, InvalidDag, OverLimit, Unsupported } from './errors.ts'
import { type FolderNode, type Link, RAW_CODEC } from './nodes.ts'

const HASH_BITS = 64
const SHARD_CONCURRENCY = 8
/**
 * Limits one listing to the memory that about 100,000 entries take up. A large folder is spread over many blocks
 * (shards) by the hashes of its names, so a listing must load every shard before it can sort by name.
 */
const MAX_LISTING_BYTES = 128 * 1024 * 1024

/**
 * Returns the folder's link called `name`, if there is one. A large folder is a tree of blocks (shards). Only the
 * shards on the way to `name` are loaded.
 */
export async function findEntry(
  dag: Dag,
  folder: FolderNode,
  name: string,
  signal: AbortSignal | undefined,
): Promise<Link | undefined> {
  const hash = folder.shards ? murmur64(name) : 0n
  let bitsLeft = HASH_BITS
  let node = folder
  while (node.shards && !node.entries.has(name)) {
    const { bits, slots } = node.shards
    bitsLeft -= bits
    if (bitsLeft < 0) throw new OverLimit('The depth of a sharded folder', `the ${HASH_BITS} bits of its hash`)
    // Each level of shards uses the next `bits` bits of the hash, from the most significant end.
    const next = slots.get(Number(BigInt.asUintN(bits, hash >> BigInt(bitsLeft))))
    if (!next) return undefined
    node = await loadShard(dag, next, signal)
  }
  return node.entries.get(name)
}

/** Returns all the entries of a folder, loading its shards level by level. */
async function loadAllLinks(dag: Dag, folder: FolderNode, signal: AbortSignal | undefined): Promise<Map<string, Link>> {
  const entries = new Map(folder.entries)
  let weight = folder.weight
  let level = childShards(folder)
  while (level.length > 0) {
    const nextLevel: CID[] = []
    const shards = loadAhead(level, SHARD_CONCURRENCY, (cid, loadSignal) => loadShard(dag, cid, loadSignal), signal)
    for await (const shard of shards) {
      weight += shard.weight
      if (weight > MAX_LISTING_BYTES) throw new OverLimit('The folder', 'about 100,000 entries for a listing')
      for (const [name, link] of shard.entries) entries.set(name, link)
      nextLevel.push(...childShards(shard))
    }
    level = nextLevel
  }
  return entries
}

function childShards({ shards }: FolderNode): CID[] {
  return [...(shards?.slots.values() ?? [])]
}

async function loadShard(dag: Dag, cid: CID, signal: AbortSignal | undefined): Promise<FolderNode> {
  const node = await dag.load(cid, signal)
  if (node.kind === 'folder' && node.shards) return node
  throw new InvalidDag(String(cid), 'it is not the shard that its parent says')
}

const ENTRY_CONCURRENCY = 8
/**
 * An entry whose block fails with one of these errors is listed by its name alone. A timeout fails the whole listing
 * instead, because every further entry could take as long.
 */
const TOLERATED_ENTRY_ERRORS = [BlockUnavailable, InvalidDag, OverLimit, Unsupported]

/**
 * Yields the entries of a folder in listing order. Only an entry's own block shows whether the entry is a file or a
 * folder, so the entries' blocks are loaded while the listing is being read.
 */
export async function* listUnixFsFolder(
  dag: Dag,
  folder: FolderNode,
  context: BrowseContext,
): AsyncGenerator<FolderEntry> {
  const isWanted = (name: string): boolean => compareNames(name, context.after ?? '') > 0
  const linksByName = await loadAllLinks(dag, folder, context.signal)
  // It is not yet known which names are folders, and a folder sorts later, as `name/`. Keep every name that would come
  // after `context.after` if it were a folder. The exact filter is applied below.
  const links = [...linksByName]
    .filter(([name]) => isEntryName(name) && isWanted(`${name}/`))
    .sort(([a], [b]) => compareNames(a, b))
  const entries = loadAhead(
    links,
    ENTRY_CONCURRENCY,
    ([name, link], loadSignal) => describeLink(dag, name, link, loadSignal),
    context.signal,
  )
  for await (const entry of inListingOrder(entries)) {
    if (isWanted(entry.name)) yield entry
  }
}

/** Returns the listing entry for a link. A raw block is always a file, so it need not be loaded. */
async function describeLink(
  dag: Dag,
  name: string,
  { cid, size }: Link,
  signal: AbortSignal | undefined,
): Promise<FolderEntry> {
  if (cid.code === RAW_CODEC) return { name, size }
  try {
    const node = await dag.load(cid, signal)
    return node.kind === 'folder' ? { name: `${name}/` } : { name, size: node.size }
  } catch (error) {
    if (TOLERATED_ENTRY_ERRORS.some((errorClass) => error instanceof errorClass)) return { name }
    throw error
  }
}

/**
 * Moves each folder to its place in the listing. `entries` were sorted before folders got their slashes, but the folder
 * `a/` belongs after `a.txt`.
 */
async function* inListingOrder(entries: AsyncIterable<FolderEntry>): AsyncGenerator<FolderEntry> {
  const pendingFolders: FolderEntry[] = []
  for await (const entry of entries) {
    while (pendingFolders[0] && compareNames(pendingFolders[0].name, entry.name) < 0)
      yield pendingFolders.shift() as FolderEntry
    if (entry.name.endsWith('/')) pendingFolders.unshift(entry)
    else yield entry
  }
  yield* pendingFolders
}

// The code below computes the first 64 bits of MurmurHash3_x64_128 with seed 0, the hash that assigns a name to a
// shard. Importing @multiformats/murmur3 would fail under pnpm and Yarn PnP, because only our optional peer
// ipfs-unixfs-exporter depends on it. Depending on it ourselves would install multiformats for every user, and making
// it a peer would be one more package to install. The exporter does not export the hash, and its own path lookup would
// bypass our cache of decoded nodes and our limits on shards.
const C1 = 0x87c37b91114253d5n
const C2 = 0x4cf5ad432745937fn

const toUint64 = (value: bigint): bigint => BigInt.asUintN(64, value)
const rotateLeft64 = (value: bigint, bits: bigint): bigint => toUint64(value << bits) | (value >> (64n - bits))

function murmur64(name: string): bigint {
  const length = Buffer.byteLength(name)
  const tailOffset = length - (length % 16)
  const padded = Buffer.alloc(tailOffset + 16)
  padded.write(name)
  const mixLowHalf = (offset: number): bigint =>
    toUint64(rotateLeft64(toUint64(padded.readBigUInt64LE(offset) * C1), 31n) * C2)
  const mixHighHalf = (offset: number): bigint =>
    toUint64(rotateLeft64(toUint64(padded.readBigUInt64LE(offset + 8) * C2), 33n) * C1)

  let h1 = 0n
  let h2 = 0n
  for (let offset = 0; offset < tailOffset; offset += 16) {
    h1 = toUint64((rotateLeft64(h1 ^ mixLowHalf(offset), 27n) + h2) * 5n + 0x52dce729n)
    h2 = toUint64((rotateLeft64(h2 ^ mixHighHalf(offset), 31n) + h1) * 5n + 0x38495ab5n)
  }
  h1 ^= mixLowHalf(tailOffset) ^ BigInt(length)
  h2 ^= mixHighHalf(tailOffset) ^ BigInt(length)
  h1 = toUint64(h1 + h2)
  h2 = toUint64(h2 + h1)
  return toUint64(avalanche(h1) + avalanche(h2))
}

/** MurmurHash3's finalization mix, `fmix64`. */
function avalanche(value: bigint): bigint {
  const once = toUint64((value ^ (value >> 33n)) * 0xff51afd7ed558ccdn)
  const twice = toUint64((once ^ (once >> 33n)) * 0xc4ceb9fe1a85ec53n)
  return twice ^ (twice >> 33n)
}

/** Returns whether `name` can be one segment of a key's path. It must not be empty, `.` or `..`, or contain a slash. */
export function isEntryName(name: string): boolean {
  return !/^\.{0,2}$|\//.test(name)
}

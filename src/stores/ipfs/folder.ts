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
 * The most memory that one listing may use, which is enough for about 100,000 entries. A limit is needed because a
 * listing must load the whole folder before it can sort by name: a large folder's entries are spread over many blocks
 * (shards) in hash order.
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
 * If loading an entry's block fails with one of these errors, the entry is still listed, but with only its name. A
 * timeout is not tolerated and fails the whole listing, because each remaining entry could time out too.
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
  // Drop the names that sort before the requested page, which starts after `context.after`. A folder sorts as `name/`,
  // which is later than `name`, but it is not yet known which names are folders. So treat every name as a folder here.
  // The loop below filters again with the real names.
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

/**
 * Returns the listing entry for a link. The linked block is loaded to learn whether it is a file or a folder. A block
 * with the raw codec is always a file, so such a block is not loaded.
 */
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
 * Reorders `entries` so that each folder sorts by its name with the trailing slash. The input is sorted by names
 * without slashes. For example, `a` comes before `a.txt`, but the folder `a/` must come after `a.txt`.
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

// The code below computes the hash that assigns a name to a shard: the first 64 bits of MurmurHash3_x64_128, seed 0.
// It is implemented here because each alternative has a drawback:
// - @multiformats/murmur3 is installed only as a dependency of our optional peer ipfs-unixfs-exporter, so importing it
//   would fail under pnpm and Yarn PnP.
// - As our own dependency, that package would install multiformats for every user. As a peer, it would be one more
//   package for users to install.
// - ipfs-unixfs-exporter does not export the hash. Its path lookup would bypass our node cache and our shard limits.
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

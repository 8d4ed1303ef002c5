// Finds and lists the entries of a folder, be it one block or a tree of shards.
import type { CID } from 'multiformats/cid'
import { compareNames } from '../../core/content/keys.ts'
import type { BrowseContext, FolderEntry } from '../../core/content/types.ts'
import { loadAhead } from '../../util/waiting.ts'
import type { Dag } from './dag.ts'
import { BlockUnavailable, InvalidDag, OverLimit, Unsupported } from './errors.ts'
import { type FolderNode, type Link, RAW } from './nodes.ts'

const HASH_BITS = 64
const SHARDS_AT_ONCE = 8
/** Entries come in the order of their hashes, so a listing has to hold them all. This is about 100,000. */
const HEAVIEST_LISTING = 128 * 1024 * 1024

/** Loads only the shards on the way to `name`. */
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
    const next = slots.get(Number(BigInt.asUintN(bits, hash >> BigInt(bitsLeft))))
    if (!next) return undefined
    node = await loadShard(dag, next, signal)
  }
  return node.entries.get(name)
}

async function allEntries(dag: Dag, folder: FolderNode, signal: AbortSignal | undefined): Promise<Map<string, Link>> {
  const entries = new Map(folder.entries)
  let weight = folder.weight
  let level = shardsOf(folder)
  while (level.length > 0) {
    const below: CID[] = []
    const shards = loadAhead(level, SHARDS_AT_ONCE, (cid, loading) => loadShard(dag, cid, loading), signal)
    for await (const shard of shards) {
      weight += shard.weight
      if (weight > HEAVIEST_LISTING) throw new OverLimit('The folder', 'about 100,000 entries for a listing')
      for (const [name, link] of shard.entries) entries.set(name, link)
      below.push(...shardsOf(shard))
    }
    level = below
  }
  return entries
}

function shardsOf({ shards }: FolderNode): CID[] {
  return [...(shards?.slots.values() ?? [])]
}

async function loadShard(dag: Dag, cid: CID, signal: AbortSignal | undefined): Promise<FolderNode> {
  const node = await dag.load(cid, signal)
  if (node.kind === 'folder' && node.shards) return node
  throw new InvalidDag(String(cid), 'it is not the shard that its parent says')
}

const ENTRIES_AT_ONCE = 8
/** With one of these, an entry is listed by its name alone. A timeout is not: each entry could cost another. */
const FAULTS_OF_AN_ENTRY = [BlockUnavailable, InvalidDag, OverLimit, Unsupported]

/** Only an entry's own block tells a file from a folder, so those are loaded as the listing is read. */
export async function* listFolder(dag: Dag, folder: FolderNode, context: BrowseContext): AsyncGenerator<FolderEntry> {
  const isWanted = (name: string): boolean => compareNames(name, context.after ?? '') > 0
  const links = [...(await allEntries(dag, folder, context.signal))]
    .filter(([name]) => isName(name) && isWanted(`${name}/`))
    .sort(([a], [b]) => compareNames(a, b))
  const entries = loadAhead(
    links,
    ENTRIES_AT_ONCE,
    ([name, link], loading) => describe(dag, name, link, loading),
    context.signal,
  )
  for await (const entry of inListingOrder(entries)) if (isWanted(entry.name)) yield entry
}

async function describe(
  dag: Dag,
  name: string,
  { cid, size }: Link,
  signal: AbortSignal | undefined,
): Promise<FolderEntry> {
  if (cid.code === RAW) return { name, size }
  try {
    const node = await dag.load(cid, signal)
    return node.kind === 'folder' ? { name: `${name}/` } : { name, size: node.size }
  } catch (error) {
    if (FAULTS_OF_AN_ENTRY.some((fault) => error instanceof fault)) return { name }
    throw error
  }
}

/** `entries` were sorted without their slashes, but the folder `a/` comes after `a.txt`. */
async function* inListingOrder(entries: AsyncIterable<FolderEntry>): AsyncGenerator<FolderEntry> {
  const waiting: FolderEntry[] = []
  for await (const entry of entries) {
    while (waiting[0] && compareNames(waiting[0].name, entry.name) < 0) yield waiting.shift() as FolderEntry
    if (entry.name.endsWith('/')) waiting.unshift(entry)
    else yield entry
  }
  yield* waiting
}

// The first half of MurmurHash3_x64_128 with a seed of 0, by which a sharded folder places its names.
const C1 = 0x87c37b91114253d5n
const C2 = 0x4cf5ad432745937fn

const wrap = (value: bigint): bigint => BigInt.asUintN(64, value)
const rotate = (value: bigint, bits: bigint): bigint => wrap(value << bits) | (value >> (64n - bits))

function murmur64(name: string): bigint {
  const length = Buffer.byteLength(name)
  const tailAt = length - (length % 16)
  const padded = Buffer.alloc(tailAt + 16)
  padded.write(name)
  const low = (at: number): bigint => wrap(rotate(wrap(padded.readBigUInt64LE(at) * C1), 31n) * C2)
  const high = (at: number): bigint => wrap(rotate(wrap(padded.readBigUInt64LE(at + 8) * C2), 33n) * C1)

  let [h1, h2] = [0n, 0n]
  for (let at = 0; at < tailAt; at += 16) {
    h1 = wrap((rotate(h1 ^ low(at), 27n) + h2) * 5n + 0x52dce729n)
    h2 = wrap((rotate(h2 ^ high(at), 31n) + h1) * 5n + 0x38495ab5n)
  }
  h1 ^= low(tailAt) ^ BigInt(length)
  h2 ^= high(tailAt) ^ BigInt(length)
  h1 = wrap(h1 + h2)
  h2 = wrap(h2 + h1)
  return wrap(avalanche(h1) + avalanche(h2))
}

function avalanche(value: bigint): bigint {
  const once = wrap((value ^ (value >> 33n)) * 0xff51afd7ed558ccdn)
  const twice = wrap((once ^ (once >> 33n)) * 0xc4ceb9fe1a85ec53n)
  return twice ^ (twice >> 33n)
}

/** Whether a key can lead to an entry of this name. */
export function isName(name: string): boolean {
  return !/^\.{0,2}$|\//.test(name)
}

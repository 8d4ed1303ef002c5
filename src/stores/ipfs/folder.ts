// The entries of a folder, be it one block or a tree of shards.
import type { CID } from 'multiformats/cid'
import type { Abortable } from '../../content/abort.ts'
import { loadAhead } from './ahead.ts'
import type { Dag } from './dag.ts'
import { InvalidDag, OverLimit } from './errors.ts'
import { murmur64 } from './murmur.ts'
import type { FolderNode, Link } from './nodes.ts'

const HASH_BITS = 64
const SHARDS_AT_ONCE = 8
/** Entries come in the order of their hashes, so a listing has to hold them all. This is about 100,000. */
const HEAVIEST_LISTING = 128 * 1024 * 1024

/** Loads only the shards on the way to `name`. */
export async function findEntry(
  dag: Dag,
  folder: FolderNode,
  name: string,
  context: Abortable,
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
    node = await loadShard(dag, next, context)
  }
  return node.entries.get(name)
}

export async function allEntries(dag: Dag, folder: FolderNode, context: Abortable): Promise<Map<string, Link>> {
  const entries = new Map(folder.entries)
  let weight = folder.weight
  let level = shardsOf(folder)
  while (level.length > 0) {
    const below: CID[] = []
    const shards = loadAhead(level, SHARDS_AT_ONCE, context, (cid, loading) => loadShard(dag, cid, loading))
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

async function loadShard(dag: Dag, cid: CID, context: Abortable): Promise<FolderNode> {
  const node = await dag.load(cid, context)
  if (node.kind === 'folder' && node.shards) return node
  throw new InvalidDag(String(cid), 'it is not the shard that its parent says')
}

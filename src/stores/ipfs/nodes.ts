// Decodes a verified block into a UnixFS node. A matching hash does not make a block well-formed, so the counts and
// sizes that it states are checked too.

import { exporter, type UnixFSDirectory, type UnixFSFile } from 'ipfs-unixfs-exporter'
import { varint } from 'multiformats'
import type { CID } from 'multiformats/cid'
import { EMPTY } from '../../core/content/bytes.ts'
import { InvalidDag, OverLimit, Unsupported } from './errors.ts'

/** The multicodec code of a block that is plain file data. */
export const RAW_CODEC = 0x55
/** The multicodec code of a protobuf block with links, which is how UnixFS stores folders and larger files. */
const DAG_PB_CODEC = 0x70
/**
 * The most links that one block may have. The number is chosen so that no ordinary block reaches it: a link with a hash
 * takes at least 38 bytes, and a block has at most 2 MiB. Only a block of shorter links, whose CIDs hold their data
 * inline, can exceed the limit.
 */
const MAX_LINKS_PER_BLOCK = 56_000
const MAX_PARTS_PER_NODE = 8192
const MAX_SHARD_FANOUT = 1024

export interface Link {
  cid: CID
  /**
   * For a link in a file, this is the number of file bytes in the linked part. For a link in a folder, this is the size
   * that the link states (`Tsize`), which is not checked.
   */
  size: number
}

/** The approximate memory that a decoded node or link takes, in bytes. */
const OBJECT_OVERHEAD_BYTES = 640

interface Weighed {
  /** The approximate memory that the node holds, in bytes. */
  weight: number
}

/** A file or a piece of a file. Its bytes are `data`, followed by the bytes of each of its parts. */
export interface FileNode extends Weighed {
  kind: 'file'
  size: number
  data: Uint8Array
  parts: Link[]
}

export interface FolderNode extends Weighed {
  kind: 'folder'
  entries: Map<string, Link>
  /**
   * Present only if the folder is split into a tree of blocks (shards). A name that is not in `entries` may be in a
   * child shard. Each level of the tree consumes `bits` bits of the name's hash, and `slots` maps the value of those
   * bits to the child shard.
   */
  shards?: { bits: number; slots: Map<number, CID> }
}

export type UnixFsNode = FileNode | FolderNode

/** Throws unless the CID has one of the two codecs that UnixFS uses. */
export function checkCodec(cid: CID): void {
  if (cid.code !== RAW_CODEC && cid.code !== DAG_PB_CODEC)
    throw new Unsupported('A CID', `has the codec 0x${cid.code.toString(16)}`)
}

/** Returns the file or folder in a block. Throws for any other UnixFS type, such as a symlink. */
export async function decodeNode(cid: CID, block: Buffer): Promise<UnixFsNode> {
  if (cid.code === RAW_CODEC) {
    return { kind: 'file', size: block.length, data: block, parts: [], weight: block.length + OBJECT_OVERHEAD_BYTES }
  }
  const entry = await decodeDagPb(cid, block)
  const weight = block.length + (entry.node.Links.length + 1) * OBJECT_OVERHEAD_BYTES
  const { type } = entry.unixfs
  if (type === 'file' || type === 'raw') return toFileNode(cid, entry, weight)
  if (type === 'hamt-sharded-directory') return toShardNode(cid, entry, weight)
  if (type !== 'directory')
    throw new Unsupported(String(cid), type === 'symlink' ? 'is a symlink' : `is UnixFS ${type}`)
  const entries = new Map<string, Link>()
  for (const link of entry.node.Links) addFolderLink(entries, link.Name ?? '', link)
  return { kind: 'folder', entries, weight }
}

type DecodedBlock = UnixFSFile | UnixFSDirectory
type DecodedLink = DecodedBlock['node']['Links'][number]

/**
 * Decodes one dag-pb block with ipfs-unixfs-exporter. That library is not used to read whole files or folders, because
 * it has no back-pressure or limits and it trusts the sizes stated in the blocks.
 */
async function decodeDagPb(cid: CID, block: Buffer): Promise<DecodedBlock> {
  try {
    if (countFields(block) > MAX_LINKS_PER_BLOCK + 1)
      throw new OverLimit(String(cid), `${MAX_LINKS_PER_BLOCK} links in a block`)
    const singleBlockStore = {
      *get() {
        yield block
      },
    }
    return (await exporter(String(cid), singleBlockStore)) as DecodedBlock
  } catch (cause) {
    throw cause instanceof OverLimit ? cause : new InvalidDag(String(cid), 'it cannot be decoded', { cause })
  }
}

/**
 * Counts the protobuf fields of a dag-pb block, which are its links and its data. Each field is a tag, a length and
 * that many bytes, so counting costs far less than decoding.
 */
function countFields(block: Buffer): number {
  let count = 0
  for (let offset = 0; offset < block.length; count++) {
    const [length, lengthBytes] = varint.decode(block, offset + 1)
    offset += 1 + lengthBytes + length
  }
  return count
}

function toFileNode(cid: CID, { node, unixfs }: DecodedBlock, weight: number): FileNode {
  const { blockSizes, data = EMPTY } = unixfs
  if (node.Links.length > MAX_PARTS_PER_NODE)
    throw new OverLimit(String(cid), `${MAX_PARTS_PER_NODE} links in a block of a file`)
  if (node.Links.length !== blockSizes.length) throw new InvalidDag(String(cid), 'its links and sizes differ in number')
  const size = Number(unixfs.fileSize())
  if (!Number.isSafeInteger(size)) throw new OverLimit(String(cid), '8 PiB')
  const parts = node.Links.map(({ Hash }, index) => ({ cid: Hash, size: Number(blockSizes[index]) }))
  return { kind: 'file', size, data, parts, weight }
}

/**
 * Converts one block (shard) of a folder that is stored as a hash trie. Each link's name starts with its slot number in
 * hexadecimal. A link named `1F` leads to a child shard, and a link named `1Fa.txt` is the entry `a.txt`.
 */
function toShardNode(cid: CID, { node, unixfs }: DecodedBlock, weight: number): FolderNode {
  const fanout = Number(unixfs.fanout)
  const bits = Math.log2(fanout)
  if (!Number.isInteger(bits) || bits < 1 || fanout > MAX_SHARD_FANOUT || node.Links.length > fanout) {
    throw new InvalidDag(String(cid), `a shard with a fanout of ${fanout} and ${node.Links.length} links`)
  }
  const slotDigits = Math.ceil(bits / 4)
  const entries = new Map<string, Link>()
  const slots = new Map<number, CID>()
  for (const link of node.Links) {
    const { Name = '', Hash } = link
    if (Name.length === slotDigits) slots.set(Number.parseInt(Name, 16), Hash)
    else addFolderLink(entries, Name.slice(slotDigits), link)
  }
  return { kind: 'folder', entries, shards: { bits, slots }, weight }
}

/** Adds an entry to a folder. If two entries have the same name, the first one wins. */
function addFolderLink(entries: Map<string, Link>, name: string, { Hash, Tsize = 0 }: DecodedLink): void {
  if (!entries.has(name)) entries.set(name, { cid: Hash, size: Tsize })
}

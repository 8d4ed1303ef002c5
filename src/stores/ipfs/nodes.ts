// From a verified block to a node of UnixFS, of which nothing is believed unchecked.
import { exporter, type UnixFSDirectory, type UnixFSFile } from 'ipfs-unixfs-exporter'
import { varint } from 'multiformats'
import type { CID } from 'multiformats/cid'
import { EMPTY } from '../../core/content/bytes.ts'
import { InvalidDag, OverLimit, Unsupported } from './errors.ts'

export const RAW = 0x55
const DAG_PB = 0x70
/** A link to a hashed block takes 38 bytes or more, so only inline ones can exceed this. */
const MOST_LINKS = 56_000
const MOST_PARTS = 8192
const WIDEST_SHARD = 1024

export interface Link {
  cid: CID
  /** In a file, how many of its bytes lie behind the link. In a folder, only a hint. */
  size: number
}

/** About what a node or a link takes in memory once it is decoded. */
const OBJECT_WEIGHT = 640

interface Weighed {
  /** The memory that it holds, in bytes. */
  weight: number
}

/** Its bytes are `data`, followed by those of its parts. */
export interface FileNode extends Weighed {
  kind: 'file'
  size: number
  data: Uint8Array
  parts: Link[]
}

export interface FolderNode extends Weighed {
  kind: 'folder'
  entries: Map<string, Link>
  /** Only in a sharded folder, whose other entries lie in further shards, by `bits` bits of the hash of their names. */
  shards?: { bits: number; slots: Map<number, CID> }
}

export type UnixFsNode = FileNode | FolderNode

export function checkCodec(cid: CID): void {
  if (cid.code !== RAW && cid.code !== DAG_PB)
    throw new Unsupported('A CID', `has the codec 0x${cid.code.toString(16)}`)
}

export async function decodeNode(cid: CID, block: Buffer): Promise<UnixFsNode> {
  if (cid.code === RAW) {
    return { kind: 'file', size: block.length, data: block, parts: [], weight: block.length + OBJECT_WEIGHT }
  }
  const entry = await decodeDagPb(cid, block)
  const weight = block.length + (entry.node.Links.length + 1) * OBJECT_WEIGHT
  const { type } = entry.unixfs
  if (type === 'file' || type === 'raw') return toFile(cid, entry, weight)
  if (type === 'hamt-sharded-directory') return toShard(cid, entry, weight)
  if (type !== 'directory')
    throw new Unsupported(String(cid), type === 'symlink' ? 'is a symlink' : `is UnixFS ${type}`)
  const entries = new Map<string, Link>()
  for (const link of entry.node.Links) addEntry(entries, link.Name ?? '', link)
  return { kind: 'folder', entries, weight }
}

type DecodedBlock = UnixFSFile | UnixFSDirectory
type DecodedLink = DecodedBlock['node']['Links'][number]

/** The exporter only decodes. Its own walks have neither back-pressure nor limits, and believe the sizes they are told. */
async function decodeDagPb(cid: CID, block: Buffer): Promise<DecodedBlock> {
  try {
    if (countFields(block) > MOST_LINKS + 1) throw new OverLimit(String(cid), `${MOST_LINKS} links in a block`)
    return (await exporter(String(cid), {
      *get() {
        yield block
      },
    })) as DecodedBlock
  } catch (cause) {
    throw cause instanceof OverLimit ? cause : new InvalidDag(String(cid), 'it cannot be decoded', { cause })
  }
}

/** The links and the data of a dag-pb block, each a tag, a length and its bytes. Decoding them costs far more. */
function countFields(block: Buffer): number {
  let count = 0
  for (let at = 0; at < block.length; count++) {
    const [length, lengthBytes] = varint.decode(block, at + 1)
    at += 1 + lengthBytes + length
  }
  return count
}

function toFile(cid: CID, { node, unixfs }: DecodedBlock, weight: number): FileNode {
  const { blockSizes, data = EMPTY } = unixfs
  if (node.Links.length > MOST_PARTS) throw new OverLimit(String(cid), `${MOST_PARTS} links in a block of a file`)
  if (node.Links.length !== blockSizes.length) throw new InvalidDag(String(cid), 'its links and sizes differ in number')
  const size = Number(unixfs.fileSize())
  if (!Number.isSafeInteger(size)) throw new OverLimit(String(cid), '8 PiB')
  const parts = node.Links.map(({ Hash }, index) => ({ cid: Hash, size: Number(blockSizes[index]) }))
  return { kind: 'file', size, data, parts, weight }
}

/** The name of a link is its slot in hex, followed by the name of an entry unless it leads to another shard. */
function toShard(cid: CID, { node, unixfs }: DecodedBlock, weight: number): FolderNode {
  const fanout = Number(unixfs.fanout)
  const bits = Math.log2(fanout)
  if (!Number.isInteger(bits) || bits < 1 || fanout > WIDEST_SHARD || node.Links.length > fanout) {
    throw new InvalidDag(String(cid), `a shard with a fanout of ${fanout} and ${node.Links.length} links`)
  }
  const digits = Math.ceil(bits / 4)
  const entries = new Map<string, Link>()
  const slots = new Map<number, CID>()
  for (const link of node.Links) {
    const { Name = '', Hash } = link
    if (Name.length === digits) slots.set(Number.parseInt(Name, 16), Hash)
    else addEntry(entries, Name.slice(digits), link)
  }
  return { kind: 'folder', entries, shards: { bits, slots }, weight }
}

/** Of two entries with one name, the first counts. */
function addEntry(entries: Map<string, Link>, name: string, { Hash, Tsize = 0 }: DecodedLink): void {
  if (!entries.has(name)) entries.set(name, { cid: Hash, size: Tsize })
}

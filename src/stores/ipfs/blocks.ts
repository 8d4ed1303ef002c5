// What a source of blocks is, and the checks that each of them makes.

import { createHash } from 'node:crypto'
import type { CID } from 'multiformats/cid'
import { concatCopy } from '../../core/content/bytes.ts'
import { classifyError } from '../../core/content/failures.ts'
import type { Awaitable, StoreLog } from '../../core/content/types.ts'
import { toError } from '../../util/errors.ts'
import { ABORT_REASON, withTimeout } from '../../util/waiting.ts'
import { BufferPool } from '../shared/buffers.ts'
import { BlockRefused, BlockTimeout, BlockUnavailable, OverLimit, Unsupported } from './errors.ts'
import type { Blockstore } from './options.ts'

/** The most that IPFS nodes exchange. */
export const LARGEST_BLOCK = 2 * 1024 * 1024
const LARGEST_INLINE_BLOCK = 128
const IDENTITY = 0x00

/** By multihash code. A shortened digest, or a weaker hash, would prove too little. */
const HASHES = new Map([
  [0x12, { algorithm: 'sha256', size: 32 }],
  [0x13, { algorithm: 'sha512', size: 64 }],
  [0x14, { algorithm: 'sha3-512', size: 64 }],
  [0x15, { algorithm: 'sha3-384', size: 48 }],
  [0x16, { algorithm: 'sha3-256', size: 32 }],
  [0x20, { algorithm: 'sha384', size: 48 }],
  [0xb240, { algorithm: 'blake2b512', size: 64 }],
])

/** The buffers of one long read, which come back to it once they are sent. */
export class LeafBuffers {
  readonly #pool = new BufferPool(4 * LARGEST_BLOCK)
  readonly #lent = new WeakSet<ArrayBufferLike>()

  take(length: number): Buffer {
    const buffer = this.#pool.take(length)
    this.#lent.add(buffer.buffer)
    return buffer
  }

  /** Chunks of any other memory, such as a cached block, are left alone. */
  recycle({ buffer }: Uint8Array): void {
    if (this.#lent.delete(buffer)) this.#pool.release(Buffer.from(buffer))
  }
}

export interface BlockSource {
  /** The source as one request sees it. */
  open(log: StoreLog | undefined): Awaitable<Blocks>
  close?(): Promise<void>
}

export interface Blocks {
  /** Those that the source itself names. */
  roots: CID[]
  /** How many blocks one read may ask for at once just now, from a source that is far enough for that to matter. */
  parallel?(): number
  /** Gives only what `verify` has passed, in memory of its own. */
  get(cid: CID, signal: AbortSignal): Promise<Buffer>
  /** The same in one of `spares`, from a source so near that readers need not share what they get. */
  getInto?(cid: CID, spares: LeafBuffers): Promise<Buffer>
}

/** Asks `blocks` only for what the CID does not hold itself, and can be checked. */
export async function getBlock(blocks: Blocks, cid: CID, signal: AbortSignal): Promise<Buffer> {
  const { code, digest } = cid.multihash
  if (code === IDENTITY) {
    if (digest.length > LARGEST_INLINE_BLOCK) throw new OverLimit('An identity CID', `${LARGEST_INLINE_BLOCK} bytes`)
    return concatCopy([digest])
  }
  if (isVerifiable(cid)) return blocks.get(cid, signal)
  throw new Unsupported('A CID', `has a ${digest.length}-byte digest of the hash 0x${code.toString(16)}`)
}

export function isVerifiable({ multihash }: CID): boolean {
  return HASHES.get(multihash.code)?.size === multihash.digest.length
}

export function verify({ multihash }: CID, block: Buffer): Buffer {
  const hash = HASHES.get(multihash.code)
  if (hash && createHash(hash.algorithm).update(block).digest().equals(multihash.digest)) return block
  throw new Error('the bytes do not match the CID')
}

export function checkSize(cid: CID, size: number): void {
  if (size > LARGEST_BLOCK) throw new OverLimit(`Block ${cid}`, `${LARGEST_BLOCK / 1024 / 1024} MiB`)
}

/** The verified block that `chunks` make up. */
export async function gather(cid: CID, chunks: Iterable<Uint8Array> | AsyncIterable<Uint8Array>): Promise<Buffer> {
  const parts: Uint8Array[] = []
  let size = 0
  for await (const chunk of chunks) {
    size += chunk.length
    checkSize(cid, size)
    parts.push(chunk)
  }
  return verify(cid, concatCopy(parts))
}

/** Gives up on `get` when the time is over or nobody waits, whether or not it heeds its signal. */
export async function withDeadline(
  cid: CID,
  timeout: number,
  signal: AbortSignal,
  get: (signal: AbortSignal) => Promise<Buffer>,
): Promise<Buffer> {
  const attempt = new AbortController()
  try {
    const block = await withTimeout(timeout, get(attempt.signal), signal)
    if (block) return block
    throw new BlockTimeout(String(cid))
  } catch (error) {
    attempt.abort(ABORT_REASON)
    throw error
  }
}

/** The statuses of gateways that reach the client. Of several, the one that leaves the most hope counts. */
const KEPT_STATUSES = [429, 404, 451, 410]

/** The error for a block that was not to be had, given why each attempt failed. */
export function unobtainable(cid: CID, failures: Error[]): Error {
  const statuses = failures.map((failure) => classifyError(failure).originStatus)
  const statusCode = KEPT_STATUSES.find((status) => statuses.includes(status))
  if (statusCode && statuses.every((status) => KEPT_STATUSES.includes(status ?? 0))) {
    const cause = failures[statuses.indexOf(statusCode)]
    return Object.assign(new BlockRefused(statusCode, String(cid), { cause }), {
      statusCode,
      headers: Object(cause).headers,
    })
  }
  const busy = failures.find((failure) => Object(failure).headers?.['retry-after'])
  if (busy) return busy
  const timeout = failures.find((failure) => (failure as { statusCode?: number }).statusCode === 504)
  if (timeout) return timeout instanceof BlockTimeout ? timeout : new BlockTimeout(String(cid), { cause: timeout })
  const tooLarge = failures.find((failure) => failure instanceof OverLimit)
  return tooLarge ?? new BlockUnavailable(String(cid), { cause: failures[0] })
}

/** The timeout is needed because a blockstore on a network, such as Helia's, looks for a block for ever. */
export function blockstoreSource(blockstore: Blockstore, timeout = 30_000): BlockSource {
  async function read(cid: CID, signal: AbortSignal): Promise<Buffer> {
    const answer = await blockstore.get(cid, { signal })
    return gather(cid, answer instanceof Uint8Array ? [answer] : answer)
  }

  async function get(cid: CID, signal: AbortSignal): Promise<Buffer> {
    try {
      return await withDeadline(cid, timeout, signal, (attempt) => read(cid, attempt))
    } catch (error) {
      throw unobtainable(cid, [toError(error)])
    }
  }

  return { open: () => ({ roots: [], get }) }
}

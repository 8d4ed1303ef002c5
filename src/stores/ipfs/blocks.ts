// Defines a source of IPFS blocks, and the checks of size and hash that every source applies. It also holds the
// simplest source, which wraps a user's blockstore.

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

/** The size of the largest block that IPFS nodes exchange. */
export const MAX_BLOCK_BYTES = 2 * 1024 * 1024
const MAX_INLINE_BLOCK_BYTES = 128
/** The multihash code of the identity hash, whose digest is the block itself. */
const IDENTITY_HASH_CODE = 0x00

/**
 * The accepted hash functions, by multihash code. A truncated digest or a weaker hash would not prove that a block is
 * genuine.
 */
const HASHES = new Map([
  [0x12, { algorithm: 'sha256', size: 32 }],
  [0x13, { algorithm: 'sha512', size: 64 }],
  [0x14, { algorithm: 'sha3-512', size: 64 }],
  [0x15, { algorithm: 'sha3-384', size: 48 }],
  [0x16, { algorithm: 'sha3-256', size: 32 }],
  [0x20, { algorithm: 'sha384', size: 48 }],
  [0xb240, { algorithm: 'blake2b512', size: 64 }],
])

/** Lends buffers for the leaf blocks of one long read, and reuses each buffer after its bytes have been sent. */
export class LeafBuffers {
  readonly #pool = new BufferPool(4 * MAX_BLOCK_BYTES)
  readonly #lent = new WeakSet<ArrayBufferLike>()

  take(length: number): Buffer {
    const buffer = this.#pool.take(length)
    this.#lent.add(buffer.buffer)
    return buffer
  }

  /**
   * Returns a chunk's buffer to the pool. A chunk that did not come from the pool, such as a cached block, is left
   * alone.
   */
  recycle({ buffer }: Uint8Array): void {
    if (this.#lent.delete(buffer)) this.#pool.release(Buffer.from(buffer))
  }
}

/** Where a store gets its blocks: CAR files, gateways or a blockstore. */
export interface BlockSource {
  /** Returns the object through which one request fetches its blocks from this source. */
  open(log: StoreLog | undefined): Awaitable<Blocks>
  close?(): Promise<void>
}

/** Fetches blocks from a `BlockSource` on behalf of one request. */
export interface Blocks {
  /** The root CIDs that the source declares, for example in the header of a CAR file. */
  roots: CID[]
  /** Returns how many blocks one read may currently request in parallel. Only a remote source needs this method. */
  parallel?(): number
  /** Returns a block that has passed `verifyBlock`, in a buffer that shares its memory with nothing else. */
  get(cid: CID, signal: AbortSignal): Promise<Buffer>
  /**
   * Reads a block into a buffer borrowed from `leafBuffers`, and verifies it. The buffer will be reused, so the caller
   * must not share the block with other requests. Only a local source has this method, because reading a separate copy
   * for each request is cheap only locally.
   */
  getInto?(cid: CID, leafBuffers: LeafBuffers): Promise<Buffer>
}

/**
 * Returns the block of a CID. An identity CID contains its own block. Any other block is requested from `blocks`,
 * provided that its hash can be verified.
 */
export async function getBlock(blocks: Blocks, cid: CID, signal: AbortSignal): Promise<Buffer> {
  const { code, digest } = cid.multihash
  if (code === IDENTITY_HASH_CODE) {
    if (digest.length > MAX_INLINE_BLOCK_BYTES)
      throw new OverLimit('An identity CID', `${MAX_INLINE_BLOCK_BYTES} bytes`)
    return concatCopy([digest])
  }
  if (isVerifiable(cid)) return blocks.get(cid, signal)
  throw new Unsupported('A CID', `has a ${digest.length}-byte digest of the hash 0x${code.toString(16)}`)
}

/** Returns whether the CID has a full-length digest of an accepted hash function. */
export function isVerifiable({ multihash }: CID): boolean {
  return HASHES.get(multihash.code)?.size === multihash.digest.length
}

/** Returns `block` if its hash matches the CID, and throws otherwise. */
export function verifyBlock({ multihash }: CID, block: Buffer): Buffer {
  const hash = HASHES.get(multihash.code)
  if (hash && createHash(hash.algorithm).update(block).digest().equals(multihash.digest)) return block
  throw new Error('the bytes do not match the CID')
}

export function checkBlockSize(cid: CID, size: number): void {
  if (size > MAX_BLOCK_BYTES) throw new OverLimit(`Block ${cid}`, `${MAX_BLOCK_BYTES / 1024 / 1024} MiB`)
}

/** Joins `chunks` into a block and verifies it. It stops reading as soon as the block is too large. */
export async function collectBlock(
  cid: CID,
  chunks: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
): Promise<Buffer> {
  const parts: Uint8Array[] = []
  let size = 0
  for await (const chunk of chunks) {
    size += chunk.length
    checkBlockSize(cid, size)
    parts.push(chunk)
  }
  return verifyBlock(cid, concatCopy(parts))
}

/** Runs `get`, and rejects when the timeout expires or `signal` is aborted, even if `get` ignores its own signal. */
export async function withBlockTimeout(
  cid: CID,
  timeoutMs: number,
  signal: AbortSignal,
  get: (signal: AbortSignal) => Promise<Buffer>,
): Promise<Buffer> {
  const attempt = new AbortController()
  try {
    const block = await withTimeout(timeoutMs, get(attempt.signal), signal)
    if (block) return block
    throw new BlockTimeout(String(cid))
  } catch (error) {
    attempt.abort(ABORT_REASON)
    throw error
  }
}

/**
 * The gateway statuses that are passed on to the visitor. If gateways disagree, the earliest status in this list wins,
 * so that a temporary refusal (429) is preferred to a permanent one (410).
 */
const FORWARDED_STATUSES = [429, 404, 451, 410]

/** An error that may carry the status and headers of the response that it should become. */
type HttpError = Error & { statusCode?: number; headers?: Record<string, string> }

/**
 * Returns the error for a block that could not be obtained, given the failure of each attempt. A gateway's status is
 * passed on only if every attempt ended in one of `FORWARDED_STATUSES`. Otherwise one failure is chosen, in this order
 * of preference: a failure with Retry-After, a timeout, an exceeded limit, and any other failure.
 */
export function blockFailure(cid: CID, failures: HttpError[]): Error {
  const statuses = failures.map((failure) => classifyError(failure).originStatus)
  const statusCode = FORWARDED_STATUSES.find((status) => statuses.includes(status))
  if (statusCode && statuses.every((status) => FORWARDED_STATUSES.includes(status ?? 0))) {
    const cause = failures[statuses.indexOf(statusCode)]
    const refusal = new BlockRefused(statusCode, String(cid), { cause })
    return Object.assign(refusal, { statusCode, headers: cause?.headers })
  }
  const busy = failures.find((failure) => failure.headers?.['retry-after'])
  if (busy) return busy
  const timedOut = failures.find((failure) => failure.statusCode === 504)
  if (timedOut) return timedOut instanceof BlockTimeout ? timedOut : new BlockTimeout(String(cid), { cause: timedOut })
  const tooLarge = failures.find((failure) => failure instanceof OverLimit)
  return tooLarge ?? new BlockUnavailable(String(cid), { cause: failures[0] })
}

/**
 * Returns a source that reads from a user's blockstore. Each block has a timeout, because a networked blockstore, such
 * as Helia's, would search for a missing block for ever.
 */
export function blockstoreSource(blockstore: Blockstore, timeoutMs = 30_000): BlockSource {
  async function readFromBlockstore(cid: CID, signal: AbortSignal): Promise<Buffer> {
    const result = await blockstore.get(cid, { signal })
    return collectBlock(cid, result instanceof Uint8Array ? [result] : result)
  }

  async function get(cid: CID, signal: AbortSignal): Promise<Buffer> {
    try {
      return await withBlockTimeout(cid, timeoutMs, signal, (attempt) => readFromBlockstore(cid, attempt))
    } catch (error) {
      throw blockFailure(cid, [toError(error)])
    }
  }

  return { open: () => ({ roots: [], get }) }
}

// Implements the `compress` option: decides what is worth compressing, makes compressed copies and caches them. The
// limits apply to the whole process, and content is sent uncompressed when they leave no room.
import { webcrypto } from 'node:crypto'
import { addAbortSignal } from 'node:stream'
import zlib from 'node:zlib'
import { LRUCache } from 'lru-cache'
import { Budget, type Lease } from '../../util/budget.ts'
import { Overloaded } from '../../util/errors.ts'
import { SHARED_CALL_TIMEOUT_MS, SingleFlight } from '../../util/single-flight.ts'
import { type Abortable, withTimeout } from '../../util/waiting.ts'
import { collect, concatCopy, readBytes } from '../content/bytes.ts'
import { bufferContent } from '../content/sources.ts'
import type { Content, Memo, ReadContext } from '../content/types.ts'

const KiB = 1024
const MiB = 1024 * KiB
/** Content smaller than this is not compressed, because it would gain too little. */
const MIN_COMPRESSIBLE_BYTES = KiB
/** Content larger than this is not compressed, because the first client would wait too long for the compression. */
const MAX_COMPRESSIBLE_BYTES = 16 * MiB
/** The capacity of the cache of compressed copies. */
const MAX_KEPT_BYTES = 64 * MiB
/**
 * The encoder is fed slices of this size, and can be aborted between them. Content that fits in one slice goes to the
 * compression queue for small content.
 */
const SLICE_BYTES = 256 * KiB
/**
 * A compressed copy of up to this size is not counted against the `copiesInUse` budget. An ordinary response may buffer
 * this much of its body anyway.
 */
const MAX_UNLEASED_COPY_BYTES = 64 * KiB
const COMPRESSIBLE =
  /^(text\/|font\/(ttf|otf|collection)|image\/(bmp|x-icon|vnd\.microsoft\.icon)|application\/(wasm|(x-)?(javascript|ndjson|yaml|toml|sh|tar)|rtf|postscript|vnd\.(ms-fontobject|apple\.mpegurl))\b|[^;]*[/+](json|xml)\b)/i

/**
 * Creates the encoder for each coding. Brotli uses quality 6, because the highest levels would keep the first client of
 * a large script waiting for seconds.
 */
const ENCODERS = {
  br: (size: number) =>
    zlib.createBrotliCompress({
      params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 6, [zlib.constants.BROTLI_PARAM_SIZE_HINT]: size },
    }),
  gzip: () => zlib.createGzip(),
}

type SupportedCoding = keyof typeof ENCODERS

/**
 * The process's two compression queues. Small and large content are separated so that a page never waits behind a large
 * file. Each queue limits how many uncompressed bytes may wait in it. Each queue also uses only one thread, so two of
 * libuv's four threads remain for the file system.
 */
const LANES = {
  small: { bytes: new Budget('compressions', 16 * MiB), thread: new Budget('compressions', 1) },
  large: { bytes: new Budget('compressions', 64 * MiB), thread: new Budget('compressions', 1) },
}
/**
 * Limits the total size of the compressed copies that the process is sending. The cache's own limit is not enough,
 * because a response to a slow client keeps its copy in memory even after the cache has evicted that copy.
 */
const copiesInUse = new Budget('compressed responses', 64 * MiB)

/** The response that will send a compressed copy. `defer` registers a clean-up to run when that response is over. */
interface Recipient {
  context: ReadContext
  defer(cleanUp: () => unknown): void
}

/**
 * An object if the compressed copy may be cached and shared with other clients, and `undefined` if it may not. `memo`
 * serves as a key for this version of the content. It is given only if the same `memo` always means the same bytes.
 */
type Sharing = { memo: Memo | undefined } | undefined

export function isCompressibleSize({ size = 0 }: { size?: number }): boolean {
  return size >= MIN_COMPRESSIBLE_BYTES && size <= MAX_COMPRESSIBLE_BYTES
}

export function isCompressibleType(type: string): boolean {
  return COMPRESSIBLE.test(type)
}

/** Holds compressed bytes. They count against the budget only once, even if many responses are sending them. */
class CompressedCopy {
  readonly content: Content
  #recipients = 0
  #lease: Lease | undefined

  constructor(bytes: Buffer) {
    this.content = bufferContent(bytes)
  }

  /**
   * Returns the compressed bytes, and counts them against the `copiesInUse` budget until the recipient's response is
   * over. Returns `undefined` if the budget has no room for them.
   */
  lendTo(recipient: Recipient): Content | undefined {
    if (this.content.size <= MAX_UNLEASED_COPY_BYTES) return this.content
    this.#lease ??= copiesInUse.tryTake(this.content.size)
    if (!this.#lease) return undefined
    this.#recipients++
    recipient.defer(() => {
      this.#recipients--
      if (this.#recipients > 0) return
      this.#lease?.release()
      this.#lease = undefined
    })
    return this.content
  }
}

/** Makes compressed copies, and caches them by the hash of the uncompressed bytes. */
export class Compressor {
  static #shared: WeakRef<Compressor> | undefined

  readonly #copies = new LRUCache<string, CompressedCopy>({
    maxSize: MAX_KEPT_BYTES,
    sizeCalculation: ({ content }) => content.size + KiB,
  })
  readonly #inProgress = new SingleFlight<CompressedCopy | undefined>({ isSlowByNature: true })
  /**
   * Maps a memo object, which stands for one version of some content, to the hash of that version's bytes. Later
   * requests then need not read the bytes. The value is a promise while the first request computes the hash.
   */
  readonly #hashes = new WeakMap<Memo, string | Promise<string | undefined>>()

  /**
   * Returns the process's one compressor. The reference is weak, so the compressor and its cache are freed when no app
   * uses them any more.
   */
  static shared(): Compressor {
    const compressor = Compressor.#shared?.deref() ?? new Compressor()
    Compressor.#shared = new WeakRef(compressor)
    return compressor
  }

  /** Returns a compressed copy of `content`, or `undefined` if there is currently no room to make or send a copy. */
  async copyOf(
    content: Content,
    coding: SupportedCoding,
    recipient: Recipient,
    sharing: Sharing,
  ): Promise<Content | undefined> {
    const { context } = recipient
    const noted = sharing?.memo && this.#hashes.get(sharing.memo)
    const hash = typeof noted === 'object' ? await withTimeout(SHARED_CALL_TIMEOUT_MS, noted, context) : noted
    const known = hash && (this.#copies.get(coding + hash) ?? (await this.#awaitRunning(coding + hash, context)))
    const copy = known || (await this.#make(content, coding, context, sharing))
    return copy?.lendTo(recipient)
  }

  /** Waits for the copy that another request is making. Returns `undefined` if no request is making it. */
  async #awaitRunning(key: string, context: ReadContext): Promise<CompressedCopy | undefined> {
    return this.#inProgress.has(key) ? this.#join(key, async () => undefined, context) : undefined
  }

  #join(
    key: string,
    start: (signal: AbortSignal) => Promise<CompressedCopy | undefined>,
    abortable: Abortable,
  ): Promise<CompressedCopy | undefined> {
    return this.#inProgress.join(key, start, abortable, (copy) => copy)
  }

  /** Reads `content` and compresses it, unless its hash shows that a shared copy exists or is being made. */
  async #make(
    content: Content,
    coding: SupportedCoding,
    context: ReadContext,
    sharing: Sharing,
  ): Promise<CompressedCopy | undefined> {
    // A copy that may not be shared is never cached. Making it would be wasted if there is no memory to send it now.
    if (!sharing && content.size > MAX_UNLEASED_COPY_BYTES && !copiesInUse.hasRoomFor(content.size)) return undefined
    const lease = laneOf(content.size).bytes.tryTake(content.size)
    if (!lease) return undefined
    let work: Promise<CompressedCopy | undefined> | undefined
    try {
      const reading = readBytes(content, { offset: 0, length: content.size }, context)
      if (!sharing) return await compress(await reading, coding, context.signal)
      const key = coding + (await this.#noteHash(reading, sharing.memo))
      const start = (signal: AbortSignal): Promise<CompressedCopy | undefined> => {
        work = reading.then(async (bytes) => {
          const copy = await compress(bytes, coding, signal)
          if (copy) this.#copies.set(key, copy)
          return copy
        })
        return work
      }
      return this.#copies.get(key) ?? (await this.#join(key, start, context))
    } finally {
      // Keep the uncompressed bytes reserved until the compression ends. The compression may outlast this request if
      // other requests are waiting for the same copy.
      if (work) work.then(lease.release, lease.release)
      else lease.release()
    }
  }

  /** Hashes the bytes, and records the hash under `memo` for later requests. */
  #noteHash(reading: Promise<Buffer>, memo: Memo | undefined): Promise<string> {
    const hashing = reading.then(sha256Base64)
    if (!memo) return hashing
    const noted = hashing.then(
      (hash) => {
        this.#hashes.set(memo, hash)
        return hash
      },
      () => undefined,
    )
    this.#hashes.set(memo, noted)
    return hashing
  }
}

function laneOf(size: number): typeof LANES.small {
  return size <= SLICE_BYTES ? LANES.small : LANES.large
}

/**
 * Compresses `bytes`, or returns `undefined` if no thread becomes free in time. An abort takes effect within one slice.
 */
async function compress(
  bytes: Buffer,
  coding: SupportedCoding,
  signal: AbortSignal,
): Promise<CompressedCopy | undefined> {
  let threadLease: Lease | undefined
  try {
    // Small content is compressed within milliseconds, so it may borrow the large queue's thread if that thread is
    // idle.
    const { thread } = laneOf(bytes.length)
    threadLease = thread.tryTake(1) ?? LANES.large.thread.tryTake(1) ?? (await thread.take(1, signal))
    const encoder = addAbortSignal(signal, ENCODERS[coding](bytes.length))
    for (let offset = 0; offset < bytes.length; offset += SLICE_BYTES)
      encoder.write(bytes.subarray(offset, offset + SLICE_BYTES))
    return new CompressedCopy(concatCopy(await collect(encoder.end())))
  } catch (error) {
    if (error instanceof Overloaded) return undefined
    throw error
  } finally {
    threadLease?.release()
  }
}

async function sha256Base64(bytes: Buffer): Promise<string> {
  return Buffer.from(await webcrypto.subtle.digest('SHA-256', bytes as Buffer<ArrayBuffer>)).toString('base64')
}

// The `compress` option: what is worth compressing, and the copies that have been made. Its bounds are those of the
// process, and content for which they leave no room goes out plain.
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
/** Smaller content gains too little, and larger content would keep its first client waiting. */
const [MIN_SIZE, MAX_SIZE] = [KiB, 16 * MiB]
const MAX_KEPT_BYTES = 64 * MiB
/** The encoder is fed so much at a time, and can be stopped in between. Content of one slice counts as small. */
const SLICE = 256 * KiB
/** Any response may hold so much of its body, so a copy of this size needs no lease. */
const MAX_UNCOUNTED_COPY = 64 * KiB
const COMPRESSIBLE =
  /^(text\/|font\/(ttf|otf|collection)|image\/(bmp|x-icon|vnd\.microsoft\.icon)|application\/(wasm|(x-)?(javascript|ndjson|yaml|toml|sh|tar)|rtf|postscript|vnd\.(ms-fontobject|apple\.mpegurl))\b|[^;]*[/+](json|xml)\b)/i

/** The highest levels of brotli would keep the first client of a large script waiting for seconds. */
const ENCODERS = {
  br: (size: number) =>
    zlib.createBrotliCompress({
      params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 6, [zlib.constants.BROTLI_PARAM_SIZE_HINT]: size },
    }),
  gzip: () => zlib.createGzip(),
}

type MadeCoding = keyof typeof ENCODERS

/**
 * Small and large content each have a lane, so that a page never waits behind a large file. A lane holds the plain
 * bytes that wait in it, and has one thread. That leaves two of the four threads of Node.js to the file system.
 */
const LANES = {
  small: { bytes: new Budget('compressions', 16 * MiB), thread: new Budget('compressions', 1) },
  large: { bytes: new Budget('compressions', 64 * MiB), thread: new Budget('compressions', 1) },
}
/** The copies that responses are sending. A slow client keeps its copy in memory, even one that is no longer kept. */
const copiesInUse = new Budget('compressed responses', 64 * MiB)

/** The response that a copy is for. */
interface Recipient {
  context: ReadContext
  defer(cleanUp: () => unknown): void
}

/** Given where other clients may have the copy too. `memo` stands for the version, if that can be trusted. */
type Sharing = { memo: Memo | undefined } | undefined

export function isCompressibleSize({ size = 0 }: { size?: number }): boolean {
  return size >= MIN_SIZE && size <= MAX_SIZE
}

export function isCompressibleType(type: string): boolean {
  return COMPRESSIBLE.test(type)
}

/** Compressed bytes. They count once against the budget, however many responses are sending them. */
class CompressedCopy {
  readonly content: Content
  #recipients = 0
  #lease: Lease | undefined

  constructor(bytes: Buffer) {
    this.content = bufferContent(bytes)
  }

  /** The content, for as long as the response lasts, or `undefined` if too many other copies are in use. */
  lendTo(recipient: Recipient): Content | undefined {
    if (this.content.size <= MAX_UNCOUNTED_COPY) return this.content
    this.#lease ??= copiesInUse.tryTake(this.content.size)
    if (!this.#lease) return undefined
    this.#recipients++
    recipient.defer(() => {
      if (--this.#recipients > 0) return
      this.#lease?.release()
      this.#lease = undefined
    })
    return this.content
  }
}

/** Makes compressed copies, and keeps them by the hash of the plain bytes. */
export class Compressor {
  static #shared: WeakRef<Compressor> | undefined

  readonly #copies = new LRUCache<string, CompressedCopy>({
    maxSize: MAX_KEPT_BYTES,
    sizeCalculation: ({ content }) => content.size + KiB,
  })
  readonly #making = new SingleFlight<CompressedCopy | undefined>({ patient: true })
  /** The hash of each version, or the first request's promise of it, so that later ones need not read the bytes. */
  readonly #hashes = new WeakMap<Memo, string | Promise<string | undefined>>()

  /** The one compressor of the process. It is held weakly, so that its copies go with the last app that uses it. */
  static shared(): Compressor {
    const compressor = Compressor.#shared?.deref() ?? new Compressor()
    Compressor.#shared = new WeakRef(compressor)
    return compressor
  }

  /** A compressed copy of `content`, or `undefined` while there is no room to make or to send one. */
  async copyOf(
    content: Content,
    coding: MadeCoding,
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

  /** The copy that another request is making, if one is. */
  async #awaitRunning(key: string, context: ReadContext): Promise<CompressedCopy | undefined> {
    return this.#making.has(key) ? this.#join(key, async () => undefined, context) : undefined
  }

  #join(
    key: string,
    start: (signal: AbortSignal) => Promise<CompressedCopy | undefined>,
    abortable: Abortable,
  ): Promise<CompressedCopy | undefined> {
    return this.#making.join(key, start, abortable, (copy) => copy)
  }

  async #make(
    content: Content,
    coding: MadeCoding,
    context: ReadContext,
    sharing: Sharing,
  ): Promise<CompressedCopy | undefined> {
    // A private copy that could not be sent would be made in vain.
    if (!sharing && content.size > MAX_UNCOUNTED_COPY && !copiesInUse.hasRoomFor(content.size)) return undefined
    const lease = laneOf(content.size).bytes.tryTake(content.size)
    if (!lease) return undefined
    let work: Promise<CompressedCopy | undefined> | undefined
    try {
      const reading = readBytes(content, { offset: 0, length: content.size }, context)
      if (!sharing) return await compress(await reading, coding, context.signal)
      const key = coding + (await this.#noteHash(reading, sharing.memo))
      const start = (wanted: AbortSignal): Promise<CompressedCopy | undefined> => {
        work = reading.then(async (bytes) => {
          const copy = await compress(bytes, coding, wanted)
          if (copy) this.#copies.set(key, copy)
          return copy
        })
        return work
      }
      return this.#copies.get(key) ?? (await this.#join(key, start, context))
    } finally {
      // Work that this request began may go on for others, and holds the plain bytes until it ends.
      if (work) work.then(lease.release, lease.release)
      else lease.release()
    }
  }

  #noteHash(reading: Promise<Buffer>, memo: Memo | undefined): Promise<string> {
    const hashing = reading.then(hashOf)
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
  return size <= SLICE ? LANES.small : LANES.large
}

/** Gives `undefined` if its turn does not come in time. An abort stops the encoder within a slice. */
async function compress(bytes: Buffer, coding: MadeCoding, signal: AbortSignal): Promise<CompressedCopy | undefined> {
  let turn: Lease | undefined
  try {
    // Small content may borrow the other thread while that is idle, since it gives it back within milliseconds.
    const { thread } = laneOf(bytes.length)
    turn = thread.tryTake(1) ?? LANES.large.thread.tryTake(1) ?? (await thread.take(1, signal))
    const encoder = addAbortSignal(signal, ENCODERS[coding](bytes.length))
    for (let offset = 0; offset < bytes.length; offset += SLICE) encoder.write(bytes.subarray(offset, offset + SLICE))
    return new CompressedCopy(concatCopy(await collect(encoder.end())))
  } catch (error) {
    if (error instanceof Overloaded) return undefined
    throw error
  } finally {
    turn?.release()
  }
}

async function hashOf(bytes: Buffer): Promise<string> {
  return Buffer.from(await webcrypto.subtle.digest('SHA-256', bytes as Buffer<ArrayBuffer>)).toString('base64')
}

// The `compress` option: what is worth compressing, and the copies that have been made.
import { webcrypto } from 'node:crypto'
import { promisify } from 'node:util'
import zlib from 'node:zlib'
import { LRUCache } from 'lru-cache'
import { joined, readBytes } from '../content/bytes.ts'
import { SHORT_WAIT } from '../content/shared-calls.ts'
import { bufferContent } from '../content/sources.ts'
import type { Content, Memo, ReadContext } from '../content/types.ts'
import { ignore, within } from '../content/waiting.ts'

/** Less gains too little, and more would keep the first client waiting. */
const [SMALLEST, LARGEST] = [1024, 16 * 1024 * 1024]
const KEPT = 64 * 1024 * 1024
/** While so many bytes wait to be compressed, other content goes out plain. */
const MOST_WAITING = 64 * 1024 * 1024
const COMPRESSIBLE =
  /^(text\/|font\/(ttf|otf|collection)|image\/(bmp|x-icon|vnd\.microsoft\.icon)|application\/(wasm|(x-)?(javascript|ndjson|yaml|toml|sh|tar)|rtf|postscript|vnd\.(ms-fontobject|apple\.mpegurl))\b|[^;]*[/+](json|xml)\b)/i

/** The highest levels of brotli would keep the first client of a large script waiting for seconds. */
const CODERS = {
  br: (bytes: Buffer) =>
    promisify(zlib.brotliCompress)(bytes, { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 6 } }),
  gzip: (bytes: Buffer) => promisify(zlib.gzip)(bytes),
}

type MadeCoding = keyof typeof CODERS

export function isCompressibleSize({ size = 0 }: { size?: number }): boolean {
  return size >= SMALLEST && size <= LARGEST
}

export function isCompressibleType(type: string): boolean {
  return COMPRESSIBLE.test(type)
}

/** Makes compressed copies, and keeps them by the hash of the plain bytes. */
export class Compressor {
  readonly #copies = new LRUCache<string, Content>({ maxSize: KEPT, sizeCalculation: ({ size }) => size + 1024 })
  readonly #making = new Map<string, Promise<Content>>()
  /** The hash of each version, or the first request's promise of it, so that later ones need not read the bytes. */
  readonly #hashes = new WeakMap<Memo, string | Promise<string | undefined>>()
  /** Two of the four threads that Node.js has, which leaves files the others. */
  readonly #lanes: Promise<unknown>[] = [Promise.resolve(), Promise.resolve()]
  #waiting = 0

  /** The copy of the version that `memo` stands for, or one for this caller alone. `undefined` while it is too busy. */
  async copyOf(
    content: Content,
    coding: MadeCoding,
    context: ReadContext,
    sharing: { memo: Memo | undefined } | undefined,
  ): Promise<Content | undefined> {
    const memo = sharing?.memo
    const noted = memo && this.#hashes.get(memo)
    const known = `${coding}${typeof noted === 'object' ? await within(SHORT_WAIT, noted) : noted}`
    const copy = this.#copies.get(known) ?? this.#making.get(known)
    if (copy || this.#waiting + content.size > MOST_WAITING) return copy

    this.#waiting += content.size
    try {
      const reading = readBytes(content, { offset: 0, length: content.size }, context)
      if (!sharing) return await this.#compress(await reading, coding)
      const hashing = reading.then(hashOf)
      if (memo)
        this.#hashes.set(
          memo,
          hashing.catch(() => undefined),
        )
      const [bytes, hash] = await Promise.all([reading, hashing])
      if (memo) this.#hashes.set(memo, hash)
      return await (this.#copies.get(coding + hash) ??
        this.#making.get(coding + hash) ??
        this.#make(bytes, coding, hash))
    } finally {
      this.#waiting -= content.size
    }
  }

  async #make(bytes: Buffer, coding: MadeCoding, hash: string): Promise<Content> {
    const making = this.#compress(bytes, coding)
    this.#making.set(coding + hash, making)
    const copy = await making.finally(() => this.#making.delete(coding + hash))
    this.#copies.set(coding + hash, copy)
    return copy
  }

  async #compress(bytes: Buffer, coding: MadeCoding): Promise<Content> {
    const done = Promise.resolve(this.#lanes.shift()).then(() => CODERS[coding](bytes))
    this.#lanes.push(done.then(ignore, ignore))
    // A short result is a view of a larger buffer.
    return bufferContent(joined([await done]))
  }
}

async function hashOf(bytes: Buffer): Promise<string> {
  return Buffer.from(await webcrypto.subtle.digest('SHA-256', bytes as Buffer<ArrayBuffer>)).toString('base64')
}

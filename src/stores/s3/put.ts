// Uploads one object to a bucket. The media type is decided from the start of the body, because S3 needs Content-Type
// before any bytes. Some checks need the whole body, and they run before the SDK is told that the body has ended. A
// failed check therefore aborts the upload, and the old object stays as it was.
import { createHash } from 'node:crypto'
import { Readable } from 'node:stream'
import { TypeRefused } from '../../core/errors.ts'
import { parseCodings } from '../../core/http/negotiation.ts'
import type { ResolvedType } from '../../core/media-type/choose.ts'
import { type Naming, toStoredType, typeOfEncoded } from '../../core/media-type/resolve.ts'
import type { Upload } from '../../core/media-type/upload.ts'
import { Budget, type Lease } from '../../util/budget.ts'
import { toUserMetadata } from '../http/recorded.ts'
import { type BlobEntry, checkDigest, type PutOptions } from '../shared/put.ts'
import { type Sdk, toWriteError } from './sdk.ts'

/**
 * The smallest part size of a multipart upload. S3 allows 10,000 parts, so this size suffices for a body of 78 GiB. If
 * the `maxSize` option allows a larger body, larger parts are used.
 */
const MIN_PART_BYTES = 8 * 1024 * 1024
/**
 * The largest part size. It is capped because an upload buffers a few parts at once, and they must all fit into the
 * `partMemory` budget. With S3's limit of 10,000 parts, the largest possible body is 1.5 TiB.
 */
const MAX_PART_BYTES = 160 * 1024 * 1024
const MAX_PARTS = 10_000
const PARTS_AT_ONCE = 3
const LEASE_STEP_BYTES = 256 * 1024

/** Limits the memory for the parts that are being buffered or sent, across all uploads in the process. */
const partMemory = new Budget('uploads to buckets', 1024 ** 3)

export interface ObjectAddress {
  Bucket: string
  /** The store's prefix, followed by the key. */
  Key: string
}

export class ObjectPut {
  readonly #upload: Upload
  readonly #naming: Naming
  readonly #options: PutOptions
  readonly #partBytes: number
  /** The shares of `partMemory` that this upload holds. Each covers the bytes of the body up to `endOffset`. */
  readonly #leases: { lease: Lease; endOffset: number }[] = []
  #leasedUpTo = 0
  #isOver = false
  #size = 0
  #sha256 = ''
  /**
   * The error from reading or checking the body, if any. After such an error, the SDK's upload fails too. `run` then
   * throws this original error instead of the one from the SDK.
   */
  #bodyFailure: { error: unknown } | undefined

  constructor(upload: Upload, naming: Naming, options: PutOptions) {
    this.#upload = upload
    this.#naming = naming
    this.#options = options
    const neededBytes = Number.isFinite(options.maxSize) ? Math.ceil(Number(options.maxSize) / MAX_PARTS) : 0
    this.#partBytes = Math.min(Math.max(neededBytes, MIN_PART_BYTES), MAX_PART_BYTES)
  }

  async run({ s3, Upload: SdkUpload }: Sdk, address: ObjectAddress, key: string): Promise<BlobEntry> {
    const { accept, name, lastModified, encoding, cacheControl } = this.#options
    const type = await this.#resolveType()
    // Sniff the type now, while the first bytes of the body are still available. The `accept` function needs the
    // detected type, but it is called only after the whole body has been read.
    if (typeof accept === 'function') await this.#upload.findings()
    const sending = new SdkUpload({
      client: s3,
      partSize: this.#partBytes,
      queueSize: PARTS_AT_ONCE,
      params: {
        ...address,
        Body: Readable.from(this.#checkedChunks(), { objectMode: false }),
        ContentType: type.header,
        ContentEncoding: encoding || undefined,
        CacheControl: cacheControl || undefined,
        Metadata: toUserMetadata({
          name: name ?? key.slice(key.lastIndexOf('/') + 1),
          lastModified: lastModified ?? undefined,
          isUndeclaredPage: type.active && !type.declared,
        }),
      },
    })
    sending.on('httpUploadProgress', ({ loaded = 0 }) => this.#releaseUpTo(loaded))
    try {
      await sending.done()
    } catch (error) {
      throw this.#bodyFailure ? this.#bodyFailure.error : toWriteError(`The upload of ${JSON.stringify(key)}`, error)
    } finally {
      this.#isOver = true
      this.#releaseUpTo(Number.POSITIVE_INFINITY)
    }
    return { key, sha256: this.#sha256, size: this.#size, type: type.header }
  }

  async #resolveType(): Promise<ResolvedType> {
    const { accept, type, encoding } = this.#options
    if (Array.isArray(accept)) return this.#upload.admit(accept, type)
    const given = toStoredType(type, false)
    if (given) return given
    const isEncoded = parseCodings(encoding ?? undefined).length > 0
    return isEncoded ? typeOfEncoded(this.#naming) : this.#upload.resolveType()
  }

  async *#checkedChunks(): AsyncGenerator<Buffer, void> {
    const { accept } = this.#options
    const hash = createHash('sha256')
    try {
      for await (const chunk of inSlices(this.#upload.chunks())) {
        this.#size += chunk.length
        await this.#reserveMemory()
        hash.update(chunk)
        yield chunk
      }
      this.#sha256 = hash.digest('hex')
      checkDigest(this.#sha256, this.#options)
      if (typeof accept !== 'function') return
      const detected = await this.#upload.detect()
      if (!(await accept({ ...detected, size: this.#size }))) throw new TypeRefused(detected.type)
    } catch (error) {
      this.#bodyFailure ??= { error }
      throw error
    }
  }

  /** Reserves memory from the shared budget as the body arrives, so that a small or slow upload takes little. */
  async #reserveMemory(): Promise<void> {
    if (this.#size <= this.#leasedUpTo) return
    const endOffset = this.#size + LEASE_STEP_BYTES
    const lease = await partMemory.take(endOffset - this.#leasedUpTo, undefined)
    this.#leasedUpTo = endOffset
    if (this.#isOver) lease.release()
    else this.#leases.push({ lease, endOffset })
  }

  /**
   * Releases the memory that was reserved for the first `sentBytes` of the body, because those bytes have been sent.
   */
  #releaseUpTo(sentBytes: number): void {
    while (this.#leases[0] && this.#leases[0].endOffset <= sentBytes) this.#leases.shift()?.lease.release()
  }
}

/** Cuts up large chunks, so that a body given as one buffer reserves memory step by step, as a stream does. */
async function* inSlices(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer, void> {
  for await (const chunk of chunks) {
    for (let offset = 0; offset < chunk.length; offset += MIN_PART_BYTES) {
      yield chunk.subarray(offset, offset + MIN_PART_BYTES)
    }
  }
}

// Implements the operations that change a bucket: uploading an object, deleting it and correcting its Content-Type. The
// operations share one client of the AWS SDK, which is created on first use.
import type { Naming } from '../../core/media-type/resolve.ts'
import type { Upload } from '../../core/media-type/upload.ts'
import { ignore } from '../../util/waiting.ts'
import type { OriginClient } from '../http/client.ts'
import type { OriginOptions } from '../http/options.ts'
import { encodePath } from '../http/urls.ts'
import type { BlobEntry, PutOptions } from '../shared/put.ts'
import type { Bucket } from './bucket.ts'
import { type ObjectAddress, ObjectPut } from './put.ts'
import { type AuditedObject, retypeObject } from './retype.ts'
import { connectSdk, type Sdk, statusOfSdkError, toWriteError } from './sdk.ts'

/**
 * Writes the objects under one prefix. The methods take keys without the prefix. The caller must have validated those
 * keys.
 */
export class BucketWriter {
  readonly #bucket: Bucket
  readonly #prefix: string
  readonly #client: OriginClient
  readonly #options: OriginOptions
  #pendingSdk: Promise<Sdk> | undefined

  constructor(bucket: Bucket, prefix: string, client: OriginClient, options: OriginOptions) {
    this.#bucket = bucket
    this.#prefix = prefix
    this.#client = client
    this.#options = options
  }

  async put(key: string, upload: Upload, naming: Naming, options: PutOptions): Promise<BlobEntry> {
    return new ObjectPut(upload, naming, options).run(await this.#sdk(key), this.#addressOf(key), key)
  }

  /**
   * Deletes the object and returns whether it existed. A HEAD request is sent first, because S3's response to a DELETE
   * does not say whether the object existed.
   */
  async delete(key: string): Promise<boolean> {
    const { s3 } = await this.#sdk(key)
    const address = this.#addressOf(key)
    const existsDespite = (error: unknown): boolean => {
      const status = statusOfSdkError(error)
      if (status !== 403 && status !== 404) throw error
      // On a 403, assume that the object exists, unless `forbiddenAsMissing` is set. The credentials may allow deleting
      // the object but not reading it.
      return status === 403 && !this.#options.forbiddenAsMissing
    }
    try {
      const existed = await s3.headObject(address).then(() => true, existsDespite)
      await s3.deleteObject(address)
      return existed
    } catch (error) {
      throw toWriteError(`The deletion of ${JSON.stringify(key)}`, error)
    }
  }

  async retype(key: string, object: Omit<AuditedObject, 'address'>, type: string): Promise<void> {
    return retypeObject(await this.#sdk(key), { ...object, address: this.#addressOf(key) }, type)
  }

  #addressOf(key: string): ObjectAddress {
    return { Bucket: this.#bucket.address.name, Key: this.#prefix + key }
  }

  #sdk(key: string): Promise<Sdk> {
    this.#pendingSdk ??= this.#connect(key).catch((error) => {
      this.#pendingSdk = undefined
      throw error
    })
    return this.#pendingSdk
  }

  /**
   * Creates the SDK client, which must be given the bucket's true region. On Amazon's endpoint, the region is found by
   * first requesting one byte of `key`. If the assumed region is wrong, S3's error response names the right one, and
   * the bucket's address is updated. It does not matter whether that request succeeds.
   */
  async #connect(key: string): Promise<Sdk> {
    if (this.#bucket.mayMove) {
      const path = this.#bucket.url.pathname.replace(/\/?$/, '/') + encodePath(this.#prefix + key)
      const transfer = await this.#client.get(path, { range: 'bytes=0-0' }, undefined).catch(ignore)
      if (typeof transfer === 'object') transfer.close()
    }
    return connectSdk(this.#bucket, this.#client, this.#options)
  }
}

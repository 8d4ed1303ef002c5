// The public interface of the blob store. `blobStore()` checks its options and connects the parts that write, read,
// list and maintain the store.

import { resolve } from 'node:path'
import { compareNames, withId } from '../../core/content/keys.ts'
import type { Content, OpenContext, Store } from '../../core/content/types.ts'
import { aBoolean, aPath, checkOption, checkOptions, type Rules } from '../../util/option-rules.ts'
import { toPath } from '../shared/file.ts'
import { type FileLimits, LIMIT_RULES, withDefaultLimits } from '../shared/file-cache.ts'
import { type BlobEntry, type PutBody, type PutOptions, withUpload } from '../shared/put.ts'
import { DurableFolders, removeOpenFile, Writes } from './disk.ts'
import { ensureStore, hashKey, Layout } from './layout.ts'
import { BlobListing } from './listing.ts'
import { type Collected, collectGarbage, type Verified, verifyStore } from './maintenance.ts'
import { Put, replaceRecord } from './put.ts'
import { BlobReader } from './reader.ts'
import { allRecords, checkKey, toEntry } from './record.ts'

export interface BlobStoreOptions extends Partial<FileLimits> {
  /** Whether a missing or empty folder is turned into a store. The default is true. */
  create?: boolean
  /**
   * Makes the file system calls of a put synchronously on the event loop, except for the fsync calls. This is meant for
   * scripts, not for servers. The default is false.
   */
  inlineWrites?: boolean
}

export interface BlobStore extends Store {
  /**
   * Stores `body` under `key`, and resolves once the bytes and the type are on the disk. If no usable `type` is given,
   * the type is detected now and recorded.
   */
  put(key: string, body: PutBody, options?: PutOptions): Promise<BlobEntry>
  /** Opens content by its key or as `sha256/<hex>`. The second form works only while some key has those bytes. */
  open(key: string, context?: OpenContext): Promise<Content | undefined>
  /** Yields the keys that start with `prefix`, in code point order. Each call reads every record of the store. */
  list(prefix?: string): AsyncIterable<BlobEntry>
  /** Deletes a key and returns whether it existed. Its bytes stay on the disk until `gc` runs. */
  delete(key: string): Promise<boolean>
  /** Hashes every blob again and reports any damage. Nothing is deleted. */
  verify(): Promise<Verified>
  /** Frees unused blobs, and removes the files of puts that will never finish. It is safe to call at any time. */
  gc(): Promise<Collected>
  /** Drops the store's caches and closes the files that it keeps open. */
  close(): Promise<void>
}

const RULES: Rules<BlobStoreOptions> = { create: aBoolean, inlineWrites: aBoolean, ...LIMIT_RULES }

/**
 * Opens a store that keeps content and its type under keys of your choice. Identical content is stored only once, under
 * its SHA-256. Any number of processes may share the store.
 */
export function blobStore(dir: string | URL, options: BlobStoreOptions = {}): BlobStore {
  checkOption('dir', dir, aPath)
  checkOptions(options, RULES)
  const root = resolve(toPath(dir))
  ensureStore(root, options.create ?? true)
  const layout = new Layout(root, new Writes(options.inlineWrites ?? false))
  const reader = new BlobReader(layout, withDefaultLimits(options))
  const listing = new BlobListing(layout)
  const folders = new DurableFolders()
  return withId<BlobStore>(`blobs:${root}`, {
    async put(key, body, putOptions) {
      try {
        return await withUpload(key, body, putOptions ?? {}, async (upload, naming) => {
          checkKey(key)
          return toEntry(await new Put(layout, folders, key).run(body, upload, naming, putOptions ?? {}))
        })
      } catch (error) {
        folders.forget()
        throw error
      }
    },
    open: (key) => reader.open(key),
    async *list(prefix = '') {
      const entries: BlobEntry[] = []
      for await (const { record } of allRecords(layout)) {
        // Skip a damaged record, because it has no key to list. `verify` reports it.
        if (record !== 'damaged' && record.key.startsWith(prefix)) entries.push(toEntry(record))
      }
      yield* entries.sort((a, b) => compareNames(a.key, b.key))
    },
    async delete(key) {
      checkKey(key)
      const keyHash = hashKey(key)
      return replaceRecord(layout, keyHash, () => removeOpenFile(layout.record(keyHash), layout.trash()))
    },
    browse: (folder, context) => listing.browse(folder, context),
    verify: () => verifyStore(layout),
    gc: () => collectGarbage(layout),
    close() {
      listing.clear()
      return reader.close()
    },
  })
}

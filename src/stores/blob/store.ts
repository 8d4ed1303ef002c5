import { resolve } from 'node:path'
import { Readable } from 'node:stream'
import { isDate } from 'node:util/types'
import { compareNames, withId } from '../../core/content/keys.ts'
import type { Content, OpenContext, Store } from '../../core/content/types.ts'
import {
  aBoolean,
  aFunction,
  aPath,
  checkOption,
  checkOptions,
  type Rule,
  type Rules,
} from '../../util/option-rules.ts'
import { ignore } from '../../util/waiting.ts'
import { toPath } from '../shared/file.ts'
import { type FileLimits, LIMIT_RULES, withDefaultLimits } from '../shared/file-cache.ts'
import { DurableFolders, removeOpenFile, Writes } from './disk.ts'
import { ensureStore, hashKey, Layout } from './layout.ts'
import { BlobListing } from './listing.ts'
import { type Collected, collectGarbage, type Verified, verifyStore } from './maintenance.ts'
import { Put, type PutBody, type PutOptions, replaceRecord } from './put.ts'
import { BlobReader } from './reader.ts'
import { allRecords, type BlobEntry, checkKey, toEntry } from './record.ts'

export interface BlobStoreOptions extends Partial<FileLimits> {
  /** Whether a missing or empty folder is made a store. Default true. */
  create?: boolean
  /** Makes the calls of a put on the event loop, all but its syncs. For scripts, not servers. Default false. */
  inlineWrites?: boolean
}

export interface BlobStore extends Store {
  /** Resolves once bytes and type are on the disk. Without a usable `type`, it is resolved now and recorded. */
  put(key: string, body: PutBody, options?: PutOptions): Promise<BlobEntry>
  /** Takes a key, or `sha256/<hex>` for bytes that some key has. */
  open(key: string, context?: OpenContext): Promise<Content | undefined>
  /** The keys that start with `prefix`, in code point order. It reads every record. */
  list(prefix?: string): AsyncIterable<BlobEntry>
  /** Whether there was such a key. Its bytes stay on the disk until `gc`. */
  delete(key: string): Promise<boolean>
  /** Hashes every blob again and reports damage. Deletes nothing. */
  verify(): Promise<Verified>
  /** Frees blobs that no key has, and the files of puts that will never finish. Safe at any time. */
  gc(): Promise<Collected>
  close(): Promise<void>
}

const RULES: Rules<BlobStoreOptions> = { create: aBoolean, inlineWrites: aBoolean, ...LIMIT_RULES }

const aHeaderValue: Rule = [
  'printable ASCII of at most 1024 characters',
  (value) => typeof value === 'string' && /^[ -~]{0,1024}$/.test(value),
]

/** What would otherwise fail each time that it is served. */
const METADATA_RULES: Rules<Omit<PutOptions, 'type' | 'etag'>> = {
  accept: aFunction,
  name: ['a string of at most 1024 characters', (value) => typeof value === 'string' && value.length <= 1024],
  lastModified: ['a valid Date', (value) => isDate(value) && !Number.isNaN(value.getTime())],
  encoding: aHeaderValue,
  cacheControl: aHeaderValue,
  sha256: ['64 hex digits', (value) => typeof value === 'string' && /^[\da-f]{64}$/i.test(value)],
}

/** Content kept once by SHA-256, with its type, under keys of your choice. Any number of processes may share it. */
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
    async put(key, body, metadata) {
      const stream = body instanceof Readable ? body : undefined
      // A stream that fails before it is read would otherwise end the process; reading it throws the same error.
      stream?.on('error', ignore)
      try {
        checkKey(key)
        checkMetadata(metadata ?? {})
        return toEntry(await new Put(layout, folders, key).run(body, metadata ?? {}))
      } catch (error) {
        folders.forget()
        // Destroying a request would take the connection that its error response needs.
        if (stream && !('httpVersion' in stream)) stream.destroy()
        throw error
      }
    },
    open: (key) => reader.open(key),
    async *list(prefix = '') {
      const entries: BlobEntry[] = []
      for await (const { record } of allRecords(layout)) {
        // A damaged record has no key to list; `verify` reports it.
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

function checkMetadata(metadata: PutOptions): void {
  for (const [name, rule] of Object.entries(METADATA_RULES)) {
    const value = metadata[name as keyof PutOptions]
    if (value !== undefined && value !== null) checkOption(name, value, rule)
  }
}

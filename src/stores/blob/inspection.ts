// Gives the commands `audit` and `verify` what they need of a blob store beyond its public interface.
import { join, resolve } from 'node:path'
import { StoreDamaged } from '../../core/errors.ts'
import { type AuditableStore, HAS_CHANGED } from '../../core/media-type/audit.ts'
import { DurableFolders, namesIn, Writes } from './disk.ts'
import { ensureStore, hashesIn, hashKey, Layout } from './layout.ts'
import { type Verified, type VerifyProgress, verifyStore } from './maintenance.ts'
import { Put } from './put.ts'
import { allRecords, tryRecord } from './record.ts'
import { blobStore } from './store.ts'

interface InspectedBlobStore extends AuditableStore {
  countKeys(): Promise<number>
  verify(progress: VerifyProgress): Promise<Verified>
}

/** Opens the blob store in `dir`, and throws if there is none. */
export function inspectBlobStore(dir: string): InspectedBlobStore {
  const root = resolve(dir)
  ensureStore(root, false)
  const store = blobStore(root, { create: false, cacheSize: 0 })
  const layout = new Layout(root, new Writes(false))
  const folders = new DurableFolders()
  return {
    async countKeys() {
      let count = 0
      for (const shard of await namesIn(layout.keys)) count += (await hashesIn(join(layout.keys, shard))).length
      return count
    },
    async *keys() {
      for await (const { keyHash, record } of allRecords(layout)) {
        yield record === 'damaged' ? new StoreDamaged(`the record ${keyHash} cannot be read`) : record.key
      }
    },
    open: (key) => store.open(key),
    async retype(key, audited, type) {
      const record = await tryRecord(layout, hashKey(key))
      const isAudited = typeof record === 'object' && record.sha256 === audited.sha256 && record.type === audited.type
      if (!isAudited || !(await new Put(layout, folders, key).retype(record, type))) throw new Error(HAS_CHANGED)
    },
    verify: (progress) => verifyStore(layout, progress),
    close: () => store.close(),
  }
}

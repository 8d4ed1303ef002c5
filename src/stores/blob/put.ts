import { createHash } from 'node:crypto'
import { mkdir, rm, rmdir } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { isUint8Array } from 'node:util/types'
import { isAsyncIterable, toBuffer } from '../../core/content/bytes.ts'
import { bufferContent, checkNotTruncated } from '../../core/content/sources.ts'
import type { Awaitable, Content, GivenMetadata } from '../../core/content/types.ts'
import { InvalidBody, StoreDamaged, TypeRefused } from '../../core/errors.ts'
import { parseCodings } from '../../core/http/negotiation.ts'
import { type DetectedType, detectIn } from '../../core/media-type/detect.ts'
import { type Naming, sniffType, toStoredType, typeOfEncoded } from '../../core/media-type/resolve.ts'
import { ignore } from '../../util/waiting.ts'
import { fileContent } from '../shared/file.ts'
import { isBusy, retryWhileBusy } from '../shared/windows.ts'
import {
  type DurableFolders,
  except,
  removeFile,
  removeIfEmpty,
  removeOpenFile,
  unlessMissing,
  type Writes,
} from './disk.ts'
import { type BlobId, hashKey, type Layout, randomId } from './layout.ts'
import { freeIfUnused, hashFile, newPutId } from './maintenance.ts'
import { type KeyRecord, tryRecord } from './record.ts'

export type PutBody = Uint8Array | string | AsyncIterable<Uint8Array | string>

export interface PutOptions extends GivenMetadata {
  /** Is asked before anything changes, with the type that the bytes and the name give. `false` makes it a 415. */
  accept?(upload: DetectedType & { size: number }): Awaitable<boolean>
}

/** A try fails only where another process made or freed the same blob at that very moment. */
const MOST_TRIES = 32

/** One put. Until its last rename, nothing that it has done can be seen under any key. */
export class Put {
  readonly #layout: Layout
  readonly #writes: Writes
  readonly #folders: DurableFolders
  readonly #key: string
  readonly #keyHash: string
  readonly #id = newPutId()
  readonly #workspace: string
  readonly #data: string

  constructor(layout: Layout, folders: DurableFolders, key: string) {
    this.#folders = folders
    this.#layout = layout
    this.#writes = layout.writes
    this.#key = key
    this.#keyHash = hashKey(key)
    this.#workspace = join(layout.temporary, this.#id)
    this.#data = join(this.#workspace, 'data')
  }

  async run(body: PutBody, metadata: PutOptions): Promise<KeyRecord> {
    await this.#writes.makeFolder(this.#workspace).catch(() => mkdir(this.#workspace, { recursive: true }))
    try {
      const { sha256, size } = await this.#receive(body)
      if (metadata.sha256 && metadata.sha256.toLowerCase() !== sha256) {
        throw new InvalidBody(`its SHA-256 is ${sha256}, not the one given`)
      }
      const naming = { names: [metadata.name ?? undefined, this.#key] }
      if (metadata.accept) {
        const detected = await this.#inspect(body, (content) => detectIn(content, naming))
        if (!(await metadata.accept({ ...detected, size }))) throw new TypeRefused(detected.type)
      }
      const record = await this.#attach({
        key: this.#key,
        sha256,
        size,
        ...(await this.#typeOf(metadata, naming, body)),
        name: metadata.name ?? undefined,
        encoding: metadata.encoding ?? undefined,
        cacheControl: metadata.cacheControl ?? undefined,
        lastModified: (metadata.lastModified ?? new Date()).toISOString(),
        putId: this.#id,
      })
      await this.#commit()
      return record
    } finally {
      // What cannot be removed now is left to gc, and must not hide how the put went.
      await rmdir(this.#workspace).catch(() => rm(this.#workspace, { recursive: true, force: true }).catch(ignore))
    }
  }

  async #receive(body: PutBody): Promise<{ sha256: string; size: number }> {
    const hash = createHash('sha256')
    let size = 0
    function counted(chunk: unknown): Buffer {
      if (typeof chunk !== 'string' && !isUint8Array(chunk)) {
        throw new InvalidBody('it must be bytes, a string, or an async iterable of those')
      }
      const bytes = toBuffer(chunk)
      hash.update(bytes)
      size += bytes.length
      return bytes
    }
    async function* countedAll(chunks: AsyncIterable<unknown>): AsyncGenerator<Buffer> {
      for await (const chunk of chunks) yield counted(chunk)
    }
    await this.#writes.writeSynced(this.#data, isAsyncIterable(body) ? countedAll(body) : counted(body))
    checkNotTruncated(body)
    return { sha256: hash.digest('hex'), size }
  }

  async #typeOf(
    { type, encoding }: PutOptions,
    naming: Naming,
    body: PutBody,
  ): Promise<Pick<KeyRecord, 'type' | 'typeFrom'>> {
    const given = toStoredType(type, false)
    if (given) return { type: given.header, typeFrom: 'given' }
    const resolved =
      parseCodings(encoding ?? undefined).length > 0
        ? typeOfEncoded(naming)
        : await this.#inspect(body, (content) => sniffType(content, naming, new AbortController()))
    return { type: resolved.header, typeFrom: resolved.declared ? 'name' : 'bytes' }
  }

  /** Lets `look` read what was received. */
  async #inspect<Result>(body: PutBody, look: (content: Content) => Promise<Result>): Promise<Result> {
    const content = isAsyncIterable(body) ? await fileContent(this.#data) : bufferContent(body)
    if (!content) throw new StoreDamaged('a temporary file has vanished')
    return look(content).finally(() => content.close?.())
  }

  /** Gets the bytes into the store, with a ref that keeps gc from freeing them. */
  async #attach(draft: Omit<KeyRecord, 'generation'>): Promise<KeyRecord> {
    const layout = this.#layout
    await this.#folders.ensure(layout.blobs)
    await this.#folders.ensure(dirname(layout.blobFolder(draft.sha256)))
    for (let tries = 0; tries < MOST_TRIES; tries++) {
      const existing = this.#writes.mayExist(layout.blobFolder(draft.sha256))
        ? await layout.findBlob(draft.sha256)
        : undefined
      const record = { ...draft, generation: existing?.generation ?? randomId() }
      // The pending record comes before the ref: gc takes a ref that has neither it nor a final record for dead.
      if (tries > 0) await removeFile(layout.pendingRecord(this.#id))
      await this.#writes.writeSynced(layout.pendingRecord(this.#id), `${JSON.stringify(record)}\n`)
      if (existing ? await this.#joinBlob(record) : await this.#createBlob(record)) {
        await this.#writes.syncFolder(dirname(layout.blobFolder(record.sha256)))
        return record
      }
    }
    throw new StoreDamaged(`the folder of blob ${draft.sha256} holds files that do not belong there`)
  }

  async #joinBlob(blob: BlobId): Promise<boolean> {
    const layout = this.#layout
    const referred = await this.#writes
      .makeEmptyFile(layout.ref(blob, this.#keyHash, this.#id))
      .then(() => true, unlessMissing)
    if (!referred) {
      // Its refs folder is gone, so it is being freed. Finish that, in case whoever began has died.
      await freeIfUnused(layout, blob)
      return false
    }
    await this.#writes.syncFolder(layout.refs(blob))
    await this.#renewData(blob)
    await this.#writes.syncFolder(layout.blobFolder(blob.sha256))
    return true
  }

  /** Puts the received bytes in place of the blob's own, which mends a damaged copy. */
  async #renewData(blob: BlobId): Promise<void> {
    const path = this.#layout.data(blob)
    try {
      await this.#writes.renameOnce(this.#data, path)
    } catch (error) {
      if (!isBusy(error)) throw error
      // A download may keep the copy open for hours. A sound copy can stay, and a damaged one is no loss.
      const stored = await retryWhileBusy(() => hashFile(path)).catch(unlessMissing)
      if (stored?.sha256 === blob.sha256) return
      await removeOpenFile(path, this.#layout.trash())
      await this.#writes.rename(this.#data, path)
    }
  }

  /** The folder appears whole, ref and all, or not at all; the rename fails if another writer was first. */
  async #createBlob({ sha256, generation }: BlobId): Promise<boolean> {
    const folder = join(this.#workspace, generation)
    const [data, refs] = [join(folder, `${generation}.data`), join(folder, `${generation}.refs`)]
    await this.#writes.makeFolder(folder)
    await this.#writes.makeFolder(refs)
    await this.#writes.makeEmptyFile(join(refs, `${this.#keyHash}.${this.#id}`))
    await this.#writes.rename(this.#data, data)
    await this.#writes.syncFolder(refs)
    await this.#writes.syncFolder(folder)
    const target = this.#layout.blobFolder(sha256)
    const created = await this.#writes
      .renameOnce(folder, target)
      .then(() => true, except('ENOTEMPTY', 'EEXIST', 'EPERM'))
    if (created) return true
    await this.#writes.rename(data, this.#data)
    // Windows does not rename over an empty folder.
    await removeIfEmpty(target)
    return false
  }

  async #commit(): Promise<void> {
    const layout = this.#layout
    const path = layout.record(this.#keyHash)
    await this.#folders.ensure(layout.keys)
    await this.#folders.ensure(dirname(path))
    await replaceRecord(layout, this.#keyHash, () =>
      this.#writes.rename(layout.pendingRecord(this.#id), path).then(() => true),
    )
  }
}

/** Drops the ref of the record that `change` replaces or removes, once that is on the disk. False if nothing changed. */
export async function replaceRecord(layout: Layout, keyHash: string, change: () => Promise<boolean>): Promise<boolean> {
  const replaced = layout.writes.mayExist(layout.record(keyHash)) ? await tryRecord(layout, keyHash) : undefined
  if (!(await change())) return false
  await layout.writes.syncFolder(dirname(layout.record(keyHash)))
  if (replaced && replaced !== 'damaged') await removeFile(layout.ref(replaced, keyHash, replaced.putId))
  return true
}

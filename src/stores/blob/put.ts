// Stores one body under a key. The steps are ordered so that a crash or a second writer leaves the key with either its
// old content or its new content. docs/blob-store.md gives the reasoning.

import { createHash } from 'node:crypto'
import { mkdir, rm, rmdir } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { isAsyncIterable, toBuffer } from '../../core/content/bytes.ts'
import { bufferContent } from '../../core/content/sources.ts'
import { StoreDamaged, TypeRefused } from '../../core/errors.ts'
import { parseCodings } from '../../core/http/negotiation.ts'
import type { ResolvedType } from '../../core/media-type/choose.ts'
import { type Naming, toStoredType, typeOfEncoded } from '../../core/media-type/resolve.ts'
import { Upload } from '../../core/media-type/upload.ts'
import { ignore } from '../../util/waiting.ts'
import { fileContent } from '../shared/file.ts'
import { checkDigest, type PutBody, type PutOptions } from '../shared/put.ts'
import { isBusy, retryWhileBusy } from '../shared/windows.ts'
import {
  type DurableFolders,
  except,
  removeIfEmpty,
  removeIfPresent,
  removeOpenFile,
  unlessMissing,
  type Writes,
} from './disk.ts'
import { type BlobId, hashKey, type Layout, randomId } from './layout.ts'
import { freeIfUnused, hashFile, newPutId } from './maintenance.ts'
import { type KeyRecord, tryRecord } from './record.ts'

/**
 * How many times a put tries to add its bytes to the store, either by creating a blob or by sharing an equal one. An
 * attempt fails only if another process created or freed the same blob at that very moment.
 */
const MAX_ATTACH_ATTEMPTS = 32

type RecordedType = Pick<KeyRecord, 'type' | 'typeFrom'>

function recordedTypeOf({ header, declared }: ResolvedType): RecordedType {
  return { type: header, typeFrom: declared ? 'name' : 'bytes' }
}

/** Stores one body under one key. Readers see nothing of it until the last step renames the key's record into place. */
export class Put {
  readonly #layout: Layout
  readonly #writes: Writes
  readonly #folders: DurableFolders
  readonly #key: string
  readonly #keyHash: string
  readonly #id = newPutId()
  /** The put's own folder under tmp/. */
  readonly #workspace: string
  /** The file in the workspace that receives the body. */
  readonly #dataPath: string

  constructor(layout: Layout, folders: DurableFolders, key: string) {
    this.#folders = folders
    this.#layout = layout
    this.#writes = layout.writes
    this.#key = key
    this.#keyHash = hashKey(key)
    this.#workspace = join(layout.temporary, this.#id)
    this.#dataPath = join(this.#workspace, 'data')
  }

  /**
   * Stores the body, and returns the key's new record once both are on the disk. `upload` is the wrapper through which
   * a streamed `body` is read.
   */
  async run(body: PutBody, upload: Upload, naming: Naming, options: PutOptions): Promise<KeyRecord> {
    const { accept, encoding } = options
    const admitted = Array.isArray(accept) ? await upload.admit(accept, options.type) : undefined
    return this.#inWorkspace(async () => {
      const { sha256, size } = await this.#receive(isAsyncIterable(body) ? upload.chunks() : toBuffer(body))
      checkDigest(sha256, options)
      if (typeof accept === 'function') {
        const detected = await this.#inspect(body, { naming, encoding }, (received) => received.detect())
        if (!(await accept({ ...detected, size }))) throw new TypeRefused(detected.type)
      }
      const record = await this.#attach({
        key: this.#key,
        sha256,
        size,
        ...(admitted ? recordedTypeOf(admitted) : await this.#resolveType(options, naming, body)),
        name: options.name ?? undefined,
        encoding: encoding ?? undefined,
        cacheControl: options.cacheControl ?? undefined,
        lastModified: (options.lastModified ?? new Date()).toISOString(),
        putId: this.#id,
      })
      await this.#commit()
      return record
    })
  }

  /**
   * Replaces `current` with a record that differs only in its type, without touching the bytes. Returns false if the
   * key has been written or deleted since `current` was read.
   */
  retype(current: KeyRecord, type: string): Promise<boolean> {
    const layout = this.#layout
    return this.#inWorkspace(async () => {
      const record = { ...current, type, putId: this.#id }
      await this.#writes.writeSynced(layout.pendingRecord(this.#id), `${JSON.stringify(record)}\n`)
      if (!(await this.#addRef(record))) return false
      // Check that no other writer has changed the record, and do so immediately before replacing it. The store has no
      // locks, so a write can still slip in between the check and the rename. Checking late only makes that less
      // likely.
      return replaceRecord(layout, this.#keyHash, async () => {
        const latest = await tryRecord(layout, this.#keyHash)
        if (latest === 'damaged' || latest?.putId !== current.putId) return false
        await this.#writes.rename(layout.pendingRecord(this.#id), layout.record(this.#keyHash))
        return true
      })
    })
  }

  async #inWorkspace<Result>(work: () => Promise<Result>): Promise<Result> {
    await this.#writes.makeFolder(this.#workspace).catch(() => mkdir(this.#workspace, { recursive: true }))
    try {
      return await work()
    } finally {
      // Ignore a failure to clean up, because it must not hide the outcome of the put. gc removes what is left.
      await rmdir(this.#workspace).catch(() => rm(this.#workspace, { recursive: true, force: true }).catch(ignore))
    }
  }

  /** Writes the body to the workspace and syncs it. Returns the body's hash and size. */
  async #receive(body: Buffer | AsyncIterable<Buffer>): Promise<{ sha256: string; size: number }> {
    const hash = createHash('sha256')
    let size = 0
    function hashChunk(chunk: Buffer): Buffer {
      hash.update(chunk)
      size += chunk.length
      return chunk
    }
    async function* hashChunks(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
      for await (const chunk of chunks) yield hashChunk(chunk)
    }
    await this.#writes.writeSynced(this.#dataPath, Buffer.isBuffer(body) ? hashChunk(body) : hashChunks(body))
    return { sha256: hash.digest('hex'), size }
  }

  /**
   * Returns the media type to record. The caller's type is preferred if it is usable. Otherwise the type comes from the
   * bytes and the filename.
   */
  async #resolveType({ type, encoding }: PutOptions, naming: Naming, body: PutBody): Promise<RecordedType> {
    const given = toStoredType(type, false)
    if (given) return { type: given.header, typeFrom: 'given' }
    if (parseCodings(encoding ?? undefined).length > 0) return recordedTypeOf(typeOfEncoded(naming))
    return recordedTypeOf(await this.#inspect(body, { naming }, (received) => received.resolveType()))
  }

  /**
   * Passes the stored copy of the body to `inspect`, which detects its media type. Call this only after the whole body
   * has been received, because detection can read at any offset.
   */
  async #inspect<Result>(
    body: PutBody,
    options: { naming: Naming; encoding?: string | null },
    inspect: (received: Upload) => Promise<Result>,
  ): Promise<Result> {
    const content = isAsyncIterable(body) ? await fileContent(this.#dataPath) : bufferContent(body)
    if (!content) throw new StoreDamaged('a temporary file has vanished')
    return inspect(new Upload(content, content, options)).finally(() => content.close?.())
  }

  /**
   * Moves the bytes into the store, and adds a ref (an empty file that tells gc that this put uses the bytes). Returns
   * the key's new record, which stays in the put's temporary folder until `#commit`.
   */
  async #attach(draft: Omit<KeyRecord, 'generation'>): Promise<KeyRecord> {
    const layout = this.#layout
    await this.#folders.ensure(layout.blobs)
    await this.#folders.ensure(dirname(layout.blobFolder(draft.sha256)))
    for (let attempt = 0; attempt < MAX_ATTACH_ATTEMPTS; attempt++) {
      const existing = this.#writes.mayExist(layout.blobFolder(draft.sha256))
        ? await layout.findBlob(draft.sha256)
        : undefined
      const record = { ...draft, generation: existing?.generation ?? randomId() }
      // The record of an earlier attempt is moved away before it is deleted. On Windows, a deleted file keeps its name
      // while gc is looking at it, and the new record could not be created.
      if (attempt > 0) await removeOpenFile(layout.pendingRecord(this.#id), layout.trash())
      // Write the pending record before creating the ref (the file that marks the blob as in use). gc removes a ref
      // whose put has no record, pending or committed, so a ref that was created first could be lost.
      await this.#writes.writeSynced(layout.pendingRecord(this.#id), `${JSON.stringify(record)}\n`)
      const isAttached = existing ? await this.#joinBlob(record) : await this.#createBlob(record)
      if (isAttached) {
        await this.#writes.syncFolder(dirname(layout.blobFolder(record.sha256)))
        return record
      }
    }
    throw new StoreDamaged(`the folder of blob ${draft.sha256} holds files that do not belong there`)
  }

  /** Makes this put use an existing blob that has the same bytes. Returns false if gc is freeing that blob. */
  async #joinBlob(blob: BlobId): Promise<boolean> {
    if (!(await this.#addRef(blob))) return false
    await this.#replaceData(blob)
    await this.#writes.syncFolder(this.#layout.blobFolder(blob.sha256))
    return true
  }

  /**
   * Creates this put's ref, the empty file that keeps gc from freeing the blob. Returns false if the blob is already
   * being freed.
   */
  async #addRef(blob: BlobId): Promise<boolean> {
    const layout = this.#layout
    const hasRef = await this.#writes
      .makeEmptyFile(layout.ref(blob, this.#keyHash, this.#id))
      .then(() => true, unlessMissing)
    if (!hasRef) {
      // The refs folder is gone, so the blob is being freed. Finish freeing it, in case the process that started to
      // free it has died.
      await freeIfUnused(layout, blob)
      return false
    }
    await this.#writes.syncFolder(layout.refs(blob))
    return true
  }

  /** Replaces the blob's file with the received bytes, which repairs the stored copy if it was damaged. */
  async #replaceData(blob: BlobId): Promise<void> {
    const path = this.#layout.data(blob)
    try {
      await this.#writes.renameOnce(this.#dataPath, path)
    } catch (error) {
      if (!isBusy(error)) throw error
      // Windows cannot replace a file that a download has open, and a download can last for hours, so do not wait. If
      // the stored copy is intact, keep it. If it is damaged, move it away and put the new bytes in its place.
      const stored = await retryWhileBusy(() => hashFile(path)).catch(unlessMissing)
      if (stored?.sha256 === blob.sha256) return
      await removeOpenFile(path, this.#layout.trash())
      await this.#writes.rename(this.#dataPath, path)
    }
  }

  /**
   * Builds a new blob's folder in the put's temporary folder and renames it into place. The data thus never appears
   * without the ref file that protects it from gc. Returns false if another writer created the blob first.
   */
  async #createBlob({ sha256, generation }: BlobId): Promise<boolean> {
    const folder = join(this.#workspace, generation)
    const data = join(folder, `${generation}.data`)
    const refs = join(folder, `${generation}.refs`)
    await this.#writes.makeFolder(folder)
    await this.#writes.makeFolder(refs)
    await this.#writes.makeEmptyFile(join(refs, `${this.#keyHash}.${this.#id}`))
    await this.#writes.rename(this.#dataPath, data)
    await this.#writes.syncFolder(refs)
    await this.#writes.syncFolder(folder)
    const target = this.#layout.blobFolder(sha256)
    const wasCreated = await this.#writes
      .renameOnce(folder, target)
      .then(() => true, except('ENOTEMPTY', 'EEXIST', 'EPERM'))
    if (wasCreated) return true
    await this.#writes.rename(data, this.#dataPath)
    // Remove the target if it is empty, because Windows does not rename over an empty folder.
    await removeIfEmpty(target)
    return false
  }

  /** Renames the pending record into place, which makes the new content visible under the key. */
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

/**
 * Runs `change`, which replaces or removes a key's record. After the change is on the disk, the old record's ref file
 * is removed, so that gc may free the old blob. Returns false if `change` reports that it changed nothing.
 */
export async function replaceRecord(layout: Layout, keyHash: string, change: () => Promise<boolean>): Promise<boolean> {
  const replaced = layout.writes.mayExist(layout.record(keyHash)) ? await tryRecord(layout, keyHash) : undefined
  if (!(await change())) return false
  await layout.writes.syncFolder(dirname(layout.record(keyHash)))
  if (replaced && replaced !== 'damaged') await removeIfPresent(layout.ref(replaced, keyHash, replaced.putId))
  return true
}

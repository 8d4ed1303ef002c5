// Stores one body under a key. The steps are ordered so that a crash or a second writer leaves the key with either its
// old content or its new content. docs/blob-store.md gives the reasoning.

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
  removeIfEmpty,
  removeIfPresent,
  removeOpenFile,
  unlessMissing,
  type Writes,
} from './disk.ts'
import { type BlobId, hashKey, type Layout, randomId } from './layout.ts'
import { freeIfUnused, hashFile, newPutId } from './maintenance.ts'
import { type KeyRecord, tryRecord } from './record.ts'

export type PutBody = Uint8Array | string | AsyncIterable<Uint8Array | string>

export interface PutOptions extends GivenMetadata {
  /**
   * Decides whether to store the upload. It is called before anything changes, with the type detected from the bytes
   * and the name. Returning `false` fails the put with status 415.
   */
  accept?(upload: DetectedType & { size: number }): Awaitable<boolean>
}

/**
 * How often a put tries to attach its blob. An attempt fails only if another process created or freed the same blob at
 * that very moment.
 */
const MAX_ATTACH_ATTEMPTS = 32

/** One put operation. Nothing that it does is visible under any key until its last rename. */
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

  /** Stores the body, and returns the key's new record once both are on the disk. */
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
        ...(await this.#resolveType(metadata, naming, body)),
        name: metadata.name ?? undefined,
        encoding: metadata.encoding ?? undefined,
        cacheControl: metadata.cacheControl ?? undefined,
        lastModified: (metadata.lastModified ?? new Date()).toISOString(),
        putId: this.#id,
      })
      await this.#commit()
      return record
    } finally {
      // Ignore a failure to clean up, because it must not hide the outcome of the put. gc removes what is left.
      await rmdir(this.#workspace).catch(() => rm(this.#workspace, { recursive: true, force: true }).catch(ignore))
    }
  }

  /** Writes the body to the workspace and syncs it. Returns the body's hash and size. */
  async #receive(body: PutBody): Promise<{ sha256: string; size: number }> {
    const hash = createHash('sha256')
    let size = 0
    function hashChunk(chunk: unknown): Buffer {
      if (typeof chunk !== 'string' && !isUint8Array(chunk)) {
        throw new InvalidBody('it must be bytes, a string, or an async iterable of those')
      }
      const bytes = toBuffer(chunk)
      hash.update(bytes)
      size += bytes.length
      return bytes
    }
    async function* hashChunks(chunks: AsyncIterable<unknown>): AsyncGenerator<Buffer> {
      for await (const chunk of chunks) yield hashChunk(chunk)
    }
    await this.#writes.writeSynced(this.#dataPath, isAsyncIterable(body) ? hashChunks(body) : hashChunk(body))
    checkNotTruncated(body)
    return { sha256: hash.digest('hex'), size }
  }

  /** Returns the media type to record: the given type if it is usable, or else the type from the bytes and name. */
  async #resolveType(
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

  /** Calls `inspect` with the received body as content, and closes the content afterwards. */
  async #inspect<Result>(body: PutBody, inspect: (content: Content) => Promise<Result>): Promise<Result> {
    const content = isAsyncIterable(body) ? await fileContent(this.#dataPath) : bufferContent(body)
    if (!content) throw new StoreDamaged('a temporary file has vanished')
    return inspect(content).finally(() => content.close?.())
  }

  /** Moves the bytes into the store, with a ref that keeps gc from freeing them. Returns the pending record. */
  async #attach(draft: Omit<KeyRecord, 'generation'>): Promise<KeyRecord> {
    const layout = this.#layout
    await this.#folders.ensure(layout.blobs)
    await this.#folders.ensure(dirname(layout.blobFolder(draft.sha256)))
    for (let attempt = 0; attempt < MAX_ATTACH_ATTEMPTS; attempt++) {
      const existing = this.#writes.mayExist(layout.blobFolder(draft.sha256))
        ? await layout.findBlob(draft.sha256)
        : undefined
      const record = { ...draft, generation: existing?.generation ?? randomId() }
      // Write the pending record before the ref, because gc removes a ref that has no pending or final record.
      if (attempt > 0) await removeIfPresent(layout.pendingRecord(this.#id))
      await this.#writes.writeSynced(layout.pendingRecord(this.#id), `${JSON.stringify(record)}\n`)
      const isAttached = existing ? await this.#joinBlob(record) : await this.#createBlob(record)
      if (isAttached) {
        await this.#writes.syncFolder(dirname(layout.blobFolder(record.sha256)))
        return record
      }
    }
    throw new StoreDamaged(`the folder of blob ${draft.sha256} holds files that do not belong there`)
  }

  /** Adds this put's ref to a blob that already exists. Returns false if the blob is being freed. */
  async #joinBlob(blob: BlobId): Promise<boolean> {
    const layout = this.#layout
    const hasRef = await this.#writes
      .makeEmptyFile(layout.ref(blob, this.#keyHash, this.#id))
      .then(() => true, unlessMissing)
    if (!hasRef) {
      // The refs folder is gone, so the blob is being freed. Finish freeing it, in case the process that began has
      // died.
      await freeIfUnused(layout, blob)
      return false
    }
    await this.#writes.syncFolder(layout.refs(blob))
    await this.#replaceData(blob)
    await this.#writes.syncFolder(layout.blobFolder(blob.sha256))
    return true
  }

  /** Replaces the blob's file with the received bytes, which repairs the stored copy if it was damaged. */
  async #replaceData(blob: BlobId): Promise<void> {
    const path = this.#layout.data(blob)
    try {
      await this.#writes.renameOnce(this.#dataPath, path)
    } catch (error) {
      if (!isBusy(error)) throw error
      // On Windows, a download may keep the stored copy open for hours, so do not wait for it. An intact copy can stay,
      // and a damaged copy can be moved away without loss.
      const stored = await retryWhileBusy(() => hashFile(path)).catch(unlessMissing)
      if (stored?.sha256 === blob.sha256) return
      await removeOpenFile(path, this.#layout.trash())
      await this.#writes.rename(this.#dataPath, path)
    }
  }

  /**
   * Builds a new blob's folder in the workspace and renames it into place, so that the data and the ref appear together
   * or not at all. Returns false if the rename fails because another writer was first.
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
 * Runs `change`, which replaces or removes a key's record, and removes the old record's ref once the change is on the
 * disk. Returns false if `change` reports that it changed nothing.
 */
export async function replaceRecord(layout: Layout, keyHash: string, change: () => Promise<boolean>): Promise<boolean> {
  const replaced = layout.writes.mayExist(layout.record(keyHash)) ? await tryRecord(layout, keyHash) : undefined
  if (!(await change())) return false
  await layout.writes.syncFolder(dirname(layout.record(keyHash)))
  if (replaced && replaced !== 'damaged') await removeIfPresent(layout.ref(replaced, keyHash, replaced.putId))
  return true
}

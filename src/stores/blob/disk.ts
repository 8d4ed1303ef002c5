// The file operations of the blob store. Some are durable, which means that the change is on the disk when they
// resolve. The others succeed even if another process has already made the same change.

import fs from 'node:fs'
import { mkdir, open, readdir, rename, rmdir, unlink, writeFile } from 'node:fs/promises'
import { dirname } from 'node:path'
import { promisify } from 'node:util'
import { isAsyncIterable } from '../../core/content/bytes.ts'
import { codeOf } from '../../util/errors.ts'
import { ignore } from '../../util/waiting.ts'
import { openFilesAreLocked, retryWhileBusy } from '../shared/windows.ts'

/** Returns a `catch` handler that turns errors with these codes into `undefined` and rethrows all others. */
export function except(...codes: string[]): (error: unknown) => undefined {
  return (error) => {
    if (codes.includes(codeOf(error) ?? '')) return undefined
    throw error
  }
}

/** A `catch` handler that returns `undefined` if the path does not exist. */
export const unlessMissing = except('ENOENT', 'ENOTDIR')

/**
 * Performs the file system calls of a put. In inline mode, which a script can turn on, the calls run synchronously on
 * the event loop. That is faster for a small put, where handing a call to the thread pool costs more than the call
 * itself. Streamed writes and fsync always use the thread pool, because they wait for the disk.
 */
export class Writes {
  readonly #isInline: boolean

  constructor(isInline: boolean) {
    this.#isInline = isInline
  }

  /**
   * Returns false if `path` is known not to exist, so that the caller can skip an asynchronous read. Outside inline
   * mode this always returns true, because an asynchronous check would not be cheap.
   */
  mayExist(path: string): boolean {
    return !this.#isInline || fs.existsSync(path)
  }

  async makeFolder(path: string): Promise<void> {
    if (this.#isInline) fs.mkdirSync(path)
    else await fs.promises.mkdir(path)
  }

  makeEmptyFile(path: string): Promise<void> {
    return retryWhileBusy(async () => (this.#isInline ? fs.writeFileSync(path, '') : writeFile(path, '')))
  }

  /** Renames a file or folder, and retries while Windows reports it as busy. */
  rename(from: string, to: string): Promise<void> {
    return retryWhileBusy(() => this.renameOnce(from, to))
  }

  /**
   * Renames without retrying. Use this if `to` could be an existing folder or a file that is being downloaded. Windows
   * can refuse to replace those for a long time, so retries would only stall the caller.
   */
  async renameOnce(from: string, to: string): Promise<void> {
    if (this.#isInline) fs.renameSync(from, to)
    else await fs.promises.rename(from, to)
  }

  /** Creates a file, writes `data` to it and syncs it. Fails if the file exists. */
  writeSynced(path: string, data: FileData): Promise<void> {
    return openAndSync(path, 'wx', this.#isInline, data)
  }

  syncFolder(path: string): Promise<void> {
    return syncFolder(path, this.#isInline)
  }
}

type FileData = string | Uint8Array | AsyncIterable<Uint8Array>

/**
 * Syncs a folder, which makes its entries durable. This does nothing on Windows, where a folder cannot be opened.
 * Windows journals the entries by itself.
 */
export async function syncFolder(path: string, isInline = false): Promise<void> {
  if (process.platform !== 'win32') await openAndSync(path, 'r', isInline).catch(except('EINVAL', 'ENOTSUP'))
}

/** Opens `path`, writes `data` if there is any, calls fsync and closes the file. */
async function openAndSync(path: string, flags: string, isInline: boolean, data?: FileData): Promise<void> {
  if (isInline && !isAsyncIterable(data)) {
    const fd = fs.openSync(path, flags)
    try {
      if (data !== undefined) fs.writeFileSync(fd, data)
      return await promisify(fs.fsync)(fd)
    } finally {
      fs.closeSync(fd)
    }
  }
  const file = await open(path, flags)
  try {
    if (data !== undefined) await writeFile(file, data)
    await file.sync()
  } finally {
    await file.close()
  }
}

/** Creates the store's permanent folders. It remembers each one, so that the folder is created and synced only once. */
export class DurableFolders {
  readonly #ensured = new Map<string, Promise<void>>()

  /**
   * Creates the folder and syncs its parent. The parent is synced even if the folder exists, because another process
   * may have just created the folder and not synced it yet.
   */
  ensure(path: string): Promise<void> {
    let ensuring = this.#ensured.get(path)
    if (!ensuring) {
      ensuring = mkdir(path)
        .catch(except('EEXIST'))
        .then(() => syncFolder(dirname(path)))
      this.#ensured.set(path, ensuring)
    }
    return ensuring
  }

  /**
   * Makes `ensure` check every folder again. Call this after a failed put, because a folder may have been deleted, or
   * `ensure` may have cached a rejected promise.
   */
  forget(): void {
    this.#ensured.clear()
  }
}

/** Returns the names in a folder, or an empty array if the folder does not exist. */
export async function namesIn(folder: string): Promise<string[]> {
  return (await retryWhileBusy(() => readdir(folder)).catch(unlessMissing)) ?? []
}

/** Removes a file. Returns true if this call removed it, and false if it was already gone. */
export async function removeIfPresent(path: string): Promise<boolean> {
  return (await retryWhileBusy(() => unlink(path)).then(() => true, unlessMissing)) ?? false
}

/**
 * Removes a file that readers may have open, and returns whether this call removed it. Windows would keep the name
 * taken until the last reader is done, so on Windows the file is first moved to `trashPath`.
 */
export async function removeOpenFile(path: string, trashPath: string): Promise<boolean> {
  if (!openFilesAreLocked()) return removeIfPresent(path)
  await mkdir(dirname(trashPath), { recursive: true })
  const wasMoved = await retryWhileBusy(() => rename(path, trashPath)).then(() => true, unlessMissing)
  if (!wasMoved) return false
  // The file has left the store. If it cannot be deleted now, gc will delete it later.
  await unlink(trashPath).catch(ignore)
  return true
}

/** Removes a folder unless it holds anything. Returns true if the folder is gone, even if it was missing already. */
export async function removeIfEmpty(folder: string): Promise<boolean> {
  const removal = retryWhileBusy(() => rmdir(folder)).catch(unlessMissing)
  return (await removal.then(() => true, except('ENOTEMPTY', 'EEXIST'))) ?? false
}

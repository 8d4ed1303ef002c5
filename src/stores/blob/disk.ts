// File operations that are on the disk when they resolve, or that do not mind having been done by someone else.
import fs from 'node:fs'
import { mkdir, open, readdir, rename, rmdir, unlink, writeFile } from 'node:fs/promises'
import { dirname } from 'node:path'
import { promisify } from 'node:util'
import { isAsyncIterable } from '../../core/content/bytes.ts'
import { codeOf } from '../../util/errors.ts'
import { ignore } from '../../util/waiting.ts'
import { openFilesAreLocked, retryWhileBusy } from '../shared/windows.ts'

/** For `catch`: gives `undefined` for the errors with these codes. */
export function except(...codes: string[]): (error: unknown) => undefined {
  return (error) => {
    if (codes.includes(codeOf(error) ?? '')) return undefined
    throw error
  }
}

export const unlessMissing = except('ENOENT', 'ENOTDIR')

/**
 * The calls of a put. For a small one, handing each to the thread pool costs more than making it, so a script may have
 * them made `inline`. Syncs and streams wait for the disk, and go to the pool in any case.
 */
export class Writes {
  readonly #inline: boolean

  constructor(inline: boolean) {
    this.#inline = inline
  }

  /** `false` spares a look that would find nothing. */
  mayExist(path: string): boolean {
    return !this.#inline || fs.existsSync(path)
  }

  async makeFolder(path: string): Promise<void> {
    await (this.#inline ? fs.mkdirSync : fs.promises.mkdir)(path)
  }

  makeEmptyFile(path: string): Promise<void> {
    return retryWhileBusy(async () => (this.#inline ? fs.writeFileSync(path, '') : writeFile(path, '')))
  }

  rename(from: string, to: string): Promise<void> {
    return retryWhileBusy(() => this.renameOnce(from, to))
  }

  /** For a target that Windows may refuse for long: a folder that exists, or a file that is being downloaded. */
  async renameOnce(from: string, to: string): Promise<void> {
    await (this.#inline ? fs.renameSync : fs.promises.rename)(from, to)
  }

  writeSynced(path: string, data: FileData): Promise<void> {
    return openAndSync(path, 'wx', this.#inline, data)
  }

  syncFolder(path: string): Promise<void> {
    return syncFolder(path, this.#inline)
  }
}

type FileData = string | Uint8Array | AsyncIterable<Uint8Array>

/** Makes the names in a folder durable. Windows cannot open a folder, and journals its names by itself. */
export async function syncFolder(path: string, inline = false): Promise<void> {
  if (process.platform !== 'win32') await openAndSync(path, 'r', inline).catch(except('EINVAL', 'ENOTSUP'))
}

async function openAndSync(path: string, flags: string, inline: boolean, data?: FileData): Promise<void> {
  if (inline && !isAsyncIterable(data)) {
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

/** Folders that are never removed, and so need to be made and synced only once. */
export class DurableFolders {
  readonly #ensured = new Map<string, Promise<void>>()

  /** Syncs the parent even where the folder exists, since whoever has just made it may not have done so yet. */
  ensure(path: string): Promise<void> {
    const ensuring =
      this.#ensured.get(path) ??
      mkdir(path)
        .catch(except('EEXIST'))
        .then(() => syncFolder(dirname(path)))
    this.#ensured.set(path, ensuring)
    return ensuring
  }

  /** After a failure, whose cause may lie here. */
  forget(): void {
    this.#ensured.clear()
  }
}

export async function namesIn(folder: string): Promise<string[]> {
  return (await retryWhileBusy(() => readdir(folder)).catch(unlessMissing)) ?? []
}

/** Whether it was this call that removed the file. */
export async function removeFile(path: string): Promise<boolean> {
  return (await retryWhileBusy(() => unlink(path)).then(() => true, unlessMissing)) ?? false
}

/**
 * As `removeFile`, for a file that readers may have open. Windows would keep its name taken until the last of them is
 * done, so there the file is first moved to the path `trash`.
 */
export async function removeOpenFile(path: string, trash: string): Promise<boolean> {
  if (!openFilesAreLocked()) return removeFile(path)
  await mkdir(dirname(trash), { recursive: true })
  if (!(await retryWhileBusy(() => rename(path, trash)).then(() => true, unlessMissing))) return false
  // The file is out of the store. If it cannot be deleted now, gc will do that.
  await unlink(trash).catch(ignore)
  return true
}

/** Whether the folder is gone; one that holds anything stays. */
export async function removeIfEmpty(folder: string): Promise<boolean> {
  const removed = retryWhileBusy(() => rmdir(folder)).catch(unlessMissing)
  return (await removed.then(() => true, except('ENOTEMPTY', 'EEXIST'))) ?? false
}

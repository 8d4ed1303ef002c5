// File operations that are on the disk when they resolve, or that do not mind having been done by someone else.
import { mkdir, open, readdir, rmdir, unlink, writeFile } from 'node:fs/promises'
import { dirname } from 'node:path'
import { codeOf } from '../../errors.ts'

/** For `catch`: gives `undefined` for the errors with these codes. */
export function except(...codes: string[]): (error: unknown) => undefined {
  return (error) => {
    if (codes.includes(codeOf(error) ?? '')) return undefined
    throw error
  }
}

export const unlessMissing = except('ENOENT', 'ENOTDIR')

/** Makes the names in a folder durable. Windows cannot open a folder, and journals its names by itself. */
export async function syncFolder(path: string): Promise<void> {
  if (process.platform === 'win32') return
  const folder = await open(path, 'r')
  try {
    await folder.sync().catch(except('EINVAL', 'ENOTSUP'))
  } finally {
    await folder.close()
  }
}

export async function writeSynced(path: string, data: string | Uint8Array | AsyncIterable<Uint8Array>): Promise<void> {
  const file = await open(path, 'wx')
  try {
    await writeFile(file, data)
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
  return (await readdir(folder).catch(unlessMissing)) ?? []
}

/** Whether it was this call that removed the file. */
export async function removeFile(path: string): Promise<boolean> {
  return (await unlink(path).then(() => true, unlessMissing)) ?? false
}

/** Whether the folder is gone; one that holds anything stays. */
export async function removeIfEmpty(folder: string): Promise<boolean> {
  const removed = rmdir(folder).catch(unlessMissing)
  return (await removed.then(() => true, except('ENOTEMPTY', 'EEXIST'))) ?? false
}

// The calls of a put. For a small one, handing each to the thread pool costs more than making it.
import fs from 'node:fs'
import { mkdir, rename, writeFile } from 'node:fs/promises'
import { isAsyncIterable } from '../../content/bytes.ts'
import { except, syncFolder, writeSynced } from './disk.ts'

export interface Writes {
  /** `false` spares a look that would find nothing. */
  mayExist(path: string): boolean
  makeFolder(path: string): Promise<unknown>
  makeEmptyFile(path: string): Promise<void>
  rename(from: string, to: string): Promise<void>
  writeSynced: typeof writeSynced
  syncFolder: typeof syncFolder
}

export const POOLED: Writes = {
  mayExist: () => true,
  makeFolder: (path) => mkdir(path),
  makeEmptyFile: (path) => writeFile(path, ''),
  rename: (from, to) => rename(from, to),
  writeSynced,
  syncFolder,
}

/** Only the syncs and streams, which wait for the disk, go to the pool. */
export const INLINE: Writes = {
  mayExist: fs.existsSync,
  makeFolder: async (path) => fs.mkdirSync(path),
  makeEmptyFile: async (path) => fs.closeSync(fs.openSync(path, 'w')),
  rename: async (from, to) => fs.renameSync(from, to),
  writeSynced: (path, data) => (isAsyncIterable(data) ? writeSynced(path, data) : syncOpened(path, 'wx', data)),
  async syncFolder(path) {
    if (process.platform !== 'win32') await syncOpened(path, 'r').catch(except('EINVAL', 'ENOTSUP'))
  },
}

async function syncOpened(path: string, flags: string, data?: string | Uint8Array): Promise<void> {
  const fd = fs.openSync(path, flags)
  try {
    if (data !== undefined) fs.writeFileSync(fd, data)
    await new Promise<void>((resolve, reject) => fs.fsync(fd, (error) => (error ? reject(error) : resolve())))
  } finally {
    fs.closeSync(fd)
  }
}
